"""Services with day-ahead market prices: ENTSO-E, Energy-Charts, aWATTar and Energi Data Service."""

import json
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, NaiveDatetime

from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.web import MOST_PAGES, FeedError, Web
from fleetvpp.protocol.base import Model, Time
from fleetvpp.protocol.messages.feeds import FeedReply
from fleetvpp.protocol.quarters import QUARTER, SECOND
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS
from fleetvpp.tables.prices import read_price_document
from fleetvpp.tables.series.periods import lengths_between
from fleetvpp.tables.series.prices.zones import eic_of

ENTSOE_PAGE = 100  # Documents, each of which is one TimeSeries.
_ENTSOE_REASON = re.compile(rb"Acknowledgement_MarketDocument.*?<text>([^<]*)", re.DOTALL)


def periods_from(
    prices: Mapping[datetime, float | None],
) -> Iterator[tuple[datetime, datetime, float | None]]:
    """Gives an end to prices that state only their start, whatever their step, and leaves gaps open."""
    start_s = np.array([start.timestamp() for start in prices], np.int64)
    lengths_s = lengths_between(start_s, np.ones(len(prices), np.bool_), []).tolist()
    for (start, price), length_s in zip(prices.items(), lengths_s, strict=True):
        yield start, start + timedelta(seconds=length_s), price


def entsoe(web: Web, question: Question) -> FeedReply:
    zone = eic_of(question.config.price_zone or "") or ""
    query = {
        "securityToken": web.token or "",
        "documentType": "A44",
        "in_Domain": zone,
        "out_Domain": zone,
        "contract_MarketAgreement.type": "A01",
        "periodStart": f"{question.since:%Y%m%d%H}00",
        "periodEnd": f"{question.until:%Y%m%d%H}00",
    }
    pages: list[bytes] = []
    for page in range(MOST_PAGES):
        reply = web.get("/api", {**query, "offset": page * ENTSOE_PAGE})
        reason = _ENTSOE_REASON.search(reply.body[:10_000])
        if reason and b"no matching data" in reason[1].lower():  # It comes under any status.
            break
        if reason and reply.status in (HTTPStatus.OK, HTTPStatus.BAD_REQUEST):
            raise FeedError(f"the service says {reason[1].decode(errors='replace')!r:.200}", reply.retry_at)
        reply.check()
        pages.append(reply.body)
        if reply.body.count(b"</TimeSeries>") < ENTSOE_PAGE:
            break
    else:
        raise FeedError(f"the reply has more than {MOST_PAGES} pages")
    if not pages:
        return FeedReply()
    # The pages are read as one, since a page alone may have only a day's second auction.
    documents = b"".join(re.sub(rb"\A[^<]*<\?xml[^>]*>", b"", page) for page in pages)
    try:
        prices = read_price_document(Path("the reply"), b"<pages>%b</pages>" % documents, zone, NO_HINTS)
    except InputError as error:
        raise FeedError(str(error)) from None
    return FeedReply(values=question.values_of(prices) if prices else [])


class _EnergyCharts(Model):
    unix_seconds: list[Time]
    price: list[float | None]
    unit: str


def _check_per_mwh(question: Question, unit: str) -> None:
    currency, _, energy = unit.replace(" ", "").partition("/")
    if energy.lower() not in ("mwh", "megawatt_hour"):
        raise FeedError(f"the reply's unit {unit!r:.40} is not a price per MWh")
    question.check_currency(currency)


def energy_charts(web: Web, question: Question) -> FeedReply:
    # Its days are the zone's own, which in Europe begin up to three hours before those of UTC.
    days = {"start": f"{question.since:%Y-%m-%d}", "end": f"{question.until:%Y-%m-%d}"}
    reply = web.get("/price", {"bzn": question.config.price_zone or "", **days})
    if reply.status == HTTPStatus.NOT_FOUND:
        return FeedReply()
    chart = reply.parse(_EnergyCharts)
    _check_per_mwh(question, chart.unit)
    if len(chart.price) != len(chart.unix_seconds):
        raise FeedError("the reply has not as many prices as times")
    prices = dict(zip(chart.unix_seconds, chart.price, strict=True))
    return FeedReply(values=question.values(periods_from(prices)))


class _AwattarPrice(Model):
    start_timestamp: Time  # pydantic takes a number this large for milliseconds.
    end_timestamp: Time
    marketprice: float | None
    unit: str


class _Awattar(Model):
    data: list[_AwattarPrice]


def awattar(web: Web, question: Question) -> FeedReply:
    span = {"start": int(question.since.timestamp()) * 1000, "end": int(question.until.timestamp()) * 1000}
    rows = web.get("/v1/marketdata", span).parse(_Awattar).data
    for unit in {row.unit for row in rows}:
        _check_per_mwh(question, unit)
    periods = ((row.start_timestamp, row.end_timestamp, row.marketprice) for row in rows)
    return FeedReply(values=question.values(periods))


class _DanishPrice(Model):
    start_utc: NaiveDatetime = Field(alias="TimeUTC")
    eur: float | None = Field(alias="DayAheadPriceEUR")
    dkk: float | None = Field(alias="DayAheadPriceDKK")


class _EnergiData(Model):
    total: int
    records: list[_DanishPrice]


def energi_data_service(web: Web, question: Question) -> FeedReply:
    """It allows one request a minute, so what a reply leaves out is asked for at the next turn."""
    denmark = ZoneInfo("Europe/Copenhagen")
    query = {
        "start": f"{question.since.astimezone(denmark):%Y-%m-%dT%H:%M}",
        "end": f"{question.until.astimezone(denmark):%Y-%m-%dT%H:%M}",
        "filter": json.dumps({"PriceArea": [question.config.price_zone]}, separators=(",", ":")),
        "sort": "TimeUTC asc",
        "limit": "0",
    }
    page = web.get("/dataset/DayAheadPrices", query).parse(_EnergiData)
    prices = {
        row.start_utc.replace(tzinfo=UTC): row.dkk if question.currency == "DKK" else row.eur
        for row in page.records
    }
    values = question.values((start, start + QUARTER, price) for start, price in prices.items())
    more_from = max(prices) + QUARTER if prices and len(page.records) < page.total else None
    if more_from and more_from < question.since + SECOND:
        raise FeedError("the service cuts its reply off before the time asked for")
    return FeedReply(values=values, more_from=more_from)
