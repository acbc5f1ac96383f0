"""Which weekdays may stand in for each other in a forecast.

Pooling days that are alike cuts the forecast's noise, and pooling days that are not ruins it. So
weekends are pooled with workdays, and a weekday with its kind, unless the history shows a difference.
"""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

# In standard errors. Several are tested at once, on few days, so it is well above the usual 2.
DIFFERENT_AT = 3.5
# With fewer degrees of freedom the noise is unknown.
LEAST_FREEDOM = 4


def alike_weekdays(load_kwh: Floats, weekday: Ints) -> Flags:
    """A 7 by 7 table, Monday first. `load_kwh` is past day by part of the day."""
    is_weekend, week = weekday >= 5, np.arange(7)
    by_kind = (week[:, None] >= 5) == (week >= 5)
    noise_kwh = _noise_kwh(load_kwh, is_weekend.astype(np.int64))
    if noise_kwh is None:
        return np.asarray(by_kind)
    repeat_noise_kwh = _noise_kwh(load_kwh, weekday)
    if repeat_noise_kwh is not None:
        # Few repeats can agree by chance, so this lowers the estimate only so far.
        noise_kwh = np.clip(repeat_noise_kwh, noise_kwh / 1.5, noise_kwh)
    alike = by_kind | (not _differ(load_kwh[is_weekend], load_kwh[~is_weekend], noise_kwh))
    for day in range(7):
        others = (weekday != day) & (is_weekend == (day >= 5))
        if _differ(load_kwh[weekday == day], load_kwh[others], noise_kwh):
            alike[day, :] = alike[:, day] = week == day
    return np.asarray(alike)


def _noise_kwh(load_kwh: Floats, group: Ints) -> Floats | None:
    groups = np.unique(group)
    if (freedom := len(group) - len(groups)) < LEAST_FREEDOM:
        return None
    squares = sum(load_kwh[group == g].var(axis=0) * (group == g).sum() for g in groups)
    return np.asarray(np.sqrt(squares / freedom))


def _differ(these: Floats, those: Floats, noise_kwh: Floats) -> bool:
    if not (len(these) and len(those)):
        return False
    error_kwh = noise_kwh * np.sqrt(1 / len(these) + 1 / len(those))
    return bool((np.abs(these.mean(axis=0) - those.mean(axis=0)) > DIFFERENT_AT * error_kwh + 1e-6).any())
