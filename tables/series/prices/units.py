"""Brings a column of prices to prices per MWh, from the unit that is stated or likely."""

import numpy as np

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.arrays import Floats
from fleetvpp.tables.cells.numbers import Numbers
from fleetvpp.tables.cells.units import currency_in, given_price_unit, price_unit_in
from fleetvpp.tables.formats.sheet import Sheet

# A market's usual price per MWh is seldom below this, and no tariff per kWh in euros is above it.
_LEAST_USUAL_PER_MWH = 2.0
_MOST_PER_KWH = 10.0
_MOST_USUAL_CENTS = 60.0


def per_mwh(sheet: Sheet, stated: str, numbers: Numbers) -> Floats:
    typed = {unit: factor for unit in numbers.units if (factor := price_unit_in(unit))}
    factor = given_price_unit(sheet.hints) or price_unit_in(stated) or next(iter(typed.values()), None)
    if factor is None and currency_in(sheet.title):
        factor = price_unit_in(sheet.title)
    if factor is None:
        factor = _likely_factor(stated, numbers.values, sheet.notes)
    factors = numbers.factors(factor, lambda unit: typed.get(unit, factor if currency_in(unit) else None))
    return np.where(factors == 1, numbers.values, np.round(numbers.values * factors, 9))


def _likely_factor(name: str, prices: Floats, notes: list[str]) -> float:
    sizes = np.abs(prices[~np.isnan(prices)])
    usual, high = np.quantile(sizes, [0.75, 0.99]) if len(sizes) else (0.0, 0.0)
    if 0 < usual < _LEAST_USUAL_PER_MWH and high < _MOST_PER_KWH:
        factor, unit = 1000.0, "per kWh"
    elif v.VAT.found_in(name) and usual < _MOST_USUAL_CENTS:  # Only retail tariffs speak of the tax.
        factor, unit = 10.0, "cents or pence per kWh"
    else:
        factor, unit = 1.0, "per MWh"
    notes.append(
        f"The prices state no unit. From their size ({usual:g}) they are read as {unit};"
        " --units price=MWh, kWh or ct/kWh settles it."
    )
    return factor
