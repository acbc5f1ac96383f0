"""Which vehicle takes which request: the paper's heuristic (its Section 4), and why a request is left out."""

from bisect import bisect_left
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.charging import add_assigned
from fleetvpp.optimizers.community.problem import Assignment, Battery, Fleet, Request
from fleetvpp.optimizers.community.programme import Programme

# Well inside the solver's own tolerance, so that it accepts whatever is accepted here.
SLACK_KWH = 1e-9


class Obstacle(Enum):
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
        stored_kw = self.vehicle.charge_kw * self.vehicle.efficiency
        return min(
            self.vehicle.capacity_kwh, self.level_kwh + stored_kw * (clock_h[step] - clock_h[self.since])
        )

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


def _clock_h(hours: Floats) -> list[float]:
    return [0.0, *np.cumsum(hours).tolist()]


def _by_departure(fleet: Fleet) -> list[int]:
    return sorted(range(len(fleet.requests)), key=lambda request: fleet.requests[request].leaves)


def assign_by_heuristic(fleet: Fleet, hours: Floats) -> Assignment:
    """In order of departure, each request gets the vehicle that has been back longest among those that can.

    The paper has no limit on a fleet's charging. A request that would break one is left out.
    """
    order, clock_h = _by_departure(fleet), _clock_h(hours)
    while not fits_limit(fleet, assignment := _assign(fleet, order, clock_h), hours):
        pairs = list(assignment.items())
        fitting = bisect_left(
            range(len(pairs)), True, key=lambda n: not fits_limit(fleet, dict(pairs[: n + 1]), hours)
        )
        order.remove(pairs[fitting][0])
    return assignment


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
    clock_h = _clock_h(hours)
    return [_Parked(v, 0, v.initial_kwh).obstacle(request, clock_h) is None for v in fleet.vehicles]


def obstacles(fleet: Fleet, assignment: Assignment, hours: Floats) -> dict[int, Obstacle]:
    """For each request left out, what stops the vehicle that comes nearest to taking it as well."""
    order, clock_h = _by_departure(fleet), _clock_h(hours)
    trips: list[list[Request]] = [[] for _ in fleet.vehicles]
    for number in order:
        if number in assignment:
            trips[assignment[number]].append(fleet.requests[number])

    def with_one_more(vehicle: Battery, own_trips: list[Request], extra: Request) -> Obstacle:
        parked, found = _Parked(vehicle, 0, vehicle.initial_kwh), []
        for request in sorted([*own_trips, extra], key=lambda trip: trip.leaves):
            found.append(parked.obstacle(request, clock_h) or Obstacle.LIMIT)
            parked = parked.after(request, clock_h)
        return min(found, key=lambda obstacle: obstacle.value)

    return {
        number: max(
            (
                with_one_more(v, own_trips, request)
                for v, own_trips in zip(fleet.vehicles, trips, strict=True)
            ),
            key=lambda obstacle: obstacle.value,
            default=Obstacle.NO_VEHICLES,
        )
        for number, request in enumerate(fleet.requests)
        if number not in assignment
    }
