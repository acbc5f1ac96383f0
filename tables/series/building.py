"""Reads a building's load, and what its solar panels give, from a table with times."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.units import ENERGY_KWH, POWER_KW, given_unit, unit_in
from fleetvpp.tables.cells.words import words_of
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.sheet import Sheet, open_sheet
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.series.layout import time_columns
from fleetvpp.tables.series.periods import in_order
from fleetvpp.tables.series.times import read_periods

_WORDS = {"load": {"load", "consumption", "demand"}, "solar": {"solar", "pv"}}
_MOST_KW = 1e6


@dataclass(frozen=True)
class BuildingTable:
    """Periods in order of time. They never overlap, but there may be gaps."""

    start_s: Ints
    length_s: Ints
    load_kw: Floats
    solar_kw: Floats
    warnings: list[str]


def read_building(path: Path, timezone: str | None, hints: Hints) -> BuildingTable:
    sheet = open_sheet(path, hints, _is_known)
    times = time_columns(sheet)
    load = _column(sheet, "load")
    solar = _column(sheet, "solar")
    if load is None:
        raise InputError(f"{sheet.place}: no load_kw among {shown(sheet.headers)}; give --columns load=NAME")
    used = [load, *times.used] + ([] if solar is None else [solar])
    if unused := [name for column, name in enumerate(sheet.headers) if column not in used]:
        sheet.notes.append(f"These columns are not used: {shown(unused)}.")
    cells = sheet.take(used)
    sheet.refuse_overfull(cells)

    loads = _numbers(sheet, load, cells.columns[load])
    periods = read_periods(sheet, times, cells, loads, timezone)
    load_kw = loads * _factor_to_kw(sheet, load, periods.length_s)
    solar_kw = np.zeros_like(load_kw)
    if solar is not None:
        solar_kw = _numbers(sheet, solar, cells.columns[solar]) * _factor_to_kw(
            sheet, solar, periods.length_s
        )
        if np.nansum(solar_kw) < 0:
            raise InputError(f"{sheet.place}: {sheet.headers[solar]!r} must be positive while the sun shines")
    periods.sieve.skip(np.abs(load_kw) + np.abs(solar_kw) > _MOST_KW, "the power is beyond a million kW")
    start_s, length_s, _ = in_order(sheet.place, periods, load_kw - solar_kw, "power", sheet.notes)
    rows = np.flatnonzero(periods.sieve.kept)
    rows = rows[np.argsort(periods.start_s[rows])]
    return BuildingTable(start_s, length_s, load_kw[rows], solar_kw[rows], sheet.notes)


def _is_known(header: str) -> bool:
    return not {"time"}.union(*_WORDS.values()).isdisjoint(words_of(header))


def _column(sheet: Sheet, meaning: str) -> int | None:
    if (given := sheet.given_column(meaning)) is not None:
        return given
    found = [column for column, name in enumerate(sheet.headers) if _WORDS[meaning] & set(words_of(name))]
    if len(found) > 1:
        names = shown([sheet.headers[column] for column in found])
        raise InputError(
            f"{sheet.place}: each of {names} may be the {meaning}; give --columns {meaning}=NAME"
        )
    return found[0] if found else None


def _numbers(sheet: Sheet, column: int, cells: list[str]) -> Floats:
    numbers = sheet.numbers(column, cells)
    name = sheet.headers[column]
    own = unit_in(name, ENERGY_KWH | POWER_KW) or 1.0
    for unit in numbers.units:
        if unit_in(unit, POWER_KW) != own:
            raise InputError(f"{sheet.place}: {name!r} has values in {unit!r}; put the unit in the header")
    return numbers.values


def _factor_to_kw(sheet: Sheet, column: int, length_s: Ints) -> Floats | float:
    """A meter's export often gives each period's energy, which is spread evenly over the period."""
    name = sheet.headers[column]
    if power_kw := given_unit(sheet.hints, "power", POWER_KW):
        return power_kw
    if energy_kwh := given_unit(sheet.hints, "energy", ENERGY_KWH) or unit_in(name, ENERGY_KWH):
        return energy_kwh * 3600 / np.maximum(length_s, 1)
    if power_kw := unit_in(name, POWER_KW):
        return power_kw
    sheet.notes.append(f"{name!r:.60} names no unit, and is taken to be in kW.")
    return 1.0
