"""Sums stretches of constant power into energy per quarter-hour."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats

STEP_H = 0.25


def energy_by_step(start_h: Floats, end_h: Floats, power_kw: Floats, steps: int) -> Floats:
    """Step 0 begins at hour 0. What lies outside the steps is left out."""
    edges = np.clip(np.concatenate((start_h, np.maximum(start_h, end_h))) / STEP_H, 0, steps)
    changes_kw = np.concatenate((power_kw, -power_kw))
    whole = np.floor(edges).astype(np.int64)
    # A change counts in full from its own step on, less the part of that step before it.
    level_kw = np.cumsum(np.bincount(whole, changes_kw, steps + 1))
    before_kw = np.bincount(whole, changes_kw * (edges - whole), steps + 1)
    energy_kwh: Floats = np.maximum((level_kw - before_kw)[:steps] * STEP_H, 0.0)
    return energy_kwh
