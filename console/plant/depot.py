"""A depot's past and planned trips and charges."""

import contextlib
from datetime import datetime

from fleetvpp.agents.site.fleet.fleet_log import FleetLog
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.messages.planning import Charge, DepotChanges, DepotPlan, Trip, VehicleReport


class DepotDiary:
    def __init__(self, original: Depot) -> None:
        self._original, self._changes = original, Changes()
        self.depot = original
        self.trips: list[Trip] = []
        self.charges: list[Charge] = []
        self.unserved: dict[str, str] = {}
        self.planned: Header | None = None
        self.changed: dict[str, Header] = {}  # By route or resource, the last news of it.
        self._returns: dict[str, VehicleReport] = {}  # Each vehicle's last report from the depot.
        self.stranded: dict[str, VehicleReport] = {}  # by vehicle

    def take_plan(self, header: Header, plan: DepotPlan) -> None:
        now, renewed = header.timestamp, {trip.key for trip in plan.trips}
        self.trips = [trip for trip in self.trips if trip.end <= now and trip.key not in renewed] + plan.trips
        self.charges = clip(self.charges, until=now) + plan.charges
        self.unserved, self.planned = plan.unserved, header

    def take_changes(self, header: Header, news: DepotChanges) -> None:
        with contextlib.suppress(ValueError):  # The depot refuses them too.
            self._changes.take(news, self._original)
            self.depot = self._changes.applied_to(self._original)
            ids = [*(route.route_id for route in news.routes), *(x.resource_id for x in news.unavailable)]
            self.changed |= dict.fromkeys(ids, header)

    def absent_after(self, time: datetime) -> dict[str, datetime]:
        """Until when messages, not the depot's files, keep each vehicle, driver or plug away."""
        closures = sorted(self._changes.unavailable, key=lambda closure: closure.end)
        return {closure.resource_id: closure.end for closure in closures if closure.end > time}

    def take_report(self, report: VehicleReport) -> None:
        if report.event == "stranded":
            self.stranded[report.vehicle_id] = report
        elif report.event != "departed":
            self._returns[report.vehicle_id] = report

    def spare_kwh(self, trip: Trip) -> float:
        """How much of its planned charging the van could miss, and keep its reserve until it is next full."""
        vehicle = next((v for v in self.depot.vehicles if v.vehicle_id == trip.vehicle_id), None)
        if vehicle is None:
            return 0.0
        trips = [own for own in self.trips if own.vehicle_id == trip.vehicle_id]
        log = FleetLog.model_construct(trips=trips, charges=self.charges, returns=self._returns)
        efficiency, least_kwh = self.depot.settings.charge_efficiency, vehicle.battery_kwh
        for ahead in sorted((own for own in trips if own.start >= trip.start), key=lambda own: own.start):
            level_kwh = log.level_kwh(vehicle, efficiency, ahead.start)
            if ahead.start > trip.start and level_kwh > 0.99 * vehicle.battery_kwh:
                break
            # The plan does not say how low the battery is before a stop.
            least_kwh = min(least_kwh, 0.0 if ahead.stop else level_kwh - ahead.energy_kwh)
        return max(0.0, least_kwh - vehicle.reserve_kwh) / efficiency

    def forget(self, before: datetime) -> None:
        self.trips = [trip for trip in self.trips if trip.end > before]
        self.charges = clip(self.charges, since=before)
        changes = self._changes
        changes.routes = {key: route for key, route in changes.routes.items() if route.latest_end > before}
        changes.unavailable = [period for period in changes.unavailable if period.end > before]
        self.changed = {key: header for key, header in self.changed.items() if header.timestamp > before}
