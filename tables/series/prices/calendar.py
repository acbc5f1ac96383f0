"""Rearranges a table of prices that is laid out by the calendar, so that each row has its time."""

import re
from dataclasses import replace

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.words import words_of
from fleetvpp.tables.formats.contents import Content, content_of
from fleetvpp.tables.formats.rows import Row
from fleetvpp.tables.formats.sheet import SAMPLE_ROWS, Sheet

# As 7, H07 or Hour 7. The hour that the clock repeats may be 3A and 3B.
_HOUR = re.compile(r"(?:[^\W\d_]{1,7}[ _]?)?([01]?\d|2[0-5])[ab]?", re.IGNORECASE)
_CLOCK = re.compile(r"([01]?\d|2[0-4]):([0-5]\d)(?::00)?(?: ?- ?\d\d?:\d\d)?")
_FEWEST_PERIODS = 24


def with_times_in_rows(sheet: Sheet) -> Sheet:
    """Any other table is returned as it is, unread."""
    return _unstacked(_with_dates(sheet))


def has_periods_in_columns(sheet: Sheet) -> bool:
    """Beside times of day, numbered columns are rather zones or nodes."""
    periods = _periods_of_columns(sheet.headers)
    if not periods or "price" in sheet.hints.columns:
        return False
    contents = {
        content_of(sheet, c, numbers_may_be_times=True) for c in range(len(sheet.headers)) if c not in periods
    }
    return Content.DATE in contents and contents.isdisjoint((Content.TIME, Content.CLOCK))


def _holding(sheet: Sheet, headers: list[str], rows: list[Row]) -> Sheet:
    return replace(
        sheet, headers=headers, sample=rows[:SAMPLE_ROWS], rest=lambda _: iter([rows[SAMPLE_ROWS:]])
    )


def _with_dates(sheet: Sheet) -> Sheet:
    """Joins columns of year, month and day, unless they only repeat a date."""
    columns = range(len(sheet.headers))
    bare = [c for c in columns if len(words_of(sheet.headers[c])) == 1]
    parts = [
        next((c for c in bare if words.found_in(sheet.headers[c])), -1) for words in (v.YEAR, v.MONTH, v.DAY)
    ]
    if -1 in parts or any(content_of(sheet, c) in (Content.DATE, Content.TIME) for c in columns):
        return sheet
    others = [c for c in columns if c not in parts]
    rows = [
        (line, ["-".join(cells[c] for c in parts), *(cells[c] for c in others)])
        for line, cells in sheet.take_rows()
    ]
    return _holding(sheet, ["date", *(sheet.headers[c] for c in others)], rows)


def _unstacked(sheet: Sheet) -> Sheet:
    """Makes a row of each cell, where a row is a day and a column one of its periods."""
    if not has_periods_in_columns(sheet):
        return sheet
    periods = _periods_of_columns(sheet.headers)
    others = [c for c in range(len(sheet.headers)) if c not in periods]
    kept = [
        c for c in others if content_of(sheet, c, numbers_may_be_times=True) != Content.NUMBER
    ]  # Not the day's mean.
    rows = [
        (line, [*(cells[c] for c in kept), period, cells[column]])
        for line, cells in sheet.take_rows()
        for column, period in periods.items()
        if cells[column]
    ]
    sheet.notes.append(f"Each row is read as a day's prices, from {sheet.headers[min(periods)]!r}.")
    return _holding(sheet, [*(sheet.headers[c] for c in kept), "hour", "price"], rows)


def _periods_of_columns(headers: list[str]) -> dict[int, str]:
    """By column: its time of day, or its number where the day's hours are counted up to 25."""
    hours = {c: int(found[1]) for c, name in enumerate(headers) if (found := _HOUR.fullmatch(name))}
    minutes = {
        c: 60 * int(found[1]) + int(found[2])
        for c, name in enumerate(headers)
        if (found := _CLOCK.fullmatch(name))
    }
    if len(set(hours.values())) >= _FEWEST_PERIODS:
        if 25 in hours.values():
            return {column: str(hour) for column, hour in hours.items()}
        minutes = {column: 60 * hour for column, hour in hours.items()}
    # Labels that run to the day's end are those of their periods' ends.
    first = min(minutes.values()) if 24 * 60 in minutes.values() else 0
    clocks = {c: "{:02}:{:02}".format(*divmod(minute - first, 60)) for c, minute in minutes.items()}
    return clocks if len(clocks) >= _FEWEST_PERIODS else {}
