"""A depot's trips and charges, what its batteries hold, and what it has learned of drivers and traffic."""

from datetime import datetime

from fleetvpp.optimizers.consumption import ObservedTrip, learn_factors
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.depot import Vehicle
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.planning import Charge, Trip, VehicleReport
from fleetvpp.protocol.quarters import DAY

MOST_OBSERVED_TRIPS = 2000
# A factor nearer to 1 than this is noise, and would only unsettle the plan.
LEAST_DEVIATION = 0.03


class FleetLog(Model):
    trips: list[Trip] = []
    charges: list[Charge] = []
    driven: list[str] = []  # The keys of all trips that have begun.
    returns: dict[str, VehicleReport] = {}  # Each vehicle's last report from the depot.
    departures: dict[str, VehicleReport] = {}
    metered_until: dict[
        str, datetime
    ] = {}  # By vehicle: until then its charges are as drawn, not as planned.
    observed: list[ObservedTrip] = []

    def level_kwh(self, vehicle: Vehicle, efficiency: float, moment: datetime) -> float:
        """The last report, carried forward along the plan. A trip that began before `moment` counts whole."""
        report = self.returns.get(vehicle.vehicle_id)
        level_kwh, since = (report.battery_kwh, report.time) if report else (vehicle.initial_kwh, None)
        charges = clip((c for c in self.charges if c.vehicle_id == vehicle.vehicle_id), since, moment)
        changes = [(charge.start, energy_of([charge]) * efficiency) for charge in charges]
        for trip in self.trips:
            if trip.vehicle_id == vehicle.vehicle_id and (since or trip.start) <= trip.start < moment:
                changes.append((trip.start, -trip.energy_kwh))
        for _, change_kwh in sorted(changes):
            level_kwh = min(vehicle.battery_kwh, level_kwh + change_kwh)
        return level_kwh

    def trip_of(self, report: VehicleReport) -> Trip | None:
        mine = (t for t in self.trips if (t.vehicle_id, t.route_id) == (report.vehicle_id, report.route_id))
        return max(
            (trip for trip in mine if trip.start < report.time), key=lambda trip: trip.start, default=None
        )

    def observe(self, trip: ObservedTrip) -> None:
        self.observed = [*self.observed[1 - MOST_OBSERVED_TRIPS :], trip]

    def factors(self) -> tuple[dict[str, float], dict[str, float]]:
        """Driver patterns and traffic penalties."""
        by_driver, by_zone = (
            {key: round(factor, 2) for key, factor in learned.items() if abs(factor - 1) >= LEAST_DEVIATION}
            for learned in learn_factors(self.observed)
        )
        return by_driver, by_zone

    def keep_what_has_begun(self, now: datetime, origin: datetime) -> dict[str, Trip]:
        """Drops the rest of the plan, and returns its trips. Charging rests from `now` until `origin`."""
        dropped = {trip.key: trip for trip in self.trips if trip.start > origin}
        begun = [trip for trip in self.trips if trip.start <= origin]
        self.driven = sorted({*self.driven, *(trip.key for trip in begun)})
        resting = [charge.model_copy(update={"power_kw": 0.0}) for charge in clip(self.charges, now, origin)]

        def matters(item: Trip | Charge) -> bool:
            report = self.returns.get(item.vehicle_id)
            return report is None or item.end > min(report.time, now - DAY)

        self.trips = list(filter(matters, begun))
        self.charges = list(filter(matters, clip(self.charges, until=now))) + resting
        return dropped
