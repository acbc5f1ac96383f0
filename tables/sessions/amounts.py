"""Reads a log's energy and power, in whichever unit it has them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.numbers import MISSING, not_a_number
from fleetvpp.tables.cells.units import ENERGY_KWH, POWER_KW, given_unit, unit_in
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.sheet import Cells, Sheet
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.sessions.layout import Layout, energy_unit_column

# Beyond any vehicle: such a figure is in another unit, or wrong.
MOST_ENERGY_KWH = 2000.0
MOST_POWER_KW = 4000.0
ASSUMED_POWER_KW = 7.0


@dataclass(frozen=True)
class _Quantity:
    meaning: str
    unit: str
    units: Mapping[str, float]
    most: float
    # Between these, a log's usual figure may be a lorry's in kilo-units or a scooter's in plain ones.
    doubtful: tuple[float, float]


_ENERGY = _Quantity("energy", "kWh", ENERGY_KWH, MOST_ENERGY_KWH, (150, 1000))
_POWER = _Quantity("power", "kW", POWER_KW, MOST_POWER_KW, (400, 1200))


def read_amounts(sheet: Sheet, layout: Layout, cells: Cells, sieve: Sieve) -> tuple[Floats, Floats, Floats]:
    """Energy in kWh, power in kW (0 if not stated) and priority. Skips the rows where they are unusable."""
    columns, count = layout.columns, len(cells.lines)
    if "energy" in columns:
        energy_kwh = _amounts(sheet, _ENERGY, columns["energy"][0], None, cells, sieve)
    else:
        energy_kwh = _amounts(
            sheet, _ENERGY, columns["meter_end"][0], columns["meter_start"][0], cells, sieve
        )
    power_kw, priority = np.zeros(count), np.ones(count)
    if "power" in columns:
        power_kw = _amounts(sheet, _POWER, columns["power"][0], None, cells, sieve)
    if "priority" in columns:
        texts = cells.columns[columns["priority"][0]]
        numbers = sheet.numbers(columns["priority"][0], texts)
        priority = np.where([not text for text in texts], 1.0, numbers.values)
        sieve.skip(np.isnan(priority), "the priority cannot be read", lambda row: not_a_number(texts[row]))
        outside = (priority <= 0) | (priority > 1e6)
        sieve.skip(outside, "the priority is not between 0 and a million", texts.__getitem__)
    return energy_kwh, power_kw, priority


def _amounts(
    sheet: Sheet, quantity: _Quantity, column: int, start_column: int | None, cells: Cells, sieve: Sieve
) -> Floats:
    """With a `start_column`, the amount is the difference of two meter readings."""
    meaning, name, texts = quantity.meaning, sheet.headers[column], cells.columns[column]
    factor = given_unit(sheet.hints, meaning, quantity.units) or unit_in(name, quantity.units)
    if factor is None and quantity is _ENERGY:
        factor = ENERGY_KWH.get(energy_unit_column(sheet) or "")
    whole = factor is not None and factor < 1
    numbers = sheet.numbers(column, texts, whole)
    values = numbers.values
    if start_column is not None:
        values = (values - sheet.numbers(start_column, cells.columns[start_column], whole).values).round(6)
        sheet.notes.append(f"The energy is {name!r} less {sheet.headers[start_column]!r}.")
    typed = {unit: unit_in(unit, quantity.units) for unit in numbers.units}
    factor = (
        factor or next(filter(None, typed.values()), None) or _likely_factor(sheet, quantity, name, values)
    )
    factors = numbers.factors(factor, typed.get)
    # Dividing by 1000 gives the nearest number, which multiplying by 0.001 may miss.
    values = np.where(factors < 1, values / 1000, values * factors)

    if quantity is _POWER:
        values[[row for row in np.flatnonzero(np.isnan(values)) if texts[row].lower() in MISSING]] = 0
    sieve.skip(np.isnan(values), f"the {meaning} cannot be read", lambda row: not_a_number(texts[row]))
    stated = values[sieve.kept & (values > 0)]
    if len(stated) and not 0.05 < (usual := np.median(stated)) <= quantity.most:
        sheet.notes.append(
            f"The usual {meaning} comes to {usual:g} {quantity.unit}, so the unit of {name!r} may be wrong"
            f" (see --units {meaning}=UNIT and --decimal)."
        )
    reason = f"the {meaning} is not between 0 and {quantity.most:g} {quantity.unit}"
    sieve.skip((values < 0) | (values > quantity.most), reason, texts.__getitem__)
    return values


def _likely_factor(sheet: Sheet, quantity: _Quantity, name: str, values: Floats) -> float:
    if not len(stated := values[values > 0]):
        return 1.0
    usual, (low, high) = float(np.quantile(stated, 0.6)), quantity.doubtful
    option = f"--units {quantity.meaning}={quantity.unit} or {quantity.unit[1:]}"
    if low <= usual < high:
        raise InputError(
            f"{sheet.place}: {name!r} states no unit, and its usual figure, {usual:g}, is ambiguous;"
            f" give {option}"
        )
    unit = quantity.unit if usual < low else quantity.unit[1:]
    sheet.notes.append(
        f"{name!r} states no unit. From its usual figure, {usual:g}, it is read as {unit};"
        f" {option} settles it."
    )
    return 1.0 if usual < low else 0.001


def with_assumed_power(power_kw: Floats, energy_kwh: Floats, stay_s: Ints, notes: list[str]) -> Floats:
    if unknown := int((power_kw == 0).sum()):
        notes.append(
            f"Power: {unknown:,} sessions state none, and charge at {ASSUMED_POWER_KW:g} kW,"
            " or faster where their energy would not otherwise fit their stay."
        )
    needed_kw = np.ceil(energy_kwh * 3600 / stay_s * 1000) / 1000
    return np.where(power_kw == 0, needed_kw.clip(ASSUMED_POWER_KW, MOST_POWER_KW), power_kw)
