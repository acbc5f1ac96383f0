"""Reads a request: the baseline and activation of each quarter-hour."""

from datetime import datetime, timedelta, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fleetvpp.tables.cells.times import Fault, as_datetimes, read_times
from fleetvpp.tables.csv_table import read_table
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.series.clock_changes import starts_in_utc
from fleetvpp.tables.text import warn

STEP = timedelta(minutes=15)
MOST_KW = 1e9


class RequestRow(NamedTuple):
    time: datetime
    baseline_kw: float
    activation_kw: float


def read_request(path: Path, zone: tzinfo, hints: Hints = NO_HINTS) -> list[RequestRow]:
    """In order of time, without a gap. A missing activation is zero."""
    table, rows = read_table(path, RequestRow._fields, hints), []
    if missing := [name for name in ("time", "baseline_kw") if name not in table.columns]:
        raise InputError(f"{path}: no column named {', '.join(missing)}")
    notes: list[str] = []
    try:
        (times,) = read_times([[cells["time"] for _, cells in table.rows]], hints.date_order, notes)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    warn(path, notes + [f"Times without an offset are in {zone}."] * bool(times.naive.any()))
    starts = as_datetimes(starts_in_utc(times, zone, Sieve(line for line, _ in table.rows)))
    for index, (line, cells) in enumerate(table.rows):
        try:
            powers_kw = (
                table.number(cells["baseline_kw"], "baseline_kw"),
                table.number(text, "activation_kw") if (text := cells.get("activation_kw")) else 0.0,
            )
            if fault := Fault(times.faults[index]):
                raise ValueError(fault.describe(cells["time"]))
            row = RequestRow(starts[index], *powers_kw)
            if row.time.timestamp() % STEP.total_seconds():
                raise ValueError(f"{cells['time']} is not the start of a quarter-hour")
            if max(map(abs, powers_kw)) > MOST_KW:
                raise ValueError(f"a power is beyond {MOST_KW:g} kW")
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        rows.append((row, line))
    if not rows:
        raise InputError(f"{path}: it has no rows")
    rows.sort()
    for (before, before_line), (row, line) in pairwise(rows):
        if row.time - before.time != STEP:
            raise InputError(
                f"{path}, line {line}: it is not a quarter-hour after the time before, on line {before_line}"
            )
    return [row for row, _ in rows]
