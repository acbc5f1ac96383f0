"""Picks one zone's prices out of a table that may hold several zones, auctions and currencies."""

import re
from itertools import compress

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.units import currency_in
from fleetvpp.tables.cells.words import words_of
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.contents import Content, content_of
from fleetvpp.tables.formats.sheet import Cells, Sheet
from fleetvpp.tables.series.layout import time_columns
from fleetvpp.tables.series.periods import Quoted
from fleetvpp.tables.series.prices.calendar import with_times_in_rows
from fleetvpp.tables.series.prices.units import per_mwh
from fleetvpp.tables.series.prices.zones import choose_zone
from fleetvpp.tables.series.times import read_periods

_HOME_ZONES = {"deutschland", "germany", "pun"}


def read_price_table(sheet: Sheet, timezone: str | None, wanted: str | None) -> Quoted:
    """`wanted` is a bidding zone."""
    sheet = with_times_in_rows(sheet)
    times, headers = time_columns(sheet), sheet.headers
    contents = {c: content_of(sheet, c) for c in range(len(headers)) if c not in times.used}
    texts = [column for column, content in contents.items() if content == Content.OTHER]
    auctions = [c for c in contents if words_of(headers[c]) == ["sequence"]][:1]
    candidates = _price_columns(sheet, contents)
    cells = sheet.take([*times.used, *candidates, *texts, *auctions])

    zone = _keep_one_zone(sheet, cells, times.used, [c for c in texts if c not in auctions], wanted)
    column, zone = _choose_column(sheet, candidates, zone, wanted)
    if auctions:
        _keep_main_auction(cells, auctions[0], sheet.notes)

    numbers = sheet.numbers(column, cells.columns[column])
    units = [c for c in texts if v.UNIT.found_in(headers[c]) or "currency" in words_of(headers[c])]
    stated = " ".join([headers[column], *(next(filter(None, cells.columns[c]), "") for c in units)])
    return Quoted(
        read_periods(sheet, times, cells, numbers.values, timezone),
        per_mwh(sheet, stated, numbers),
        zone and zone.removeprefix("BZN|"),
        currency_in(" ".join([stated, *numbers.units])) or currency_in(sheet.title),
    )


def _keep_one_zone(
    sheet: Sheet, cells: Cells, times: list[int], texts: list[int], wanted: str | None
) -> str | None:
    """Leaves out the rows of other zones. Returns the zone of the rest, if the table names it."""
    headers = sheet.headers
    areas = (c for c in texts if v.AREA.found_in(headers[c]) and not v.TIME_ZONE.found_in(headers[c]))
    if (area := next(areas, None)) is None:
        area = _column_of_series(cells, times, texts)
    if area is not None and (zones := list(filter(None, dict.fromkeys(cells.columns[area])))):
        zone = zones[choose_zone(sheet.place, zones, wanted, sheet.notes)]
        if len(zones) > 1:
            _keep(cells, [text == zone for text in cells.columns[area]])
        return zone
    # ENTSO-E's old layout names its zone in the header of an empty column.
    named = next((name.partition("|")[2] for name in headers if name.upper().startswith("BZN|")), None)
    if named:
        choose_zone(sheet.place, [named], wanted, sheet.notes)
    return named


def _choose_column(
    sheet: Sheet, candidates: list[int], zone: str | None, wanted: str | None
) -> tuple[int, str | None]:
    """With its zone. Where the rows name none, each column is taken for one."""
    names = [re.sub(r"\s*\[.*", "", sheet.headers[column]) or sheet.headers[column] for column in candidates]
    if zone is None and len(names) > 1:
        at = choose_zone(sheet.place, names, wanted, sheet.notes)
        return candidates[at], names[at]
    if len(names) > 1:
        sheet.notes.append(f"Of {shown(names)}, the first is read (see --columns price=NAME).")
    if wanted and zone is None:
        sheet.notes.append(f"The file names no zone, so its prices are taken as those of {wanted!r}.")
    return candidates[0], zone


def _price_columns(sheet: Sheet, contents: dict[int, Content]) -> list[int]:
    """Best first."""
    if (given := sheet.given_column("price")) is not None:
        return [given]
    headers = sheet.headers
    usable = [
        c for c, content in contents.items() if content in (Content.NUMBER, Content.EMPTY) and headers[c]
    ]
    priced = [c for c in usable if v.PRICE.found_in(headers[c]) or currency_in(headers[c])]
    filled = [c for c in usable if contents[c] == Content.NUMBER]
    others = (v.TIME, v.IDENTITY, v.POWER, v.ENERGY, v.ACTIVATION)
    unnamed = [c for c in filled if not v.any_found_in(headers[c], *others)]
    unnamed = [c for c in unnamed if v.QUANTITY.found_in(headers[c])] or unnamed
    # GME's sheets name their other zones by code alone.
    found = priced + [c for c in unnamed if c not in priced and (not priced or headers[c].isupper())]
    if not found:
        raise InputError(f"{sheet.place}: no price column among {shown(headers)}; give --columns price=NAME")
    if not priced:
        sheet.notes.append(
            "No column is named as a price, so the numbers beside the times are taken as prices."
        )
    # The publisher's home zone leads, wherever its column stands.
    found.sort(key=lambda c: not _HOME_ZONES.intersection(words_of(headers[c])[:1]))
    found = [c for c in found if "intraday" not in words_of(headers[c])] or found
    return sorted(
        found, key=lambda c: (c not in filled, c not in priced, currency_in(headers[c]) not in ("EUR", None))
    )


def _column_of_series(cells: Cells, times: list[int], texts: list[int]) -> int | None:
    """Where most times come more than once, the column that tells their rows apart, whatever its name."""

    def distinct(*more: int) -> int:
        return len(set(zip(*(cells.columns[column] for column in (*times, *more)), strict=True)))

    if not texts or (alone := distinct()) > 0.7 * len(cells.lines):
        return None
    best = max(texts, key=distinct)
    # A remark that differs in every row names no series.
    is_a_name = 2 * len(set(cells.columns[best])) <= len(cells.lines)
    return best if is_a_name and distinct(best) > 1.4 * alone else None


def _keep(cells: Cells, kept: list[bool]) -> None:
    cells.lines = list(compress(cells.lines, kept))
    cells.columns = {c: list(compress(texts, kept)) for c, texts in cells.columns.items()}


def _keep_main_auction(cells: Cells, column: int, notes: list[str]) -> None:
    """ENTSO-E lists a zone's second day-ahead auction as sequence 2."""
    is_main = [not re.search(r"[2-9]\s*$", text) for text in cells.columns[column]]
    if len(set(is_main)) > 1:
        notes.append(f"{is_main.count(False):,} rows of other auctions than sequence 1 are left out.")
        _keep(cells, is_main)
