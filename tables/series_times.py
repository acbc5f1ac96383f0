"""Reads when each row of a table of prices, activations or a profile begins and ends."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.tables.arrays import Ints
from fleetvpp.tables.series import Periods
from fleetvpp.tables.series_layout import CLOCK_RANGE, RANGE_DASH, TimeColumns, has_ranges
from fleetvpp.tables.sheet import Cells, Sheet
from fleetvpp.tables.skips import Sieve
from fleetvpp.tables.time_zones import follow_zone_column, zone_named_in
from fleetvpp.tables.times import DAY_S, NO_OFFSET, Fault, Times, dates_with_clocks
from fleetvpp.tables.words import words_of


def _publisher_zone(sheet: Sheet) -> str | None:
    words = {word for name in sheet.headers for word in words_of(name)}
    if words & {"originalauflosungen", "auflosungen", "resolutions"}:  # SMARD
        return "Europe/Berlin"
    if "isp" in words and words & {"frr", "afrr", "mfrrda"}:  # TenneT
        return "Europe/Amsterdam"
    return "Europe/Rome" if "pun" in words else None  # GME


def read_periods(sheet: Sheet, columns: TimeColumns, cells: Cells, timezone: str | None) -> Periods:
    """`timezone` is for times whose zone neither the file nor its publisher's custom gives."""
    header, texts = sheet.headers[columns.start], cells.columns[columns.start]
    end_texts = cells.columns[columns.end] if columns.end is not None else [""] * len(texts)
    if columns.clock is not None:
        texts = dates_with_clocks(texts, map(_first_clock, cells.columns[columns.clock]))
    elif has_ranges(sheet, columns.start):
        pairs = [[*RANGE_DASH.split(text), ""] for text in texts]
        texts, end_texts = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    # ENTSO-E always writes the day first.
    starts, ends = sheet.times([texts, end_texts], "dmy" if "mtu" in words_of(header) else None)
    # A spreadsheet may drop the time of day at midnight.
    for times in (starts, ends):
        if columns.period is not None or (columns.clock is None and (times.faults == Fault.NONE).any()):
            times.allow_bare_dates()

    sieve = Sieve.of(sheet, cells)
    sieve.skip_unread(starts, texts, "time")
    named = " ".join(sheet.headers[column] for column in columns.used)
    own_zone = zone_named_in(named) or _publisher_zone(sheet)
    marked = None
    if columns.zone is not None:
        name, zones = sheet.headers[columns.zone], cells.columns[columns.zone]
        marked = follow_zone_column(starts, name, zones, sheet.notes)
    if starts.naive.any():
        source = ", as the file's header shows" if own_zone else ""
        timezone = sheet.zone_for_naive_times(own_zone or timezone, source)
    else:
        timezone = marked
    zone = ZoneInfo(timezone or "UTC")
    if columns.period is not None:
        numbers = sheet.numbers(columns.period, cells.columns[columns.period]).values
        sieve.skip(~((numbers >= 0) & (numbers <= 300) & (numbers % 1 == 0)), "the period cannot be read")
        numbered = np.where(sieve.kept, numbers, 1).astype(np.int64)
        return Periods(*numbered_periods(starts, numbered, zone, sieve), sieve, timezone)
    if columns.ends_only:
        sheet.notes.append(f"The times in {named!r:.60} are taken as the ends of their periods.")
    return _clocked_periods(starts, ends, zone, sieve, timezone, columns.ends_only)


def _first_clock(text: str) -> str:
    found = CLOCK_RANGE.fullmatch(text)
    return f"{found[1]}:{found[2] or '00'}" if found else text


def _clocked_periods(
    starts: Times, ends: Times, zone: ZoneInfo, sieve: Sieve, timezone: str | None, ends_only: bool
) -> Periods:
    start_s = _in_file_order(starts, zone, sieve)
    both_marked = (starts.offset_s != NO_OFFSET) & (ends.offset_s != NO_OFFSET)
    # Around a clock change, an end on the wall clock is right in only one of these two readings.
    by_wall, by_utc = ends.wall_s - starts.wall_s, ends.utc_s(zone) - start_s
    length_s = np.where(both_marked | ((by_utc > 0) & (by_utc < by_wall)), by_utc, by_wall)
    length_s = np.where((ends.faults == Fault.NONE) & (length_s > 0), length_s, 0)
    # Some files end a period on its last second or minute.
    length_s = np.where(length_s % 300 >= 240, length_s + -length_s % 300, length_s)
    if ends_only and len(steps := np.diff(np.unique(start_s[sieve.kept]))):
        start_s = start_s - steps.min()
    return Periods(start_s, length_s, sieve, timezone)


def _in_file_order(starts: Times, zone: ZoneInfo, sieve: Sieve) -> Ints:
    """The hour that the clock repeats is told from its twin by coming later in the file."""
    early, late = starts.utc_s(zone), starts.utc_s(zone, fold=1)
    sieve.skip(late < early, "the clock skips that time")
    walls = starts.wall_s[sieve.kept]
    rows = np.flatnonzero(sieve.kept & (late > early)).tolist()
    seen = set()
    for row in reversed(rows) if len(walls) and walls[0] > walls[-1] else rows:
        if starts.wall_s[row] in seen:
            early[row] = late[row]
        seen.add(starts.wall_s[row])
    return early


def numbered_periods(dates: Times, numbers: Ints, zone: ZoneInfo, sieve: Sieve) -> tuple[Ints, Ints]:
    """Starts and lengths. Periods count from 1 through a local day; hours from 0 are the clock's."""
    dates = Times(dates.wall_s // DAY_S * DAY_S, dates.offset_s, dates.faults)
    if (numbers[sieve.kept] == 0).any() and numbers.max() < 24:
        hours = Times(dates.wall_s + numbers * 3600, dates.offset_s, dates.faults)
        return _in_file_order(hours, zone, sieve), np.full(len(numbers), 3600)
    numbers = numbers + (numbers[sieve.kept] == 0).any()
    days, day_of = np.unique(dates.wall_s, return_inverse=True)
    most = np.zeros(len(days), np.int64)
    np.maximum.at(most, day_of, numbers)
    length_s = np.array(_day_steps(most.tolist()), np.int64)[day_of]
    start_s = dates.utc_s(zone) + (numbers - 1) * length_s
    next_midnight_s = Times(dates.wall_s + DAY_S, dates.offset_s, dates.faults).utc_s(zone)
    sieve.skip(start_s >= next_midnight_s, "the day has no such period")
    return start_s, length_s


def _day_steps(most_periods: Sequence[int]) -> list[int]:
    steps: list[int] = []
    for most in most_periods:
        step = 3600 if most <= 25 else 1800 if 46 <= most <= 50 else 900 if most <= 100 else 300
        is_whole_day = abs(most * step - DAY_S) <= 3600
        steps.append(step if is_whole_day or not steps else min(step, steps[-1]))
    return steps
