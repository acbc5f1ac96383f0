"""The three kinds of source: a service is asked, a file is watched, and a topic is followed."""

import asyncio
import logging
import secrets
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.gateways.feeds import retail, solar, wholesale
from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.web import MOST_REPLY_BYTES, FeedError, Web, read_token
from fleetvpp.protocol.messages.feeds import FeedReply
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.feeds import SourceName
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.prices import parse_prices
from fleetvpp.tables.series.prices.zones import eic_of
from fleetvpp.tables.text import read_bytes

log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.5
RECONNECT_S = 1.0
RETAINED_WAIT_S = 3.0
TIBBER_WITH_TAXES = "total"  # What the reader names as the zone of a saved reply of Tibber's.

Reader = Callable[[Question], FeedReply]

SERVICES: dict[SourceName, tuple[str, Callable[[Web, Question], FeedReply]]] = {
    "entsoe": ("https://web-api.tp.entsoe.eu", wholesale.entsoe),
    "energy-charts": ("https://api.energy-charts.info", wholesale.energy_charts),
    "awattar": ("https://api.awattar.{zone}", wholesale.awattar),
    "energi-data-service": ("https://api.energidataservice.dk", wholesale.energi_data_service),
    "octopus": ("https://api.octopus.energy", retail.octopus),
    "tibber": ("https://api.tibber.com", retail.tibber),
    "forecast-solar": ("https://api.forecast.solar", solar.forecast_solar),
    "open-meteo": ("https://{customer}api.open-meteo.com", solar.open_meteo),
}


class Service:
    def __init__(self, name: str, scenario: Scenario) -> None:
        config = scenario.feed[name]
        zone = config.price_zone or ""
        if config.source == "entsoe" and not eic_of(zone):
            raise InputError(f"feed.{name}.price_zone: {zone!r} is not known; give its 16-sign EIC code")
        token = read_token(name, config)
        url, self._read = SERVICES[config.source]
        self._web = Web(config, url.format(zone=zone.lower(), customer="customer-" if token else ""), token)

    def read(self, question: Question) -> FeedReply:
        return self._read(self._web, question)

    async def watch(self, on_change: Callable[[Reader], None]) -> None:
        """A service tells of nothing by itself."""


class _PriceText:
    """Prices in any form that `fleetvpp inspect` reads."""

    def __init__(self, name: str, scenario: Scenario) -> None:
        self._name = name
        self._config = scenario.feed[name]
        self._timezone = scenario.timezone
        self._tariffs = {site: t for site in self._config.sites if (t := scenario.sbvpp[site].tariff)}
        self._warnings: list[str] = []

    def _parse(self, place: Path, data: bytes, question: Question) -> FeedReply:
        hints = Hints(**dict(self._config.reading))
        prices = parse_prices(place, data, self._timezone, self._config.price_zone, hints)
        for warning in prices.warnings:
            if warning not in self._warnings:
                log.warning("%s: %s: %s", self._name, place, warning)
        self._warnings = prices.warnings
        for site, tariff in self._tariffs.items() if prices.zone == TIBBER_WITH_TAXES else ():
            for fault in self._config.retail_faults(tariff):
                raise FeedError(f"sbvpp.{site}.tariff.{fault}")
        return FeedReply(values=question.values_of(prices))


class WatchedFile(_PriceText):
    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, scenario)
        self._path = Path(self._config.file or "")

    def read(self, question: Question) -> FeedReply:
        return self._parse(self._path, read_bytes(self._path, MOST_REPLY_BYTES), question)

    async def watch(self, on_change: Callable[[Reader], None]) -> None:
        """Tells of a change once the file has rested, so that a half-written price is not taken."""
        told = seen = self._stamp()
        on_change(self.read)
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            stamp = self._stamp()
            if stamp == seen != told:
                told = stamp
                on_change(self.read)
            seen = stamp

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_ctime_ns, status.st_size


class FollowedTopic(_PriceText):
    def __init__(self, name: str, scenario: Scenario, broker: BrokerAddress) -> None:
        super().__init__(name, scenario)
        self._broker = broker
        self._topic = self._config.topic or ""
        self._payload = b""
        self._fault: str | None = None
        self._has_heard = threading.Event()

    def read(self, question: Question) -> FeedReply:
        self._has_heard.wait(RETAINED_WAIT_S)  # Lest every start report a lack of prices.
        if self._fault:
            raise FeedError(self._fault)
        return self._read_payload(self._payload, question)

    def _read_payload(self, payload: bytes, question: Question) -> FeedReply:
        if len(payload) > MOST_REPLY_BYTES:
            raise FeedError(f"the message is larger than the limit of {MOST_REPLY_BYTES // 10**6} MB")
        return self._parse(Path(self._topic), payload, question) if payload else FeedReply()

    async def watch(self, on_change: Callable[[Reader], None]) -> None:
        def take(_topic: str, payload: bytes, _is_retained: bool) -> None:
            self._payload = payload
            self._has_heard.set()
            on_change(partial(self._read_payload, payload))

        while True:
            connection = Connection(self._broker, f"fleetvpp-{secrets.token_hex(6)}", take)
            try:
                async with connection.opened():
                    await connection.subscribe(self._topic)
                    if self._fault:
                        self._fault = None
                        on_change(self.read)
                    await connection.stay()
            except OSError as error:
                if self._fault is None:
                    self._fault = f"the broker at {self._broker} cannot be used: {error.strerror or error}"
                    self._has_heard.set()
                    on_change(self.read)
            await asyncio.sleep(RECONNECT_S)
