"""The assignment as binary columns of a programme (the paper's Eq. 6 and 7)."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.community.assignment import able_vehicles
from fleetvpp.optimizers.community.charging import add_unassigned
from fleetvpp.optimizers.community.problem import Assignment, Fleet
from fleetvpp.optimizers.community.programme import Effort, Programme


class Choices:
    """Each of the requests gets one vehicle; with a `reward`, it gets at most one and earns that."""

    def __init__(
        self,
        programme: Programme,
        fleet: Fleet,
        requests: list[int],
        hours: Floats,
        with_reserve: bool = False,
        reward: float = 0.0,
    ) -> None:
        self._requests = requests
        able = np.array([able_vehicles(fleet, fleet.requests[request], hours) for request in requests])
        self._columns = programme.columns(able, -reward)
        programme.put(programme.rows(np.full(len(requests), not reward), 1)[:, None], self._columns)
        self.charging = add_unassigned(programme, fleet, self._columns, requests, hours, with_reserve)
        self.binaries: Ints = self._columns.ravel()

    def values_of(self, assignment: Assignment) -> Floats:
        vehicles = np.array([assignment.get(request, -1) for request in self._requests])
        return np.ravel(vehicles[:, None] == np.arange(self._columns.shape[1])).astype(float)

    def assignment(self, values: Floats) -> Assignment:
        return {
            self._requests[row]: int(vehicle) for row, vehicle in np.argwhere(values[self._columns] > 0.5)
        }


def serve_most(fleet: Fleet, start: Assignment, hours: Floats, effort: Effort) -> Assignment:
    """An assignment that serves more requests than `start`, or else `start` itself."""
    possible = [n for n, request in enumerate(fleet.requests) if any(able_vehicles(fleet, request, hours))]
    if len(possible) == len(start):
        return start
    programme = Programme()
    choices = Choices(programme, fleet, possible, hours, reward=1)
    values, _ = programme.search(choices.binaries, (choices.binaries, choices.values_of(start)), effort)
    return max(start, start if values is None else choices.assignment(values), key=len)
