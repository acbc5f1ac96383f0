"""The assignment as binary columns of a programme."""

from collections import defaultdict

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.assignment import able_vehicles
from fleetvpp.optimizers.community.chains import Chains
from fleetvpp.optimizers.community.charging import FleetCharging, StandingOffer
from fleetvpp.optimizers.community.power import Power
from fleetvpp.optimizers.community.problem import Assignment, Battery, Fleet, Request
from fleetvpp.optimizers.community.programme import Effort, Programme

# Chains grow with the square of the requests, however few the vehicles, so they pay only up to this.
CHAINED_REQUESTS_PER_VEHICLE = 8


class _Single:
    """One vehicle with a binary for each request: the paper's Eq. 6 and 8 to 16, in terms of the room."""

    def __init__(
        self,
        programme: Programme,
        vehicle: Battery,
        requests: list[Request],
        able: Flags,
        hours: Floats,
        with_reserve: bool,
    ) -> None:
        steps, charge_kw = np.arange(len(hours)), np.full(len(hours), vehicle.charge_kw)
        self.served = self.binaries = programme.columns(able)
        self.drawn, self.offered = Power(len(hours)), Power(len(hours))
        power = programme.columns(charge_kw)
        self.drawn.add(steps, power)
        most_kwh = vehicle.capacity_kwh - (steps == steps[-1]) * vehicle.final_kwh
        room = programme.columns(most_kwh / vehicle.efficiency)
        first_room_kwh = (steps == 0) * (vehicle.capacity_kwh - vehicle.initial_kwh) / vehicle.efficiency
        balance = programme.rows(first_room_kwh, first_room_kwh)
        programme.put(balance, room)
        programme.put(balance[1:], room[:-1], -1)
        programme.put(balance, power, hours)
        # Nothing is drawn or offered while away, and so the vehicle is never away twice at once.
        plugged = programme.rows(upper=charge_kw)
        programme.put(plugged, power)
        for request, served in zip(requests, self.served, strict=True):
            programme.put(balance[request.leaves], served, -request.energy_kwh / vehicle.efficiency)
            programme.put(plugged[request.leaves : request.returns], served, vehicle.charge_kw)
        if with_reserve:
            reserve, fits = programme.columns(charge_kw), programme.rows(upper=0 * steps)
            programme.put(plugged, reserve)
            programme.put(fits, reserve, hours)
            programme.put(fits, room, -1)
            self.offered.add(steps, reserve)

    def values_of(self, tours: list[list[int]]) -> Floats:
        return np.isin(np.arange(len(self.served)), tours[0]).astype(float)

    def tours(self, values: Floats) -> list[list[int]]:
        return [np.flatnonzero(values[self.served] > 0.5).tolist()]


class Choices:
    """Each of the requests gets one vehicle (Eq. 7). If `optional`, serving it earns 1 instead."""

    def __init__(
        self,
        programme: Programme,
        fleet: Fleet,
        numbers: list[int],
        hours: Floats,
        with_reserve: bool = False,
        optional: bool = False,
    ) -> None:
        self._numbers = sorted(numbers, key=lambda number: fleet.requests[number].leaves)
        requests = [fleet.requests[number] for number in self._numbers]
        able = np.array([able_vehicles(fleet, request, hours) for request in requests]).T
        alike: dict[Battery, list[int]] = defaultdict(list)
        for number, vehicle in enumerate(fleet.vehicles):
            alike[vehicle].append(number)
        self._groups: list[tuple[list[int], Chains | _Single]] = []
        for vehicle, group in alike.items():
            rest = requests, able[group[0]], hours, with_reserve
            starts_full = vehicle.initial_kwh == vehicle.capacity_kwh
            if starts_full and len(group) > 1 and len(requests) <= CHAINED_REQUESTS_PER_VEHICLE * len(group):
                self._groups.append((group, Chains(programme, vehicle, len(group), *rest)))
            else:
                self._groups += [([number], _Single(programme, vehicle, *rest)) for number in group]

        once = programme.rows(0 * able[0], 0)
        programme.put(once, programme.columns(np.ones(len(once)), -float(optional), float(not optional)), -1)
        models = [model for _, model in self._groups]
        programme.put(once, [model.served for model in models])
        drawn, offers = [model.drawn for model in models], [StandingOffer(model.offered) for model in models]
        self.charging = FleetCharging(programme, drawn, offers, fleet.limit_kw, len(hours))
        self.binaries: Ints = np.concatenate([model.binaries for model in models])

    def values_of(self, assignment: Assignment) -> Floats:
        tours: dict[int | None, list[int]] = defaultdict(list)
        for place, number in enumerate(self._numbers):
            tours[assignment.get(number)].append(place)
        return np.concatenate([model.values_of([tours[v] for v in group]) for group, model in self._groups])

    def assignment(self, values: Floats) -> Assignment:
        return {
            self._numbers[place]: vehicle
            for group, model in self._groups
            for vehicle, tour in zip(group, model.tours(values), strict=False)
            for place in tour
        }


def serve_most(fleet: Fleet, start: Assignment, hours: Floats, effort: Effort) -> Assignment:
    """An assignment that serves more requests than `start`, or else `start` itself."""
    possible = [n for n, request in enumerate(fleet.requests) if any(able_vehicles(fleet, request, hours))]
    if len(possible) == len(start):
        return start
    programme = Programme()
    choices = Choices(programme, fleet, possible, hours, optional=True)
    values, _ = programme.search(choices.binaries, choices.values_of(start), effort)
    return max(start, start if values is None else choices.assignment(values), key=len)
