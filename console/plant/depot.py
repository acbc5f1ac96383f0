"""A depot's past and planned trips and charges."""

import contextlib
from datetime import datetime

from fleetvpp.agents.planning.changes import Changes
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
        self.reports: dict[str, VehicleReport] = {}  # Each vehicle's last.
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
        self.reports[report.vehicle_id] = report
        if report.event == "stranded":
            self.stranded[report.vehicle_id] = report

    def forget(self, before: datetime) -> None:
        self.trips = [trip for trip in self.trips if trip.end > before]
        self.charges = clip(self.charges, since=before)
        changes = self._changes
        changes.routes = {key: route for key, route in changes.routes.items() if route.latest_end > before}
        changes.unavailable = [period for period in changes.unavailable if period.end > before]
        self.changed = {key: header for key, header in self.changed.items() if header.timestamp > before}
