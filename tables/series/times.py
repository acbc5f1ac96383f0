"""Reads when each row of a table of prices, activations or a profile begins and ends."""

from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.time_shapes import RANGE_DASH
from fleetvpp.tables.cells.time_zones import follow_zone_column, zone_named_in
from fleetvpp.tables.cells.times import NO_OFFSET, Fault, Times, dates_with_clocks
from fleetvpp.tables.cells.words import words_of
from fleetvpp.tables.formats.sheet import Cells, Sheet
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.series.clock_changes import ends_in_utc, starts_in_utc
from fleetvpp.tables.series.layout import CLOCK_RANGE, TimeColumns, has_ranges
from fleetvpp.tables.series.numbered import numbered_periods, period_numbers
from fleetvpp.tables.series.periods import Periods, lengths_between


def read_periods(
    sheet: Sheet, columns: TimeColumns, cells: Cells, values: Floats, timezone: str | None
) -> Periods:
    """`timezone` is for times whose zone neither the file nor its publisher's custom gives."""
    texts, end_texts = _time_texts(sheet, columns, cells)
    is_entsoe = "mtu" in words_of(sheet.headers[columns.start])  # It always writes the day first.
    times, ends = sheet.times([texts, end_texts], "dmy" if is_entsoe else None)
    # A spreadsheet may drop the time of day at midnight.
    for own in (times, ends):
        if columns.period is not None or (columns.clock is None and (own.faults == Fault.NONE).any()):
            own.allow_bare_dates()
    sieve = Sieve.of(sheet, cells)
    sieve.skip_unread(times, texts, "time")

    named = " ".join(sheet.headers[column] for column in columns.used)
    timezone = _settle_zone(sheet, columns, cells, times, zone_named_in(named), timezone)
    zone = ZoneInfo(timezone or "UTC")
    if columns.period is not None:
        numbers = period_numbers(
            sheet.numbers(columns.period, cells.columns[columns.period]).values, 0, 300, sieve
        )
        start_s, length_s = numbered_periods(times, numbers, ~np.isnan(values), zone, sieve, sheet.notes)
    elif columns.ends_only:
        sheet.notes.append(f"The times in {named!r:.60} are taken as the ends of their periods.")
        end_s = ends_in_utc(times, zone, sieve)
        length_s = lengths_between(-end_s, sieve.kept, sheet.notes)  # Backwards, ends are starts.
        start_s = end_s - length_s
    else:
        start_s = starts_in_utc(times, zone, sieve)
        length_s = _stated_lengths_s(times, ends, start_s, zone)
        if (sieve.kept & (length_s == 0)).any():
            length_s = np.where(length_s, length_s, lengths_between(start_s, sieve.kept, sheet.notes))
    return Periods(start_s, length_s, sieve, timezone)


def _time_texts(sheet: Sheet, columns: TimeColumns, cells: Cells) -> tuple[list[str], list[str]]:
    """Each row's time, and its end if it states one beside that."""
    texts = cells.columns[columns.start]
    end_texts = cells.columns[columns.end] if columns.end is not None else [""] * len(texts)
    if columns.clock is not None:
        return dates_with_clocks(texts, map(_first_clock, cells.columns[columns.clock])), end_texts
    if has_ranges(sheet, columns.start):
        pairs = [[*RANGE_DASH.split(text), ""] for text in texts]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    return texts, end_texts


def _first_clock(text: str) -> str:
    found = CLOCK_RANGE.fullmatch(text)
    return f"{found[1]}:{found[2] or '00'}" if found else text


def _settle_zone(
    sheet: Sheet, columns: TimeColumns, cells: Cells, times: Times, named: str | None, given: str | None
) -> str | None:
    """Gives times the offsets of a column of zones. Returns the zone of the file's clock, if it has one."""
    marked = None
    if columns.zone is not None:
        marked = follow_zone_column(
            times, sheet.headers[columns.zone], cells.columns[columns.zone], sheet.notes
        )
    if not times.naive.any():
        return marked
    own = named or _publisher_zone(sheet)
    return sheet.zone_for_naive_times(own or given, ", as the file's header shows" if own else "")


def _publisher_zone(sheet: Sheet) -> str | None:
    words = {word for name in sheet.headers for word in words_of(name)}
    if words & {"originalauflosungen", "auflosungen", "resolutions"}:  # SMARD
        return "Europe/Berlin"
    if "isp" in words and words & {"frr", "afrr", "mfrrda"}:  # TenneT
        return "Europe/Amsterdam"
    return "Europe/Rome" if "pun" in words else None  # GME


def _stated_lengths_s(starts: Times, ends: Times, start_s: Ints, zone: ZoneInfo) -> Ints:
    """0 where a row has no usable end."""
    both_marked = (starts.offset_s != NO_OFFSET) & (ends.offset_s != NO_OFFSET)
    # Around a clock change, an end on the wall clock is right in only one of these two readings.
    by_wall, by_utc = ends.wall_s - starts.wall_s, ends.utc_s(zone) - start_s
    length_s = np.where(both_marked | ((by_utc > 0) & (by_utc < by_wall)), by_utc, by_wall)
    length_s = np.where((ends.faults == Fault.NONE) & (length_s > 0), length_s, 0)
    # Some files end a period on its last second or minute.
    return np.where(length_s % 300 >= 240, length_s + -length_s % 300, length_s)
