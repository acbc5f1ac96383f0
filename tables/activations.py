"""Reads the reserve that a system operator activated, period by period."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.numbers import Numbers
from fleetvpp.tables.cells.times import HOUR_S, as_datetimes, as_timedeltas
from fleetvpp.tables.cells.units import ENERGY_KWH, POWER_KW, given_unit, unit_in
from fleetvpp.tables.cells.words import key_of, words_of
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.contents import Content, content_of, units_in_columns
from fleetvpp.tables.formats.sheet import Sheet, open_sheet
from fleetvpp.tables.formats.skips import Skipped
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.series.layout import time_columns
from fleetvpp.tables.series.periods import in_order
from fleetvpp.tables.series.times import read_periods

# The column of a run's own schedule.csv, where positive is more charging.
_OWN_COLUMN = "activation_kw"


class _Unit(NamedTuple):
    factor: float  # To kWh, or to kW.
    is_energy: bool

    def power_kw(self, volumes: Floats, length_s: Ints) -> Floats:
        # A row that is skipped may have no length.
        return volumes * self.factor * HOUR_S / length_s.clip(1) if self.is_energy else volumes * self.factor


_ASSUMED_UNIT = _Unit(POWER_KW["mw"], is_energy=False)


@dataclass(frozen=True)
class Activations:
    starts: list[datetime]  # In UTC and in order. Periods never overlap, but there may be gaps.
    lengths: list[timedelta]
    power_kw: list[float]  # Positive is downward regulation, for which a fleet charges more.
    warnings: list[str]
    timezone: str | None = None  # That of the file's clock, if its times have no offset.
    skipped: list[Skipped] = field(default_factory=list)


def names_an_activation_column(name: str) -> bool:
    return v.any_found_in(name, v.ACTIVATION, v.UP, v.DOWN, v.TIME)


def read_activations(path: Path, timezone: str | None = None, hints: Hints = NO_HINTS) -> Activations:
    return activations_of(open_sheet(path, hints, names_an_activation_column), timezone)


def activations_of(sheet: Sheet, timezone: str | None) -> Activations:
    times, headers = time_columns(sheet), sheet.headers
    ups, downs, net = _value_columns(sheet, times.used)
    used = ups + downs + net
    cells = sheet.take([*times.used, *used])
    numbers = {column: sheet.numbers(column, cells.columns[column]) for column in used}
    periods = read_periods(
        sheet, times, cells, np.fmax.reduce([n.values for n in numbers.values()]), timezone
    )
    given_unit(sheet.hints, "activation", ENERGY_KWH | POWER_KW)
    given = sheet.hints.units.get("activation")
    stated = {c: given or " ".join([headers[c], *units_in_columns(sheet)]) for c in used}
    typed = (unit for own in numbers.values() for unit in own.units)
    unit = next(filter(None, map(_unit_in, (*stated.values(), *typed))), None)
    values = {c: _converted(numbers[c], stated[c], unit or _ASSUMED_UNIT, periods.length_s) for c in used}
    if net:
        is_own = key_of(headers[net[0]]) == _OWN_COLUMN
        amounts = values[net[0]] * (1 if is_own else -1)
        sense = "more charging" if is_own else "upward regulation, which is less charging"
        sheet.notes.append(f"Activations are read from {headers[net[0]]!r}; positive is {sense}.")
    else:
        # Publishers differ on the sign of downward volumes, and leave out a product that was not called.
        signed = np.array([np.abs(values[c]) * (1 if c in downs else -1) for c in used])
        amounts = np.where(np.isnan(signed).all(axis=0), np.nan, np.nansum(signed, axis=0))
        up_names, down_names = (shown([headers[c] for c in own]) or "no column" for own in (ups, downs))
        sheet.notes.append(f"Upward activations are read from {up_names}; downward from {down_names}.")
    start_s, length_s, amounts = in_order(sheet.place, periods, amounts, "volume", sheet.notes)
    if unit is None:
        sheet.notes.append("The volumes state no unit, and are read as MW (see --units activation=UNIT).")
    power_kw = (unit or _ASSUMED_UNIT).power_kw(amounts, length_s) + 0.0  # Turns -0.0 into 0.0.
    return Activations(
        as_datetimes(start_s),
        as_timedeltas(length_s),
        power_kw.tolist(),
        sheet.notes,
        periods.timezone,
        periods.sieve.skipped,
    )


def _unit_in(text: str) -> _Unit | None:
    if kwh := unit_in(text, ENERGY_KWH):
        return _Unit(kwh, is_energy=True)
    return _Unit(kw, is_energy=False) if (kw := unit_in(text, POWER_KW)) else None


def _converted(numbers: Numbers, stated: str, to: _Unit, length_s: Ints) -> Floats:
    """From the unit that each cell or else its column states."""
    ones = np.ones(len(length_s))
    kw = (_unit_in(stated) or to).power_kw(ones, length_s)
    for typed, rows in numbers.units.items():
        kw[rows] = unit.power_kw(ones[rows], length_s[rows]) if (unit := _unit_in(typed)) else np.nan
    return numbers.values * (kw / to.power_kw(ones, length_s))


def _value_columns(sheet: Sheet, taken: list[int]) -> tuple[list[int], list[int], list[int]]:
    """The upward and the downward columns, or else the one that holds their balance."""
    up, down, net = (
        [c] if (c := sheet.given_column(m)) is not None else [] for m in ("up", "down", "activation")
    )
    if net or up or down:
        return ([], [], net) if net else (up, down, [])
    headers = sheet.headers
    volumes = [
        column
        for column, name in enumerate(headers)
        if column not in taken
        and not v.any_found_in(name, v.PRICE, v.NOT_ACTIVATED)
        and "eur" not in words_of(name)
        and content_of(sheet, column) == Content.NUMBER
    ]
    up, down = ([c for c in volumes if words.found_in(headers[c])] for words in (v.UP, v.DOWN))
    if up or down:
        # A total beside its parts would count twice.
        totals = [[c for c in own if "total" in words_of(headers[c])] or own for own in (up, down)]
        return totals[0], totals[1], []
    named = [c for c in volumes if v.ACTIVATION.found_in(headers[c])]
    if len(found := named or [c for c in volumes if not v.TIME.found_in(headers[c])]) != 1:
        raise InputError(
            f"{sheet.place}: cannot tell the activations among {shown(headers)};"
            " give --columns activation=NAME, or up=NAME,down=NAME"
        )
    return [], [], found
