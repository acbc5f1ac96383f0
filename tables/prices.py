"""Reads market prices from the files that exchanges and system operators publish."""

import math
import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import compress
from pathlib import Path

import numpy as np

from fleetvpp.tables import vocabulary as v
from fleetvpp.tables.contents import Content, content_of, named_column, shown
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.price_documents import Quoted, read_document
from fleetvpp.tables.price_units import per_mwh
from fleetvpp.tables.price_zones import choose_zone
from fleetvpp.tables.series import in_order, means_over
from fleetvpp.tables.series_shapes import with_times_in_rows
from fleetvpp.tables.series_table import read_periods, time_columns
from fleetvpp.tables.sheet import Cells, Sheet, sheet_from
from fleetvpp.tables.skips import Skipped
from fleetvpp.tables.text import plain_utf8, read_bytes
from fleetvpp.tables.times import as_datetimes, as_timedeltas
from fleetvpp.tables.units import currency_in, price_unit_in
from fleetvpp.tables.words import words_of
from fleetvpp.tables.workbook import is_workbook

_HOME_ZONES = {"deutschland", "germany", "pun"}


@dataclass(frozen=True)
class Prices:
    starts: list[datetime]  # In UTC and in order. Periods never overlap, but there may be gaps.
    lengths: list[timedelta]
    prices_per_mwh: list[float]
    warnings: list[str]
    zone: str | None = None  # The bidding zone, or the price's column.
    currency: str | None = None
    timezone: str | None = None  # That of the file's clock, if its times have no offset.
    skipped: list[Skipped] = field(default_factory=list)

    @property
    def mean_price_per_mwh(self) -> float:
        """Weighted by time."""
        return float(np.average(self.prices_per_mwh, weights=[n.total_seconds() for n in self.lengths]))

    def means(self, start: datetime, step: timedelta, count: int) -> list[float | None]:
        """The mean price in each of `count` steps; None where any of a step has no price."""
        step_s = int(step.total_seconds())
        from_s = int(start.timestamp()) + step_s * np.arange(count)
        means = means_over(self.starts, self.lengths, self.prices_per_mwh, from_s, step_s)
        return [None if math.isnan(mean) else mean for mean in means.tolist()]


def read_prices(
    path: Path, timezone: str | None = None, zone: str | None = None, hints: Hints = NO_HINTS
) -> Prices:
    """`timezone` is for times whose zone the file leaves open; `zone` is a bidding zone."""
    source = open_prices(path, read_bytes(path), zone, hints)
    return source if isinstance(source, Prices) else prices_of(source, timezone, zone)


def names_a_price_column(name: str) -> bool:
    return v.PRICE.found_in(name) or v.TIME.found_in(name) or bool(price_unit_in(name) and currency_in(name))


def read_price_document(path: Path, data: bytes, zone: str | None, hints: Hints) -> Prices | None:
    """None if the file is a table."""
    # Only the start is decoded to tell, since a table may be very large.
    if is_workbook(path, data) or not re.search(
        rb"(?i)\A[^\w<]*(\w*\s+)?<|MARGINALPDBC", data[:999].replace(b"\0", b"")
    ):
        return None
    notes: list[str] = []
    quoted = read_document(path, plain_utf8(path, data, hints.encoding, notes), zone, notes)
    return _in_order(str(path), quoted, notes) if quoted else None


def open_prices(path: Path, data: bytes, zone: str | None, hints: Hints) -> Prices | Sheet:
    return read_price_document(path, data, zone, hints) or sheet_from(path, data, hints, names_a_price_column)


def _in_order(place: str, quoted: Quoted, notes: list[str]) -> Prices:
    start_s, length_s, prices = in_order(place, quoted.periods, quoted.prices_per_mwh, "price", notes)
    return Prices(
        as_datetimes(start_s),
        as_timedeltas(length_s),
        prices.tolist(),
        notes,
        quoted.zone,
        quoted.currency,
        quoted.periods.timezone,
        quoted.periods.sieve.skipped,
    )


