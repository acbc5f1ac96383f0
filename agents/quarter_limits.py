"""Limits and loads on the grid of quarter-hours."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import Period, PowerLimit
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.quarters import quarter_start, quarters_touched


def limit_by_quarter(quarters: range, capacity_kw: float, limits: Iterable[PowerLimit]) -> Floats:
    """A limit applies to every quarter-hour that it touches."""
    limit_kw = np.full(len(quarters), float(capacity_kw))
    for limit in limits:
        during = _touched(quarters, limit)
        limit_kw[during] = np.minimum(limit_kw[during], limit.limit_kw)
    return limit_kw


def peak_by_quarter(quarters: range, loads: Iterable[Stretch], elsewhere_kw: float = 0) -> Floats:
    """The highest load that touches each quarter-hour. An export counts as 0, since a cloud can end it."""
    peak_kw = np.full(len(quarters), np.nan)
    for load in loads:
        during = _touched(quarters, load)
        peak_kw[during] = np.fmax(peak_kw[during], load.power_kw)
    return np.asarray(np.maximum(np.nan_to_num(peak_kw, nan=elsewhere_kw), 0))


def limits_of(quarters: range, limit_kw: Floats) -> list[PowerLimit]:
    """One limit for each run of quarter-hours with the same value."""
    limits = []
    first = quarters.start
    for power_kw, run in groupby(limit_kw.tolist()):
        stop = first + len(list(run))
        limits.append(PowerLimit(start=quarter_start(first), end=quarter_start(stop), limit_kw=power_kw))
        first = stop
    return limits


def _touched(quarters: range, period: Period) -> slice:
    touched = quarters_touched(period.start, period.end)
    return slice(max(0, touched.start - quarters.start), max(0, touched.stop - quarters.start))
