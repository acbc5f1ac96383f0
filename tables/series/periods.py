"""Values that each hold for a period of time: what prices and activations have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import groupby

import numpy as np

from fleetvpp.tables.cells.arrays import Flags, Floats, Ints
from fleetvpp.tables.cells.times import HOUR_S
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.skips import Sieve

_GAPS_SHOWN = 5


@dataclass(frozen=True)
class Series:
    starts: list[datetime]  # In UTC and in order. Periods never overlap, but there may be gaps.
    lengths: list[timedelta]
    values: list[float]


@dataclass
class Periods:
    """One for each row of the file, usable or not."""

    start_s: Ints
    length_s: Ints
    sieve: Sieve
    timezone: str | None  # That of the file's clock, if it has one.


@dataclass
class Quoted:
    """A file's prices for one zone, before they are put in order."""

    periods: Periods
    prices_per_mwh: Floats
    price_zone: str | None
    currency: str | None


def lengths_between(start_s: Ints, kept: Flags, notes: list[str]) -> Ints:
    """For periods that state none. A longer step is a gap, unless it goes on as the new length."""
    distinct_s = np.unique(start_s[kept])
    if len(distinct_s) == 1:
        notes.append("The only period has no end, and is taken to last an hour.")
    steps = np.diff(distinct_s).tolist()
    lengths, length = [], min(steps[:4], default=HOUR_S)
    runs = [(step, len(list(run))) for step, run in groupby(steps)]
    for number, (step, count) in enumerate(runs, 1):
        if step < length or (step <= HOUR_S and count >= (2 if number == len(runs) else 3)):
            length = step
        lengths += [length] * count
    return np.array([*lengths, length], np.int64).take(np.searchsorted(distinct_s, start_s), mode="clip")


def in_order(
    place: str, periods: Periods, values: Floats, what: str, notes: list[str]
) -> tuple[Ints, Ints, Floats]:
    """The usable starts, lengths and values. Skipped rows and gaps are added to `notes`."""
    sieve, start_s, length_s = periods.sieve, periods.start_s, periods.length_s
    sieve.skip(np.isnan(values), f"the {what} is missing or not a number")
    sieve.skip(np.abs(values) > 1e9, f"the {what} is beyond a thousand million")

    repeats, clashes = np.zeros_like(sieve.kept), np.zeros_like(sieve.kept)
    rows = np.flatnonzero(sieve.kept)
    rows = rows[np.argsort(start_s[rows], kind="stable")]
    end_s, last = 0, None
    columns = (column[rows].tolist() for column in (start_s, length_s, values))
    for row, period in zip(rows.tolist(), zip(*columns, strict=True), strict=True):
        if period[0] >= end_s:
            end_s, last = period[0] + period[1], period
        else:
            (repeats if period == last else clashes)[row] = True
    if clashes.sum() > max(2, 0.3 * len(rows)):
        where = f"{sieve.counted} {sieve.lines[clashes][0]}"
        raise InputError(
            f"{place}, {where}: many rows share their time; it must hold one {what} for each period"
        )
    sieve.skip(repeats, "the row repeats an earlier one")
    sieve.skip(clashes, f"an earlier row gives another {what} for that time")
    if not len(rows := rows[sieve.kept[rows]]):
        raise InputError(f"{place}: no usable {what}. {' '.join(sieve.reports)}".strip())
    notes += sieve.reports + _gaps(start_s[rows], length_s[rows], what)
    return start_s[rows], length_s[rows], values[rows]


def _gaps(start_s: Ints, length_s: Ints, what: str) -> list[str]:
    end_s = start_s + length_s
    if not len(gaps := np.flatnonzero(start_s[1:] > end_s[:-1])):
        return []
    listed = "; ".join(f"{_time_text(end_s[i])} to {_time_text(start_s[i + 1])}" for i in gaps[:_GAPS_SHOWN])
    hours = (start_s[gaps + 1] - end_s[gaps]).sum() / HOUR_S
    count = "is 1 gap" if len(gaps) == 1 else f"are {len(gaps):,} gaps"
    more = "; ..." if len(gaps) > _GAPS_SHOWN else ""
    return [f"There {count} without a {what}, {hours:g} h in all: {listed}{more}."]


def _time_text(second: np.int64) -> str:
    return datetime.fromtimestamp(int(second), UTC).isoformat(timespec="minutes")


def means_over(
    starts: Sequence[datetime],
    lengths: Sequence[timedelta],
    values: Sequence[float],
    from_s: Ints,
    step_s: int,
) -> Floats:
    """The mean by time in each step; NaN where any of it has no value."""
    start_s = np.array([start.timestamp() for start in starts])
    length_s = np.array([length.total_seconds() for length in lengths])

    def integral(heights: Floats, until_s: Ints) -> Floats:
        before = np.concatenate(([0.0], np.cumsum(heights * length_s)))
        at = np.maximum(np.searchsorted(start_s, until_s, "right") - 1, 0)
        return np.asarray(before[at] + heights[at] * np.clip(until_s - start_s[at], 0, length_s[at]))

    covered, total = (
        integral(heights, from_s + step_s) - integral(heights, from_s)
        for heights in (np.ones(len(start_s)), np.array(values, np.float64))
    )
    return np.where(covered > step_s - 0.5, np.round(total / step_s, 6), np.nan)
