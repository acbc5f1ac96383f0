"""Reads market prices from the files that exchanges and system operators publish."""

import math
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.times import as_datetimes, as_timedeltas
from fleetvpp.tables.cells.units import currency_in, price_unit_in
from fleetvpp.tables.formats.sheet import Sheet, sheet_from
from fleetvpp.tables.formats.skips import Skipped
from fleetvpp.tables.formats.workbook_rows import is_workbook
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.series.periods import Quoted, in_order, means_over
from fleetvpp.tables.series.prices.documents import may_be_a_document, read_document
from fleetvpp.tables.series.prices.table import read_price_table
from fleetvpp.tables.text import plain_utf8, read_bytes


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
    return parse_prices(path, read_bytes(path), timezone, zone, hints)


def parse_prices(path: Path, data: bytes, timezone: str | None, zone: str | None, hints: Hints) -> Prices:
    """`path` only names the data in messages."""
    if prices := read_price_document(path, data, zone, hints):
        return prices
    sheet = sheet_from(path, data, hints, names_a_price_column)
    del data  # A long table's bytes go as soon as its rows are read.
    return prices_of(sheet, timezone, zone)


def names_a_price_column(name: str) -> bool:
    return v.any_found_in(name, v.PRICE, v.TIME) or bool(price_unit_in(name) and currency_in(name))


def read_price_document(path: Path, data: bytes, price_zone: str | None, hints: Hints) -> Prices | None:
    """None if the file is a table."""
    if is_workbook(path, data) or not may_be_a_document(data):
        return None
    notes: list[str] = []
    quoted = read_document(path, plain_utf8(path, data, hints.encoding, notes), price_zone, hints, notes)
    return _prices(str(path), quoted, notes) if quoted else None


def _prices(place: str, quoted: Quoted, notes: list[str]) -> Prices:
    start_s, length_s, prices = in_order(place, quoted.periods, quoted.prices_per_mwh, "price", notes)
    return Prices(
        as_datetimes(start_s),
        as_timedeltas(length_s),
        prices.tolist(),
        notes,
        quoted.price_zone,
        quoted.currency,
        quoted.periods.timezone,
        quoted.periods.sieve.skipped,
    )


def prices_of(sheet: Sheet, timezone: str | None, price_zone: str | None) -> Prices:
    return _prices(sheet.place, read_price_table(sheet, timezone, price_zone), sheet.notes)
