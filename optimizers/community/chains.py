"""The assignment for identical vehicles that start full, as chains of requests.

It has the same plans as the paper's model, but a binary says which request follows which instead of naming a
vehicle. No two solutions then differ only in names, and a vehicle's energy can only be restored at one
charger's power even in the relaxation, which makes the bound tight.
"""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.assignment import SLACK_KWH
from fleetvpp.optimizers.community.power import Power
from fleetvpp.optimizers.community.problem import Battery, Request, elapsed_h
from fleetvpp.optimizers.community.programme import Programme


class Chains:
    """Each request has a stay after it, which lasts until the next of its chain. Energy is at the plug."""

    def __init__(
        self,
        programme: Programme,
        vehicle: Battery,
        count: int,
        requests: list[Request],
        able: Flags,
        hours: Floats,
        with_reserve: bool,
    ) -> None:
        self._programme, self._vehicle, self._hours = programme, vehicle, hours
        self._leaves = np.array([request.leaves for request in requests])
        self._returns = np.array([request.returns for request in requests])
        self._used_kwh = np.array([request.energy_kwh for request in requests]) / vehicle.efficiency
        self._capacity_kwh = vehicle.capacity_kwh / vehicle.efficiency
        self.drawn, self.offered = Power(len(hours)), Power(len(hours))
        self.served = programme.columns(able)
        self._first = programme.columns(able)
        programme.put(programme.rows(upper=count), self._first)

        clock_h = elapsed_h(hours)
        between_h = clock_h[self._leaves] - clock_h[self._returns, None]
        least_room_kwh = np.maximum(0, self._used_kwh[:, None] - vehicle.charge_kw * between_h)
        most_room_kwh = np.maximum(0, self._capacity_kwh - self._used_kwh)
        fits = (between_h >= 0) & (least_room_kwh <= most_room_kwh + SLACK_KWH) & able & able[:, None]
        # A link says that one vehicle takes the request `_before`, and next the request `_after`.
        self._before, self._after = np.nonzero(fits)
        self._links = programme.columns(np.ones(len(self._after)))
        # The room in the battery as the next request begins.
        self._carried = programme.columns(most_room_kwh[self._after])
        for rows, limit_kwh in (
            (programme.rows(upper=0 * self._links), most_room_kwh[self._after]),
            (programme.rows(lower=0 * self._links), least_room_kwh[fits]),
        ):
            programme.put(rows, self._carried)
            programme.put(rows, self._links, -limit_kwh)
        # A request is served if it begins a chain or a link leads to it.
        reached = programme.rows(0 * self.served, 0)
        programme.put(reached, [self._first, self.served], [[1], [-1]])
        programme.put(reached[self._after], self._links)
        for request in np.flatnonzero(able).tolist():
            self._add_stay(request, with_reserve)
        self.binaries: Ints = np.concatenate([self._first, self._links])

    def _add_stay(self, request: int, with_reserve: bool) -> None:
        programme, vehicle, back = self._programme, self._vehicle, self._returns[request]
        steps, onward = np.arange(back, len(self._hours)), self._before == request
        hours, next_leaves = self._hours[steps], self._leaves[self._after[onward]]

        # Whether the vehicle is still here, from its return and from each time at which it might leave.
        changes = np.unique(np.append(next_leaves, back))
        present, counted = programme.columns(np.ones(len(changes))), programme.rows(0 * changes, 0)
        programme.put(counted, [present, np.append(self.served[request], present[:-1])], [[1], [-1]])
        programme.put(counted[np.searchsorted(changes, next_leaves)], self._links[onward])

        # The room as each step begins, and as the day ends.
        power = programme.columns(np.full(len(steps), vehicle.charge_kw))
        room = programme.columns(np.full(len(steps) + 1, self._capacity_kwh))
        balance = programme.rows(0 * room, 0)
        programme.put(balance, room)
        programme.put(balance[0], self.served[request], -self._used_kwh[request])
        programme.put(balance[0], self._carried[self._after == request], -1)
        programme.put(balance[1:], room[:-1], -1)
        programme.put(balance[1:], power, hours)
        programme.put(balance[next_leaves - back], self._carried[onward])
        spare_kwh = self._capacity_kwh - vehicle.final_kwh / vehicle.efficiency
        held = programme.rows(upper=np.zeros(len(changes) + 1))
        programme.put(held, np.append(room[changes - back], room[-1]))
        programme.put(held[:-1], present, -self._capacity_kwh)
        programme.put(held[-1], present[-1], -spare_kwh)

        plugged = programme.rows(upper=0 * steps)
        programme.put(plugged, power)
        programme.put(plugged, present[np.searchsorted(changes, steps, "right") - 1], -vehicle.charge_kw)
        self.drawn.add(steps, power)
        if with_reserve:
            reserve = programme.columns(np.full(len(steps), vehicle.charge_kw))
            fits = programme.rows(upper=0 * steps)
            programme.put(plugged, reserve)
            programme.put(fits, [reserve, power], hours)
            programme.put(fits, room[:-1], -1)
            self.offered.add(steps, reserve)

    def values_of(self, tours: list[list[int]]) -> Floats:
        """A tour is one vehicle's requests, in order of time."""
        first, following = np.zeros(len(self._first)), np.full(len(self._first), -1)
        for tour in tours:
            first[tour[:1]], following[tour[:-1]] = 1, tour[1:]
        return np.concatenate([first, following[self._before] == self._after])

    def tours(self, values: Floats) -> list[list[int]]:
        taken = values[self._links] > 0.5
        following = dict(zip(self._before[taken].tolist(), self._after[taken].tolist(), strict=True))
        tours = [[request] for request in np.flatnonzero(values[self._first] > 0.5).tolist()]
        for tour in tours:
            while tour[-1] in following:
                tour.append(following[tour[-1]])
        return tours
