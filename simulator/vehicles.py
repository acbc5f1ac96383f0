"""Vehicles that follow an agenda: depot vans on their routes, and private EVs at public plugs."""

from collections.abc import Callable, Container, Mapping
from datetime import datetime
from typing import Literal, Self

from fleetvpp.protocol.base import Model, Period
from fleetvpp.protocol.messages.planning import DepotPlan, Trip, VehicleReport
from fleetvpp.protocol.scenario.cars import Car
from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.connection import Connection


class Leg(Period):
    route_id: str
    share: float  # Of the route's energy.
    departs: bool
    returns: bool


class Visit(Model):
    start: datetime
    end: datetime  # A new plan may cut it to no length at all.
    plug_id: str
    owner: str
    route_id: str | None = None  # Set for a stop along a route.


def legs_of(trip: Trip) -> list[Leg | Visit]:
    def leg(start: datetime, end: datetime, share: float) -> Leg:
        ends = {"departs": start == trip.start, "returns": end == trip.end}
        return Leg(start=start, end=end, route_id=trip.route_id, share=share / trip.parts, **ends)

    if trip.stop is None:
        return [leg(trip.start, trip.end, 1)]
    visit = Visit(**dict(trip.stop), route_id=trip.route_id)
    return [leg(trip.start, visit.start, 0.5), visit, leg(visit.end, trip.end, 0.5)]


def _is_same(one: Leg | Visit, other: Leg | Visit) -> bool:
    if isinstance(one, Visit) and isinstance(other, Visit):
        return (one.owner, one.plug_id) == (other.owner, other.plug_id)
    return isinstance(one, Leg) and isinstance(other, Leg) and one.route_id == other.route_id


class SimulatedVehicle(Model):
    vehicle_id: str
    capacity_kwh: float
    level_kwh: float
    max_power_kw: float
    efficiency: float = 1.0
    reserve_kwh: float = 0.0
    discharges_at: list[tuple[str, str]] = []  # Owners and plugs; never below its reserve.
    outside_kwh: float = 0.0  # Gained along the present route.
    agenda: list[Leg | Visit] = []
    under_way: bool = False  # The agenda's first item has begun.
    plugged_at: datetime | None = None
    replugs: int = 0  # Further plug-ins in that same second.
    reports: list[VehicleReport] = []  # Not yet sent.

    def next_change(self) -> datetime | None:
        if not self.agenda:
            return None
        return self.agenda[0].end if self.under_way else self.agenda[0].start

    def follow(self, plan: DepotPlan, company: str, now: datetime) -> None:
        """Takes its agenda from the plan, which also says when the trip that it is on will end."""
        current = self.agenda[0] if self.under_way else None
        planned = [
            item for trip in plan.trips if trip.vehicle_id == self.vehicle_id for item in legs_of(trip)
        ]
        visits: list[Visit] = []
        for charge in plan.charges:
            if charge.vehicle_id != self.vehicle_id:
                continue
            if visits and (visits[-1].plug_id, visits[-1].end) == (charge.plug_id, charge.start):
                visits[-1].end = charge.end
            else:
                visits.append(
                    Visit(start=charge.start, end=charge.end, plug_id=charge.plug_id, owner=company)
                )
        self.agenda = sorted((x for x in (*planned, *visits) if x.end > now), key=lambda item: item.start)
        if current and not (
            self.agenda and self.agenda[0].start <= now and _is_same(self.agenda[0], current)
        ):
            # A trip is finished whatever the plan says; a stay at the depot ends now.
            self.agenda.insert(0, current if current.route_id else current.model_copy(update={"end": now}))

    def visit_only(self, owners: Container[str]) -> None:
        kept = [item for item in self.agenda if isinstance(item, Leg) or item.owner in owners]
        self.agenda, self.under_way = kept, self.under_way and kept[:1] == self.agenda[:1]

    def go_on_from(self, known: Self) -> None:
        """Takes over the energy and the agenda of its former self, whose figures may have been others."""
        self.level_kwh, self.outside_kwh = min(known.level_kwh, self.capacity_kwh), known.outside_kwh
        self.agenda, self.under_way, self.reports = known.agenda, known.under_way, known.reports

    def vanish(self, now: datetime, chargers: Mapping[str, Chargers]) -> None:
        if self.under_way and isinstance(visit := self.agenda[0], Visit):
            chargers[visit.owner].unplug(visit.plug_id, now)

    def finish(
        self, now: datetime, chargers: Mapping[str, Chargers], route_kwh: Callable[[str], float]
    ) -> None:
        if not self.under_way or self.agenda[0].end > now:
            return
        item, self.under_way = self.agenda.pop(0), False
        if isinstance(item, Visit):
            gained_kwh = chargers[item.owner].unplug(item.plug_id, now) * self.efficiency
            self.level_kwh += gained_kwh
            self.outside_kwh = gained_kwh if item.route_id else 0.0
            return
        self.level_kwh -= item.share * route_kwh(item.route_id)
        if self.level_kwh < -1e-6:
            self._report("stranded", item, now)
        self.level_kwh = max(0.0, self.level_kwh)
        if item.returns:
            self._report("returned", item, now)
            self.outside_kwh = 0.0

    def begin(
        self,
        now: datetime,
        chargers: Mapping[str, Chargers],
        car_at: Callable[[Self, Visit], Car | None] | None = None,
    ) -> None:
        while self.agenda and not self.under_way and self.agenda[0].start <= now:
            item = self.agenda[0]
            if isinstance(item, Leg):
                if item.departs:
                    self._report("departed", item, now)
            elif item.plug_id in chargers[item.owner].connections or item.end <= now:
                del self.agenda[0]  # The plug is taken, so it goes without.
                continue
            else:
                connection = Connection(
                    session_id=self._new_session_id(now),
                    room_kwh=max(0.0, self.capacity_kwh - self.level_kwh) / self.efficiency,
                    max_power_kw=self.max_power_kw,
                    metered_until=now,
                    car=car_at(self, item) if car_at else None,
                )
                if (item.owner, item.plug_id) in self.discharges_at:
                    connection.depth_kwh = (self.capacity_kwh - self.reserve_kwh) / self.efficiency
                    connection.round_trip = self.efficiency**2
                chargers[item.owner].plug_in(item.plug_id, connection, vehicle_id=self.vehicle_id)
            self.under_way = True

    def _new_session_id(self, now: datetime) -> str:
        """A new plan may move it to another plug in the second of its arrival."""
        self.replugs = self.replugs + 1 if self.plugged_at == now.replace(microsecond=0) else 0
        self.plugged_at = now.replace(microsecond=0)
        suffix = f"-{self.replugs + 1}" if self.replugs else ""
        return f"{self.vehicle_id:.150}@{now:%Y%m%dT%H%M%SZ}{suffix}"

    def _report(self, event: Literal["departed", "returned", "stranded"], leg: Leg, now: datetime) -> None:
        level_kwh = max(0.0, self.level_kwh)
        self.reports.append(
            VehicleReport(
                vehicle_id=self.vehicle_id,
                time=now,
                battery_kwh=level_kwh,
                event=event,
                outside_kwh=self.outside_kwh,
                route_id=leg.route_id,
            )
        )
