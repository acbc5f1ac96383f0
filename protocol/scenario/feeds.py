"""The scenario's [feed.NAME] tables: where a live plant gets its prices and solar forecasts."""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from fleetvpp.protocol.base import Identifier, Name, Positive, Section
from fleetvpp.protocol.scenario.adapter import TopicText
from fleetvpp.protocol.scenario.files import FileReading
from fleetvpp.protocol.scenario.gateway import LOOPBACK_HOSTS, OtherBroker
from fleetvpp.protocol.scenario.tariff import TariffConfig

SourceName = Literal[
    "file",
    "mqtt",
    "entsoe",
    "energy-charts",
    "awattar",
    "octopus",
    "energi-data-service",
    "tibber",
    "forecast-solar",
    "open-meteo",
]


class SourceTerms(NamedTuple):
    required_keys: tuple[str, ...] = ()
    optional_keys: tuple[str, ...] = ()
    least_gap_s: int = 60  # Between two requests, to stay well inside the service's limit.
    price_zones: tuple[str, ...] = ()  # Empty if only the service knows them.
    currencies: tuple[str, ...] = ()  # Empty if only its reply tells.
    is_retail: bool = False  # Its prices include VAT and the supplier's fees.


_WEB = ("url", "every_s")
_TOKEN = ("token_variable", "token_file")
_ROOF = ("latitude", "longitude", "planes")
SOURCES: dict[SourceName, SourceTerms] = {
    "file": SourceTerms(("file",), ("price_zone", "reading", "fees_are_extra")),
    "mqtt": SourceTerms(("topic",), ("price_zone", "reading", "fees_are_extra", "broker", "broker_variable")),
    "entsoe": SourceTerms(("price_zone",), (*_WEB, *_TOKEN)),
    "energy-charts": SourceTerms(("price_zone",), _WEB, currencies=("EUR",)),
    "awattar": SourceTerms(
        ("price_zone",), _WEB, least_gap_s=900, price_zones=("DE", "AT"), currencies=("EUR",)
    ),
    "octopus": SourceTerms(
        ("product", "region"), (*_WEB, "fees_are_extra"), currencies=("GBP",), is_retail=True
    ),
    "energi-data-service": SourceTerms(("price_zone",), _WEB, currencies=("EUR", "DKK")),
    "tibber": SourceTerms((), (*_WEB, *_TOKEN, "home", "fees_are_extra"), is_retail=True),
    "forecast-solar": SourceTerms(_ROOF, (*_WEB, *_TOKEN), least_gap_s=360),
    "open-meteo": SourceTerms(_ROOF, (*_WEB, *_TOKEN, "loss_percent")),
}


def _base_url(url: str) -> str:
    """No message repeats the URL, since it may hold a token by mistake."""
    if set(url) & set("@?#"):
        raise ValueError("the scenario is recorded, so it takes no login or query; see token_variable")
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if not (is_sound and url.isascii() and url.isprintable() and " " not in url):
        raise ValueError("expected https://HOST, with a port and a path if it needs them")
    return url.rstrip("/")


class SolarPlane(Section):
    """Panels that face one way."""

    peak_kw: Positive
    tilt_degrees: float = Field(ge=0, le=90, description="0 is flat.")
    azimuth_degrees: float = Field(default=0, ge=-180, le=180, description="0 is south, and -90 east.")


class FeedConfig(OtherBroker):
    source: SourceName
    sites: list[Name] = Field(min_length=1, description="The companies that it serves.")
    url: Annotated[str, AfterValidator(_base_url)] | None = Field(
        default=None, description="In place of the service's own scheme and host."
    )
    every_s: int | None = Field(default=None, ge=1, le=86_400, description="By default, as news is due.")
    token_variable: str | None = Field(default=None, pattern=r"^[A-Z_][A-Z0-9_]*$")
    token_file: str | None = None
    price_zone: Identifier | None = None
    fees_are_extra: bool = Field(default=False, description="The tariff's fees are not in a retail price.")
    file: str | None = None
    topic: TopicText | None = None
    reading: FileReading = FileReading()
    product: str | None = Field(default=None, pattern=r"^[A-Z0-9][A-Z0-9-]{0,60}$")
    region: str | None = Field(default=None, pattern=r"^[A-P]$")
    home: Identifier | None = None
    latitude: float | None = Field(default=None, ge=-90, le=90)
    longitude: float | None = Field(default=None, ge=-180, le=180)
    planes: list[SolarPlane] = Field(default=[], max_length=4)
    loss_percent: float = Field(default=14, ge=0, lt=100)

    @property
    def terms(self) -> SourceTerms:
        return SOURCES[self.source]

    @property
    def is_solar(self) -> bool:
        return bool(self.planes)

    @property
    def is_a_service(self) -> bool:
        """Whether it is asked over HTTP. A file and a topic tell of their own changes."""
        return "url" in self.terms.optional_keys

    @property
    def reaches_out(self) -> bool:
        """Whether it needs a network beyond the plant's broker."""
        return self.is_a_service or bool(self.broker or self.broker_variable)

    @property
    def is_on_loopback(self) -> bool:
        return urlsplit(self.url or "").hostname in LOOPBACK_HOSTS

    @property
    def files(self) -> dict[str, str]:
        """The user's files that it names, by their key."""
        return {key: path for key in ("file", "token_file") if (path := getattr(self, key))}

    @model_validator(mode="after")
    def _fits_its_source(self) -> Self:
        for fault in self._faults():
            raise ValueError(fault)
        return self

    def _faults(self) -> Iterator[str]:
        terms = self.terms
        # Told by value, since a run's setup.json spells out every key.
        given = [key for key, value in self if value != FeedConfig.model_fields[key].default]
        for key in given:
            if key not in ("source", "sites", *terms.required_keys, *terms.optional_keys):
                yield f"{key} has no effect with source = {self.source!r}"
        yield from (f"{self.source} needs {key}" for key in terms.required_keys if key not in given)
        for pair in (_TOKEN, ("broker", "broker_variable")):
            if set(pair) <= set(given):
                yield f"{pair[0]} and {pair[1]} exclude each other"
        has_token = self.token_variable or self.token_file
        if self.source in ("entsoe", "tibber") and not has_token:
            yield f"{self.source} needs token_variable or token_file"
        if has_token and urlsplit(self.url or "").scheme == "http" and not self.is_on_loopback:
            yield "url must begin with https, or the token would travel in the clear"
        if terms.price_zones and self.price_zone not in terms.price_zones:
            yield f"the price_zone of {self.source} is {' or '.join(terms.price_zones)}"

    def retail_faults(self, tariff: TariffConfig) -> Iterator[str]:
        """The tariff's keys that would go wrong on a price that has VAT and fees in it already."""
        if tariff.vat_percent:
            yield "vat_percent: the feed's prices include VAT; leave this out, and give all amounts with VAT"
        if tariff.has_fees and not self.fees_are_extra:
            yield (
                "fee_per_kwh: the feed's prices include the supplier's fees; leave this out, or set"
                " fees_are_extra = true on the feed if you pay it to someone else"
            )
        if tariff.export_day_ahead:
            yield "export_day_ahead: the feed has retail prices, and not the market's"
