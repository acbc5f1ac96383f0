"""Reads one named column of a table as a profile, such as a building's load."""

import re
from pathlib import Path

import numpy as np

from fleetvpp.tables.cells.arrays import Floats
from fleetvpp.tables.cells.numbers import not_a_number
from fleetvpp.tables.cells.times import as_datetimes, as_timedeltas
from fleetvpp.tables.cells.words import squeezed
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.header import knowing
from fleetvpp.tables.formats.sheet import Cells, Sheet, open_sheet
from fleetvpp.tables.hints import NO_HINTS
from fleetvpp.tables.series.layout import time_columns
from fleetvpp.tables.series.periods import Series, in_order
from fleetvpp.tables.series.times import read_periods
from fleetvpp.tables.text import warn


def read_profile(path: Path, name: str, timezone: str | None) -> Series | list[float]:
    """With dates and times beside it, a column is read by them; otherwise it has one row a step."""
    sheet = open_sheet(path, NO_HINTS, knowing([name]))
    column = _only_column(sheet, name)
    try:
        times = time_columns(sheet)
    except InputError:
        times = None
    cells = sheet.take([0, column, *(times.used if times else ())])
    sheet.refuse_overfull(cells)
    numbers = sheet.numbers(column, cells.columns[column])
    if odd := [unit for unit in numbers.units if squeezed(unit) != "kw"]:
        raise InputError(
            f"{sheet.place}: {name} has values in {odd[0]!r}; give plain numbers, and use factor"
        )
    profile: Series | list[float]
    if times:
        periods = read_periods(sheet, times, cells, numbers.values, timezone)
        start_s, length_s, values = in_order(sheet.place, periods, numbers.values, "value", sheet.notes)
        profile = Series(as_datetimes(start_s), as_timedeltas(length_s), values.tolist())
    else:
        _check_steps(sheet.place, name, cells, column, numbers.values)
        profile = numbers.values.tolist()
    warn(sheet.place, sheet.notes)
    return profile


def _only_column(sheet: Sheet, name: str) -> int:
    matches = [n for n, header in enumerate(sheet.headers) if header == name] or [
        n for n, header in enumerate(sheet.headers) if squeezed(header) == squeezed(name)
    ]
    if len(matches) != 1:
        raise InputError(
            f"{sheet.place}: {len(matches) or 'no'} columns are named {name!r} among {shown(sheet.headers)}"
        )
    return matches[0]


def _check_steps(place: str, name: str, cells: Cells, column: int, values: Floats) -> None:
    """Rows that count by their position cannot be skipped."""
    if len(unread := np.flatnonzero(np.isnan(values))):
        row = unread[0]
        raise InputError(
            f"{place}, line {cells.lines[row]}: {name}: {not_a_number(cells.columns[column][row])}"
        )
    has_clock = [bool(re.match(r"\d\d?:\d\d", text)) for text in cells.columns[0]]
    if any(has_clock) and not all(has_clock):
        line = cells.lines[has_clock.index(False)]
        raise InputError(f"{place}, line {line}: unlike the rest it has no time of day; is it a total?")
    if len(values) < 2:
        raise InputError(f"{place}: {name} needs a row for each step")
