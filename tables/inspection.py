"""Tells what kind of file a user has, and reads it as the commands would."""

from pathlib import Path
from typing import Literal

from fleetvpp.tables.activations import Activations, activations_of, names_an_activation_column
from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.units import currency_in
from fleetvpp.tables.formats.contents import units_in_columns
from fleetvpp.tables.formats.sheet import Sheet, sheet_from
from fleetvpp.tables.hints import SESSION_MEANINGS, Hints
from fleetvpp.tables.prices import Prices, names_a_price_column, prices_of, read_price_document
from fleetvpp.tables.series.prices.calendar import has_periods_in_columns
from fleetvpp.tables.session_log import SessionColumns, sessions_of, without_collecting
from fleetvpp.tables.sessions.layout import looks_like_a_log
from fleetvpp.tables.sessions.merits import names_a_session_column
from fleetvpp.tables.text import read_bytes

Kind = Literal["sessions", "prices", "activations"]

_KNOWN = {
    "sessions": names_a_session_column,
    "prices": names_a_price_column,
    "activations": names_an_activation_column,
}
# Looking at a file should not need its zone, so this stands in, with a warning.
_FALLBACK_ZONE = "UTC"


def read_any(
    path: Path, kind: Kind | None, timezone: str | None, price_zone: str | None, hints: Hints
) -> SessionColumns | Prices | Activations:
    data = read_bytes(path)
    if kind in (None, "prices") and (prices := read_price_document(path, data, price_zone, hints)):
        return prices
    known = [_KNOWN[kind]] if kind else _KNOWN.values()
    with without_collecting():
        sheet = sheet_from(path, data, hints, lambda name: any(test(name) for test in known))
        del data
        sheet.fallback_zone = _FALLBACK_ZONE
        match kind or _kind_of(sheet):
            case "prices":
                return prices_of(sheet, timezone, price_zone)
            case "activations":
                return activations_of(sheet, timezone)
            case _:
                return sessions_of(sheet, timezone)


def _kind_of(sheet: Sheet) -> Kind:
    given, names = set(sheet.hints.columns), [name for name in sheet.headers if name]
    if "price" in given:
        return "prices"
    if given & {"activation", "up", "down"}:
        return "activations"
    if given.intersection(SESSION_MEANINGS):
        return "sessions"
    if has_periods_in_columns(sheet):
        return "prices"
    priced = [name for name in names + units_in_columns(sheet) if v.PRICE.found_in(name) or currency_in(name)]
    others = [name for name in names if name not in priced]
    has_directions = all(any(map(words.found_in, others)) for words in (v.UP, v.DOWN))
    if has_directions or any(map(v.ACTIVATION.found_in, others)):
        return "sessions" if looks_like_a_log(sheet, surely=True) else "activations"
    if looks_like_a_log(sheet, surely=bool(priced)):
        return "sessions"
    has_series = any(words.found_in(name) for words in (v.QUANTITY, v.AREA) for name in names)
    return "prices" if priced or len(names) <= 3 or has_series else "sessions"
