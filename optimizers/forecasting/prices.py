"""The prices that a site plans on: those that are published, and like days' where none are."""

from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.forecasting.like_days import like_quarters

KEPT_PRICE_HOURS = 14 * 24


def expected_prices(published: Floats, hours: range, zone: ZoneInfo) -> tuple[Ints, Floats]:
    """When each step of these hours begins, and its price. Each quarter-hour begins one.

    `published` has rows of start and end in epoch seconds and a price, in order and without overlap.
    """
    start_s, end_s = 3600 * hours.start, 3600 * hours.stop
    past_s = np.arange(start_s - 3600 * KEPT_PRICE_HOURS, start_s, 900)
    past = dict(zip((past_s // 900).tolist(), _prices_at(published, past_s).tolist(), strict=True))
    edges_s = published[:, :2].ravel().astype(np.int64)
    from_s = np.union1d(np.arange(start_s, end_s, 900), edges_s[(edges_s > start_s) & (edges_s < end_s)])
    usual = like_quarters(past, hours, zone, KEPT_PRICE_HOURS)[0][(from_s - start_s) // 900]
    known = _prices_at(published, from_s)
    mean = published[:, 2].mean() if len(published) else 0.0
    return from_s, np.nan_to_num(np.where(np.isfinite(known), known, usual), nan=mean)


def _prices_at(published: Floats, times_s: Ints) -> Floats:
    """NaN where there is none."""
    rows = np.vstack((published, np.full(3, np.nan)))[np.searchsorted(published[:, 1], times_s, side="right")]
    return np.where(rows[:, 0] <= times_s, rows[:, 2], np.nan)
