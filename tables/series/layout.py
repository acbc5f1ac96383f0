"""Finds the columns that give each row's period, in a table of prices, activations or a profile."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.time_shapes import RANGE_DASH
from fleetvpp.tables.cells.time_zones import zone_named_in
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.contents import Content, content_of
from fleetvpp.tables.formats.sheet import Sheet

CLOCK_RANGE = re.compile(r"(\d\d?)(?::(\d\d)(?::00)?)?\s*[-\u2013]\s*\d\d?(?::\d\d){0,2}")


@dataclass
class TimeColumns:
    start: int  # A time, a range of two, or a date.
    end: int | None = None
    clock: int | None = None  # With a date: a time of day, or a range of two.
    period: int | None = None  # With a date: the period's number in its day.
    ends_only: bool = False  # The times are those of the periods' ends.
    zone: int | None = None

    @property
    def used(self) -> list[int]:
        return [c for c in (self.start, self.end, self.clock, self.period, self.zone) if c is not None]


def time_columns(sheet: Sheet) -> TimeColumns:
    zones = (column for column, name in enumerate(sheet.headers) if v.TIME_ZONE.found_in(name))
    return replace(_period_columns(sheet), zone=next(zones, None))


def _period_columns(sheet: Sheet) -> TimeColumns:
    headers = sheet.headers
    contents = [
        content_of(sheet, column, v.TIME.found_in(name) or column == 0) for column, name in enumerate(headers)
    ]

    def where(test: Callable[[str], bool], *kinds: Content) -> list[int]:
        return [c for c, content in enumerate(contents) if content in kinds and test(headers[c])]

    def is_about_delivery(name: str) -> bool:
        return not v.any_found_in(name, v.NOT_THE_STAY, v.CREATED)

    stamps = where(is_about_delivery, Content.TIME, Content.OTHER)
    stamps = [c for c in stamps if contents[c] == Content.TIME or has_ranges(sheet, c)]
    start, end = sheet.given_column("time"), sheet.given_column("end")

    def is_end(column: int) -> bool:
        return column == end or _names_an_end(headers[column])

    ends = sorted(filter(is_end, stamps), key=lambda column: column != end)
    # Of the same time in UTC and on the local clock, UTC leaves nothing open.
    starts = sorted((c for c in stamps if c not in ends), key=lambda c: zone_named_in(headers[c]) != "UTC")
    dates = where(is_about_delivery, Content.DATE)
    if start is None and not starts and not dates and ends:
        return TimeColumns(ends[0], ends_only=True)
    if start is None and (start := next(iter(starts + dates), None)) is None:
        raise InputError(
            f"{sheet.place}: no column of times among {shown(headers)}; give --columns time=NAME"
        )
    if contents[start] == Content.DATE:
        for column in sorted(range(len(headers)), key=is_end):
            examples = sheet.examples(column)[:5]
            if examples and all(map(CLOCK_RANGE.fullmatch, examples)):
                return TimeColumns(start, clock=column)
            if contents[column] == Content.CLOCK:
                return TimeColumns(start, clock=column, ends_only=is_end(column))
        if periods := where(
            lambda name: v.PERIOD.found_in(name) and not v.PRICE.found_in(name), Content.NUMBER
        ):
            # Of an hour and its quarter's number in the day, the finer counts.
            return TimeColumns(start, period=max(periods, key=lambda c: len(set(sheet.examples(c)))))
    same_clock = (c for c in ends if zone_named_in(headers[c]) in (None, zone_named_in(headers[start])))
    return TimeColumns(start, next(same_clock, None) if end is None else end)


def _names_an_end(name: str) -> bool:
    return v.END.found_in(name) and not v.START.found_in(name)


def has_ranges(sheet: Sheet, column: int) -> bool:
    examples = sheet.examples(column)[:5]
    return any(
        len(parts := RANGE_DASH.split(text)) == 2 and ":" in parts[0] for text in examples if len(text) > 20
    )
