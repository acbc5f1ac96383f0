"""Reads the price files that are no tables: ENTSO-E's A44, GME's XML, OMIE's text and Tibber's JSON."""

import re
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError
from zoneinfo import ZoneInfo

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from fleetvpp.tables.cells.numbers import NumberStyle, read_numbers, written
from fleetvpp.tables.cells.times import Fault, read_times
from fleetvpp.tables.cells.units import currency_in, given_price_unit
from fleetvpp.tables.cells.words import squeezed
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.json_rows import is_json
from fleetvpp.tables.formats.rows import MOST_ROWS, cell_text
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.series.numbered import counted_periods, period_numbers
from fleetvpp.tables.series.periods import Periods, Quoted, lengths_between
from fleetvpp.tables.series.prices.zones import choose_zone, code_of
from fleetvpp.tables.text import MOST_DOCUMENT_BYTES, parse_json

_RESOLUTION = re.compile(r"PT([1-9]\d{0,3})([MH])")
_OMIE = re.compile(rb'^[ "]*MARGINALPDBC', re.IGNORECASE | re.MULTILINE)
_GME_KEYS = ("Data", "Mercato", "Ora", "Periodo", "Granularity")
_TIBBER_PRICES = ("total", "energy", "tax")
_TIBBER_KEYS = {*_TIBBER_PRICES, "startsAt", "currency", "level", "__typename"}


def may_be_a_document(data: bytes) -> bool:
    """In any encoding. Only the start is looked at, since a table may be very large."""
    head = data[:9999].replace(b"\0", b"")
    is_json_of_tibber = b'"startsAt"' in head and len(data) <= MOST_DOCUMENT_BYTES
    return is_json_of_tibber or bool(re.search(rb"(?i)\A[^\w<]*(\w*\s+)?<|MARGINALPDBC", head[:999]))


def read_document(
    path: Path, data: bytes, wanted: str | None, hints: Hints, notes: list[str]
) -> Quoted | None:
    """None if the UTF-8 `data` is none of these."""
    if _OMIE.search(data[:500].replace(b"\r", b"\n")):
        return _omie(path, data.decode(), wanted, notes)
    if is_json(data):
        return _tibber(path, data.decode(), wanted, hints, notes)
    if not re.match(rb"\s*<[?!\w]", data):
        return None
    if len(data) > MOST_DOCUMENT_BYTES:
        raise InputError(f"{path}: the file is larger than XML's limit of {MOST_DOCUMENT_BYTES // 10**6} MB")
    if re.match(rb"\s*<(!doctype )?html", data, re.IGNORECASE):
        raise InputError(f"{path}: this is a web page; download the data itself")
    try:
        root = ElementTree.fromstring(data.decode().lstrip())
    except DefusedXmlException:
        raise InputError(f"{path}: it declares XML entities, which are refused") from None
    except ParseError as error:
        raise InputError(f"{path}: this is not valid XML ({error})") from None
    if root.find(".//{*}price.amount") is not None:
        return _a44(path, root, wanted, notes)
    if rows := [row for row in root if row.find("{*}Data") is not None]:
        return _gme(path, rows, wanted, notes)
    reason = _text(root, ".//{*}Reason/{*}text")
    raise InputError(
        f"{path}: this XML holds no prices of ENTSO-E or GME" + (f": {reason!r:.200}" * bool(reason))
    )


def _text(element: Element, child: str) -> str:
    return (element.findtext(child) or "").strip()


