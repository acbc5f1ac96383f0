"""Reads OMIE's files of day-ahead offers (curva_pbc and INT_CURVA), for an hour or a day."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.tables.cells.arrays import Floats
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.sheet import Sheet, open_sheet
from fleetvpp.tables.hints import NO_HINTS

# Portugal's offers are in Spanish time too.
MARKET_ZONE = ZoneInfo("Europe/Madrid")
AREAS = ("ES", "PT")
# Old files are in cents per kWh and do not say so. Buyers then always bid the cap.
_CAP_IN_CENTS = 18.03
_LAST_YEAR_IN_CENTS = 2010

_COLUMNS = {
    "Hora": "hora$|per.{1,2}odo$",
    "Fecha": "fecha$",
    "Pais": "pa.{1,2}s$",
    "Tipo Oferta": "tipo oferta",
    "Energía Compra/Venta": "energ|potencia",
    "Precio Compra/Venta": "precio",
    "Ofertada (O)/Casada (C)": "ofertada",
}
# V sells and C buys; O is offered and C is matched.
_KINDS = {("V", "O"): 0, ("C", "O"): 1, ("V", "C"): 2, ("C", "C"): 3}
_NUMBER = re.compile(r"-?(\d{1,3}(\.\d{3}){1,2}|\d{1,9})(,\d+)?")
_PERIOD = re.compile(r"(\d{1,3})(?:[.,]0)?|H(\d{1,2})Q([1-4])")


@dataclass(frozen=True)
class Offers:
    start: datetime
    minutes: int
    # Offered sales and purchases, then matched ones: rows of price per MWh and power in MW.
    sides: list[Floats]


def _number(text: str) -> float:
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{text!r:.40} is not a number as OMIE writes them, such as 1.443,8")
    return float(text.replace(".", "").replace(",", "."))


def _period(text: str, day_text: str) -> tuple[date, int, bool]:
    """The day, the period's number from 0, and whether it is written as a quarter-hour."""
    if not (found := _PERIOD.fullmatch(text)):
        raise ValueError(f"{text!r:.40} is not a period, such as 7 or H7Q1")
    try:
        day = datetime.strptime(day_text, "%d/%m/%Y").replace(tzinfo=UTC).date()
    except ValueError:
        day = date.min
    if not 1970 <= day.year < 2200:
        raise ValueError(f"{day_text!r:.40} is not a date, such as 31/01/2026")
    return (day, int(found[1]) - 1, False) if found[1] else (day, 4 * int(found[2]) + int(found[3]) - 5, True)


def _columns(path: Path, sheet: Sheet) -> list[int]:
    columns = []
    for name, pattern in _COLUMNS.items():
        if not (found := [c for c, header in enumerate(sheet.headers) if re.match(pattern, header, re.I)]):
            raise InputError(f"{path}: this is not an OMIE offer file, since it has no column {name!r}")
        columns.append(found[0])
    return columns


def read_offers(path: Path, area: str = "ES") -> list[Offers]:
    """`area` chooses the side of the border in periods when the Iberian market was split."""
    sheet = open_sheet(path, NO_HINTS, lambda name: any(re.match(p, name, re.I) for p in _COLUMNS.values()))
    columns = _columns(path, sheet)
    if "intradiario" in sheet.title.lower():
        raise InputError(f"{path}: these are offers of the intraday market, not of the day-ahead one")
    cells = sheet.take(columns)
    sheet.refuse_overfull(cells)

    periods: dict[tuple[str, str], tuple[date, int, bool]] = {}
    rows: dict[tuple[date, int], list[tuple[int, float, float]]] = defaultdict(list)
    for line, period, day, country, side, amount, price, state in zip(
        cells.lines, *(cells.columns[column] for column in columns), strict=True
    ):
        if country in AREAS and country != area:
            continue
        try:
            if (period, day) not in periods:
                periods[period, day] = _period(period, day)
            if (side, state) not in _KINDS:
                raise ValueError(f"an offer is C or V, and O or C, not {side!r:.20} and {state!r:.20}")
            rows[periods[period, day][:2]].append((_KINDS[side, state], _number(price), abs(_number(amount))))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    if not rows:
        raise InputError(f"{path}: it holds no offers for {area}")

    quartered = {day for day, number, is_quarter in periods.values() if is_quarter or number >= 25}
    is_power = sheet.headers[columns[4]].lower().startswith("potencia")
    offers = []
    for (day, number), own in sorted(rows.items()):
        minutes, table = 15 if day in quartered else 60, np.array(own)
        midnight = datetime.combine(day, time(), MARKET_ZONE).astimezone(UTC)
        start = midnight + timedelta(minutes=number * minutes)
        if start.astimezone(MARKET_ZONE).date() != day:
            raise InputError(f"{path}: {day} has no period {number + 1} of {minutes} minutes")
        is_in_cents = day.year <= _LAST_YEAR_IN_CENTS and table[:, 1].max() <= _CAP_IN_CENTS
        values = (table[:, 1:] * [10 if is_in_cents else 1, 1 if is_power else 60 / minutes]).round(6)
        offers.append(Offers(start, minutes, [values[table[:, 0] == kind] for kind in _KINDS.values()]))
    return offers
