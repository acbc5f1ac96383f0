"""Which vehicle takes which request: the paper's heuristic (its Section 4), and why a request is left out."""

from bisect import bisect_left
from dataclasses import dataclass
from enum import IntEnum, auto

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.charging import add_assigned
from fleetvpp.optimizers.community.problem import Assignment, Battery, Fleet, Request, elapsed_h
from fleetvpp.optimizers.community.programme import Programme

# Well inside the solver's own tolerance, so that it accepts whatever is accepted here.
SLACK_KWH = 1e-9


class Obstacle(IntEnum):
    """In the order in which a vehicle is tested."""

    NO_VEHICLES = auto()
    BATTERY = auto()
    AWAY = auto()
    CHARGE = auto()
    RECHARGE = auto()
    LIMIT = auto()


@dataclass
class _Parked:
    """A vehicle after its trips so far, had it always charged at once."""

    vehicle: Battery
    since: int
    level_kwh: float

    def level_at(self, step: int, clock_h: list[float]) -> float:
        stored_kwh = self.vehicle.charge_kw * self.vehicle.efficiency * (clock_h[step] - clock_h[self.since])
        return min(self.vehicle.capacity_kwh, self.level_kwh + stored_kwh)

    def after(self, request: Request, clock_h: list[float]) -> "_Parked":
        return _Parked(
            self.vehicle, request.returns, self.level_at(request.leaves, clock_h) - request.energy_kwh
        )

    def obstacle(self, request: Request, clock_h: list[float]) -> Obstacle | None:
        if request.energy_kwh > self.vehicle.capacity_kwh:
            return Obstacle.BATTERY
        if request.leaves < self.since:
            return Obstacle.AWAY
        back = self.after(request, clock_h)
        if back.level_kwh < -SLACK_KWH:
            return Obstacle.CHARGE
        return Obstacle.RECHARGE if back.level_at(-1, clock_h) < self.vehicle.final_kwh - SLACK_KWH else None


def _by_departure(fleet: Fleet) -> list[int]:
    return sorted(range(len(fleet.requests)), key=lambda request: fleet.requests[request].leaves)


def assign_by_heuristic(fleet: Fleet, hours: Floats) -> Assignment:
    """In order of departure, each request gets the vehicle that has been back longest among those that can.

    The paper has no limit on a fleet's charging. A request that would break one is left out.
    """
    order, clock_h = _by_departure(fleet), elapsed_h(hours).tolist()
    while not fits_limit(fleet, assignment := _assign(fleet, order, clock_h), hours):
        order.remove(_first_over_limit(fleet, assignment, hours))
    return assignment


def _first_over_limit(fleet: Fleet, assignment: Assignment, hours: Floats) -> int:
    """The request that breaks the limit, when they are taken in the order assigned."""
    pairs = list(assignment.items())

    def breaks_limit(last: int) -> bool:
        return not fits_limit(fleet, dict(pairs[: last + 1]), hours)

    return pairs[bisect_left(range(len(pairs)), True, key=breaks_limit)][0]


def _assign(fleet: Fleet, order: list[int], clock_h: list[float]) -> Assignment:
    parked, assignment = [_Parked(vehicle, 0, vehicle.initial_kwh) for vehicle in fleet.vehicles], {}
    for number in order:
        request = fleet.requests[number]
        longest_back = sorted(range(len(parked)), key=lambda vehicle: parked[vehicle].since)
        chosen = next((v for v in longest_back if parked[v].obstacle(request, clock_h) is None), None)
        if chosen is not None:
            assignment[number], parked[chosen] = chosen, parked[chosen].after(request, clock_h)
    return assignment


def fits_limit(fleet: Fleet, assignment: Assignment, hours: Floats) -> bool:
    if fleet.limit_kw is None or fleet.limit_kw.min() >= sum(v.charge_kw for v in fleet.vehicles):
        return True
    programme = Programme()
    add_assigned(programme, fleet, assignment, hours)
    return programme.solve() is not None


def able_vehicles(fleet: Fleet, request: Request, hours: Floats) -> list[bool]:
    """Which could take the request if they had no other."""
    clock_h = elapsed_h(hours).tolist()
    return [_Parked(v, 0, v.initial_kwh).obstacle(request, clock_h) is None for v in fleet.vehicles]


def obstacles(fleet: Fleet, assignment: Assignment, hours: Floats) -> dict[int, Obstacle]:
    """For each request left out, what stops the vehicle that comes nearest to taking it as well."""
    clock_h = elapsed_h(hours).tolist()
    trips = list(zip(fleet.vehicles, fleet.trips(assignment), strict=True))

    def with_one_more(vehicle: Battery, own_trips: list[Request], extra: Request) -> Obstacle:
        parked, found = _Parked(vehicle, 0, vehicle.initial_kwh), []
        for request in sorted([*own_trips, extra], key=lambda trip: trip.leaves):
            found.append(parked.obstacle(request, clock_h) or Obstacle.LIMIT)
            parked = parked.after(request, clock_h)
        return min(found)

    def nearest(request: Request) -> Obstacle:
        found = (with_one_more(vehicle, own_trips, request) for vehicle, own_trips in trips)
        return max(found, default=Obstacle.NO_VEHICLES)

    return {n: nearest(request) for n, request in enumerate(fleet.requests) if n not in assignment}
