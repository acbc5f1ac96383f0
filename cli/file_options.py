"""The options that settle how a user's file is read. Several commands share them."""

import re
from collections.abc import Sequence
from typing import Annotated

import typer

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import COLUMN_MEANINGS, UNIT_MEANINGS, DateOrder, DecimalMark, Hints

Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MEANING=NAME,...", help="Which column is which, as in arrival=Date+Time,energy=Total."
    ),
]
Units = Annotated[
    list[str] | None, typer.Option(metavar="MEANING=UNIT,...", help="As in energy=Wh,power=W,price=ct/kWh.")
]
Order = Annotated[DateOrder | None, typer.Option("--date-order", help="What 01/02/2026 means.")]
Decimal = Annotated[
    DecimalMark | None, typer.Option("--decimal", help="The decimal mark, for 1.234 or 1,234.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="Of text that is not UTF-8, as in cp1250.")
]
SheetName = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet.")]
PriceZone = Annotated[str | None, typer.Option(metavar="ZONE", help="A bidding zone of the price file.")]

# The names that a run's own sessions.csv has for these.
_ALIASES = {"energy_kwh": "energy", "max_power_kw": "power", "session_id": "session", "charger_id": "charger"}


def hints_from(
    columns: list[str] | None = None,
    units: list[str] | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Hints:
    return Hints(
        _pairs("--columns", columns, COLUMN_MEANINGS),
        _pairs("--units", units, UNIT_MEANINGS),
        date_order,
        decimal,
        encoding,
        sheet,
    )


def _pairs(option: str, texts: list[str] | None, meanings: Sequence[str]) -> dict[str, str]:
    pairs = {}
    # A column's name may hold a comma, so only one before the next meaning parts the pairs.
    for pair in (pair for text in texts or [] for pair in re.split(r",\s*(?=\w+\s*=)", text)):
        meaning, equals, value = (part.strip() for part in pair.partition("="))
        meaning = _ALIASES.get(meaning.lower(), meaning.lower())
        if not equals or meaning not in meanings:
            raise InputError(f"{option}: {pair!r} is not MEANING=NAME, with one of {', '.join(meanings)}")
        pairs[meaning] = value
    return pairs