def prices_of(sheet: Sheet, timezone: str | None, wanted: str | None) -> Prices:
    sheet = with_times_in_rows(sheet)
    times, headers = time_columns(sheet), sheet.headers
    contents = {c: content_of(sheet, c, False) for c in range(len(headers)) if c not in times.used}
    texts = [column for column, content in contents.items() if content == Content.OTHER]
    area = next((c for c in texts if v.AREA.found_in(headers[c]) and not v.ZONE.found_in(headers[c])), None)
    auction = next((c for c in contents if words_of(headers[c]) == ["sequence"]), None)
    units = [c for c in texts if v.UNIT.found_in(headers[c]) or "currency" in words_of(headers[c])]
    candidates = _price_columns(sheet, contents)
    cells = sheet.take([*times.used, *candidates, *texts, *([] if auction is None else [auction])])
    if area is None:
        area = _column_of_series(cells, times.used, [c for c in texts if c != auction])

    # ENTSO-E's old layout names its zone in the header of an empty column.
    zone = next((name.partition("|")[2] for name in headers if name.upper().startswith("BZN|")), None)
    if area is not None and (zones := list(filter(None, dict.fromkeys(cells.columns[area])))):
        zone = zones[choose_zone(sheet.place, zones, wanted, sheet.notes)]
        if len(zones) > 1:
            _keep(cells, area, zone)
    elif zone:
        choose_zone(sheet.place, [zone], wanted, sheet.notes)
    names = [re.sub(r"\s*\[.*", "", headers[column]) or headers[column] for column in candidates]
    if zone is None and len(names) > 1:
        column = candidates[at := choose_zone(sheet.place, names, wanted, sheet.notes)]
        zone = names[at]
    else:
        column = candidates[0]
        if len(names) > 1:
            sheet.notes.append(f"Of {shown(names)}, the first is read (see --columns price=NAME).")
        if wanted and zone is None:
            sheet.notes.append(f"The file names no zone, so its prices are taken as those of {wanted!r}.")
    if auction is not None:
        _keep_main_auction(cells, auction, sheet.notes)

    numbers = sheet.numbers(column, cells.columns[column])
    stated = " ".join([headers[column], *(next(filter(None, cells.columns[c]), "") for c in units)])
    currency = currency_in(" ".join([stated, *numbers.units])) or currency_in(sheet.title)
    quoted = Quoted(
        read_periods(sheet, times, cells, timezone),
        per_mwh(sheet, stated, numbers),
        zone and zone.removeprefix("BZN|"),
        currency,
    )
    return _in_order(sheet.place, quoted, sheet.notes)


def _price_columns(sheet: Sheet, contents: dict[int, Content]) -> list[int]:
    """Best first."""
    if (given := named_column(sheet, "price")) is not None:
        return [given]
    headers = sheet.headers
    usable = [
        c for c, content in contents.items() if content in (Content.NUMBER, Content.EMPTY) and headers[c]
    ]
    priced = [c for c in usable if v.PRICE.found_in(headers[c]) or currency_in(headers[c])]
    filled = [c for c in usable if contents[c] == Content.NUMBER]
    unnamed = [c for c in filled if not any(w.found_in(headers[c]) for w in (v.TIME, v.IDENTITY, v.POWER))]
    unnamed = [
        c for c in unnamed if not v.ENERGY.found_in(headers[c]) and not v.ACTIVATION.found_in(headers[c])
    ]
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


def _keep(cells: Cells, column: int, text: str) -> None:
    kept = [own == text for own in cells.columns[column]]
    cells.lines = list(compress(cells.lines, kept))
    cells.columns = {c: list(compress(texts, kept)) for c, texts in cells.columns.items()}


def _keep_main_auction(cells: Cells, column: int, notes: list[str]) -> None:
    """ENTSO-E lists a zone's second day-ahead auction as sequence 2."""
    is_main = ["" if re.search(r"[2-9]\s*$", text) else "main" for text in cells.columns[column]]
    if len(set(is_main)) > 1:
        notes.append(f"{is_main.count(''):,} rows of other auctions than sequence 1 are left out.")
        cells.columns[column] = is_main
        _keep(cells, column, "main")
