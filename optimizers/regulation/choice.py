"""The Bellman-Zadeh choice (Eq. 15 to 22): the alternative whose worst-met goal is met best."""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.regulation.weights import Weights


def memberships(
    revenue: Floats, cost: Floats, wait: Floats, weights: Weights, day_revenue: float | None
) -> Floats:
    """Rows for the three goals, raised to their weights. An unstable queue meets its goal to degree 0.

    Revenue is scaled from zero to `day_revenue`, as in Table 6, or without it over its own range (Eq. 21).
    """
    stable = np.isfinite(wait)
    degrees = np.zeros((3, len(wait)))
    if day_revenue is None:
        degrees[0] = _over_range(revenue)
    elif day_revenue > 0:
        degrees[0] = np.clip(revenue / day_revenue, 0, 1)
    degrees[1], degrees[2, stable] = _over_range(-cost), _over_range(-wait[stable])
    degrees **= np.array(weights)[:, None]
    degrees[2, ~stable] = 0
    return degrees


def choose(degrees: Floats, allowed: Flags) -> int | None:
    """Eq. 20. A tie goes to the next-worst goal, and then to the earlier alternative."""
    candidates = np.flatnonzero(allowed)
    if not len(candidates):
        return None
    worst_last = np.sort(degrees[:, candidates], axis=0)[::-1]
    return int(candidates[np.lexsort(-worst_last)[0]])


def _over_range(gain: Floats) -> Floats:
    """Where all are alike, all meet the goal."""
    if not len(gain) or not np.ptp(gain):
        return np.ones(len(gain))
    scaled: Floats = (gain - gain.min()) / np.ptp(gain)
    return scaled
