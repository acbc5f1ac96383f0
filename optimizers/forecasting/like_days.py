"""Forecasts by the same local hour of earlier days, keeping weekends apart once both kinds have been seen."""

from collections.abc import Mapping
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

KEPT_HOURS = 28 * 24


def values_of(by_quarter: Mapping[int, float], hours: range) -> Floats:
    """For each quarter of these hours from the epoch; NaN where there is none."""
    return np.array([by_quarter.get(quarter, np.nan) for quarter in range(4 * hours.start, 4 * hours.stop)])


def like_quarters(
    by_quarter: Mapping[int, float], hours: range, zone: ZoneInfo, back_hours: int = KEPT_HOURS
) -> tuple[Floats, Floats]:
    """For each quarter of the coming hours, its like quarters' mean and deviation; NaN without any."""
    past_hours = range(hours.start - back_hours, hours.start)
    past = values_of(by_quarter, past_hours).reshape(-1, 4)
    weights = like_hours(hours, past_hours, zone, np.isfinite(past.sum(axis=1)))
    weights[~weights.any(axis=1)] = np.nan
    mean = weights @ np.nan_to_num(past)
    return mean.ravel(), np.sqrt(np.maximum(0, weights @ np.nan_to_num(past) ** 2 - mean**2)).ravel()


def like_hours(coming: range, past: range, zone: ZoneInfo, is_known: Flags | bool = True) -> Floats:
    """For each coming hour, weights over the past ones that are like it."""
    (clock, is_weekend), (past_clock, was_weekend) = _calendar(coming, zone), _calendar(past, zone)
    same_clock = (clock[:, None] == past_clock) & is_known
    same_day = same_clock & (is_weekend[:, None] == was_weekend)
    alike = np.where(same_day.any(axis=1, keepdims=True), same_day, same_clock)
    return np.asarray(alike / np.maximum(1, alike.sum(axis=1, keepdims=True)))


def _calendar(hours: range, zone: ZoneInfo) -> Ints:
    return np.array([_clock_and_weekend(hour, zone) for hour in hours], np.int64).reshape(-1, 2).T


@lru_cache(4096)
def _clock_and_weekend(hour: int, zone: ZoneInfo) -> tuple[int, bool]:
    local = datetime.fromtimestamp(3600 * hour, UTC).astimezone(zone)
    return local.hour, local.weekday() >= 5