def _a44(path: Path, root: Element, wanted: str | None, notes: list[str]) -> Quoted:
    every = root.findall(".//{*}TimeSeries")
    if not every:
        raise InputError(f"{path}: it has no TimeSeries")
    zone_of = [code_of(_text(series, "{*}in_Domain.mRID")) for series in every]
    zones = list(dict.fromkeys(zone_of))
    zone = zones[choose_zone(str(path), zones, wanted, notes)]
    chosen = [series for series, own in zip(every, zone_of, strict=True) if own == zone]

    def auction(series: Element) -> tuple[bool, str, bool]:
        return (
            _text(series, "{*}contract_MarketAgreement.type") not in ("", "A01"),
            _text(series, "{*}classificationSequence_AttributeInstanceComponent.position") or "1",
            _text(series, "{*}currency_Unit.name") != "EUR",
        )

    first = min(map(auction, chosen))
    if others := sum(auction(series) != first for series in chosen):
        notes.append(f"{others} series of other auctions or currencies than the main one are left out.")
    chosen = [series for series in chosen if auction(series) == first]
    points: list[tuple[int, int, float]] = []
    for number, series in enumerate(chosen, 1):
        try:
            for point in _points(series):
                points.append(point)
                if len(points) > MOST_ROWS:
                    raise ValueError(f"there are more periods than the limit of {MOST_ROWS:,}")
        except ValueError as error:
            raise InputError(f"{path}, TimeSeries {number}: {error}") from None
    table = np.array(points, np.float64).reshape(-1, 3)
    start_s, length_s = table[:, 0].astype(np.int64), table[:, 1].astype(np.int64)
    sieve = Sieve(range(1, len(points) + 1), "point")
    # Until the day-ahead market had quarter-hours, those beside its hours came from a smaller auction.
    sieve.skip(
        (length_s < 3600) & np.isin(start_s // 3600 * 3600, start_s[length_s == 3600]),
        "the hour also has a price of its own",
    )
    currency = _text(chosen[0], "{*}currency_Unit.name") or None
    return Quoted(Periods(start_s, length_s, sieve, None), table[:, 2], zone or None, currency)


def _points(series: Element) -> Iterator[tuple[int, int, float]]:
    unit = _text(series, "{*}price_Measure_Unit.name").upper() or "MWH"
    if unit not in ("MWH", "KWH"):
        raise ValueError(f"the unit {unit!r:.40} is not MWH")
    # Curve type A03 leaves out a point whose price repeats the one before.
    repeats = _text(series, "{*}curveType").upper() == "A03"
    for period in series.findall("{*}Period"):
        texts = [_text(period, f"{{*}}timeInterval/{{*}}{key}") for key in ("start", "end")]
        interval = read_times([texts], None, [])[0]
        for text, fault in zip(texts, interval.faults.tolist(), strict=True):
            if fault:
                raise ValueError(f"timeInterval: {Fault(fault).describe(text)}")
        if not (resolution := _RESOLUTION.fullmatch(text := _text(period, "{*}resolution"))):
            raise ValueError(f"the resolution {text!r:.40} is not one like PT15M")
        step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
        first_s, end_s = interval.utc_s(ZoneInfo("UTC")).tolist()
        starts = range(first_s, end_s, step_s)
        prices = {}
        for point in period.findall("{*}Point"):
            position, price = _text(point, "{*}position"), written(_text(point, "{*}price.amount"))
            if not (position.isdecimal() and 1 <= int(position) <= len(starts)):
                raise ValueError(f"the position {position!r:.40} is not between 1 and {len(starts)}")
            prices[int(position)] = price.value * (1000 if unit == "KWH" else 1) if price else np.nan
        value = np.nan
        for number, start_s in enumerate(starts, 1):
            value = prices.get(number, value if repeats else np.nan)
            yield start_s, step_s, value


def _gme(path: Path, rows: list[Element], wanted: str | None, notes: list[str]) -> Quoted:
    zones = [name for child in rows[0] if (name := child.tag.rpartition("}")[2]) not in _GME_KEYS]
    if not zones or not rows[0].tag.rpartition("}")[2].startswith("Prezzi"):
        raise InputError(f"{path}: this XML holds no prices of ENTSO-E or GME")
    zones.sort(key=lambda name: name != "PUN")
    zone = zones[choose_zone(str(path), zones, wanted, notes)]
    dates = [_text(row, "{*}Data") for row in rows]
    numbers = [_text(row, "{*}Periodo") or _text(row, "{*}Ora") for row in rows]
    periods = _numbered(dates, numbers, "Europe/Rome", Sieve(range(1, len(rows) + 1), "record"), notes)
    prices = read_numbers([_text(row, f"{{*}}{zone}") for row in rows], NumberStyle(",", given="comma"))
    return Quoted(periods, prices.values, zone, "EUR")


def _omie(path: Path, text: str, wanted: str | None, notes: list[str]) -> Quoted:
    rows = {
        number: [cell.strip(' "') for cell in re.split("[;\t]" if re.search("[;\t]", line) else ",", line)]
        + [""] * 5
        for number, line in enumerate(text.splitlines(), 1)
        if re.match(r'[ "]*\d', line)
    }
    zones = ("ES", "PT")
    zone = zones[choose_zone(str(path), zones, wanted, notes)]
    dates, numbers = ["-".join(row[:3]) for row in rows.values()], [row[3] for row in rows.values()]
    periods = _numbered(dates, numbers, "Europe/Madrid", Sieve(rows), notes)
    prices = [written(row[5 if zone == "ES" else 4]) for row in rows.values()]
    return Quoted(periods, np.array([price.value if price else np.nan for price in prices]), zone, "EUR")


def _tibber(path: Path, text: str, wanted: str | None, hints: Hints, notes: list[str]) -> Quoted | None:
    try:
        found = list(_tibber_prices(parse_json(path, text, refuse_repeats=False)))
    except (InputError, RecursionError):
        return None  # It may be JSON Lines.
    names = [name for name in _TIBBER_PRICES if any(name in record for record in found)]
    # Others use these keys too, with other units and with a list for each zone.
    is_cut_out = len(names) > 1 and len({cell_text(record["startsAt"]) for record in found}) >= len(found) - 1
    if not (is_cut_out or (names and '"priceInfo"' in text)):
        return None
    if (given := hints.columns.get("price", "")) and squeezed(given) not in names:
        raise InputError(f"{path}: --columns price: {given!r} is not one of {shown(names)}")
    name = squeezed(given) or (wanted if wanted in names else names[0])
    notes.append(
        f"These are Tibber's prices, and {name!r} is read. 'total' has the taxes and 'energy' has not;"
        " --columns price=NAME chooses."
    )
    # The current price is also among today's, and homes may share theirs.
    rows = list(
        dict.fromkeys((cell_text(record["startsAt"]), cell_text(record.get(name))) for record in found)
    )
    texts, sieve = [start for start, _ in rows], Sieve(range(1, len(rows) + 1), "record")
    starts = read_times([texts], "ymd", [])[0]
    if starts.naive.any():
        return None  # Tibber always gives the offset.
    sieve.skip_unread(starts, texts, "time")
    start_s = starts.utc_s(UTC)
    periods = Periods(start_s, lengths_between(start_s, sieve.kept, notes), sieve, None)
    prices = read_numbers([price for _, price in rows], NumberStyle(given="point")).values.clip(-1e30, 1e30)
    currency = currency_in(" ".join(cell_text(record.get("currency")) for record in found[:10]))
    return Quoted(periods, np.round(prices * (given_price_unit(hints) or 1000), 9), name, currency)


def _tibber_prices(value: Any) -> Iterator[dict[str, Any]]:
    """Wherever the query put them."""
    if isinstance(value, dict) and "startsAt" in value:
        if value.keys() <= _TIBBER_KEYS:
            yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tibber_prices(item)


def _numbered(dates: list[str], numbers: list[str], timezone: str, sieve: Sieve, notes: list[str]) -> Periods:
    days = read_times([dates], "dmy", [])[0]
    days.allow_bare_dates()
    sieve.skip_unread(days, dates, "date")
    counted = period_numbers(read_numbers(numbers, NumberStyle(",")).values, 1, 100, sieve)
    notes.append(f"Periods are counted from 1 through the day in {timezone}.")
    return Periods(*counted_periods(days, counted, ZoneInfo(timezone), sieve), sieve, timezone)
