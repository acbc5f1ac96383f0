"""The EVPP's decision: which blocks of load to shift or cut under a restriction."""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints


class SheddingProblem(NamedTuple):
    """Steps are quarter-hours from the origin."""

    grid_point: Ints  # by block
    energy_kwh: Floats  # by block
    most_kwh: Floats  # block by step: what it could take then
    priority: Floats  # by grid point
    capacity_kwh: Floats  # grid point by step
    limit_kwh: Floats  # by step; infinite where unrestricted


def decode(problem: SheddingProblem, order: Ints) -> tuple[float, Floats]:
    """Serves each block in turn as early as the limit allows.

    Returns the share of priority-weighted energy served, and the energy by grid point and step.
    """
    headroom_kwh = problem.limit_kwh.copy()
    granted_kwh = np.zeros((len(problem.priority), len(headroom_kwh)))
    for block in order:
        point = problem.grid_point[block]
        room_kwh = np.minimum(headroom_kwh, problem.capacity_kwh[point] - granted_kwh[point])
        possible_kwh = np.minimum(problem.most_kwh[block], np.maximum(room_kwh, 0))
        before_kwh = np.cumsum(possible_kwh) - possible_kwh
        taken_kwh = np.clip(problem.energy_kwh[block] - before_kwh, 0, possible_kwh)
        headroom_kwh -= taken_kwh
        granted_kwh[point] += taken_kwh
    wanted = problem.priority[problem.grid_point] @ problem.energy_kwh
    return float(problem.priority @ granted_kwh.sum(axis=1) / wanted) if wanted else 1.0, granted_kwh


def share_out(problem: SheddingProblem, granted_kwh: Floats, step: int) -> Floats:
    """Each grid point's part of one step's limit: its grant, and the rest by spare capacity."""
    spare_kwh = problem.capacity_kwh[:, step] - granted_kwh[:, step]
    rest_kwh = max(0.0, problem.limit_kwh[step] - granted_kwh[:, step].sum())
    shares_kwh: Floats = granted_kwh[:, step] + spare_kwh * min(1.0, rest_kwh / max(spare_kwh.sum(), 1e-9))
    return shares_kwh
