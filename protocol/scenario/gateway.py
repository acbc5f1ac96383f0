"""The scenario's [gateway.NAME] tables: real chargers, their sites, and how they are reached."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Positive, Section
from fleetvpp.protocol.scenario.adapter import BUILT_IN_ADAPTERS, Adapter, Quantity, TopicText

OCPP = "ocpp"
NO_LIMIT = 1e9  # In amps or kW. Finite, so that sums and differences stay numbers.
LOOPBACK_HOSTS = ("127.0.0.1", "::1", "localhost")
_OCPP_KEYS = ("leases", "profile_kind", "stack_level", "skipped_settings", "start_tag", "proxied")

ChargerId = Annotated[str, Field(min_length=1, max_length=100)]


def _without_password(url: str) -> str:
    if "@" in url:
        raise ValueError("the scenario is recorded, so put a URL with credentials in broker_variable instead")
    return url


def _websocket_url(url: str) -> str:
    if "@" in url:
        raise ValueError("the scenario is recorded, so put the passwords in back_end_passwords_file instead")
    parts = urlsplit(url)
    if parts.scheme not in ("ws", "wss") or not parts.hostname or parts.port == 0 or set(url) & set("?# "):
        raise ValueError("expected ws://HOST:PORT/PATH or wss://, without the charger's identity")
    return url


class OtherBroker(Section):
    """By default a device is on the plant's own broker."""

    broker: Annotated[str, AfterValidator(_without_password)] | None = None
    broker_variable: str | None = Field(default=None, description="An environment variable with the URL.")


class ChargerConfig(OtherBroker):
    max_current_a: int = Field(ge=1, le=5000, description="For each phase, on the grid's side.")
    min_current_a: int = Field(default=6, ge=1, le=5000)
    default_current_a: int | None = Field(default=None, ge=0, description="In force when a lease runs out.")
    phases: Literal[1, 2, 3] = 3
    first_phase: Literal[1, 2, 3] = Field(default=1, description="The site's phase that feeds its first.")
    adapter: Name = OCPP
    device: TopicText | None = Field(default=None, description="Its OCPP identity, or its id in topics.")
    connector: int = Field(default=1, ge=1, le=100)
    unit: Literal["A", "W"] | None = Field(
        default=None, description="Of OCPP limits; by default it is asked."
    )
    keeps_profiles: bool = Field(default=True, description="If not, its full current is held while silent.")
    root: TopicText | None = None
    supply: Name | None = Field(default=None, description="One of the site's `supplies`, which it shares.")
    settle_s: NonNegative | None = Field(default=None, description="By default the gateway's.")
    has_meter: bool = Field(default=True, description="If not, its word is taken that a limit is in force.")
    leases: bool = Field(default=True, description="If not, it is steered by its default alone.")
    profile_kind: Literal["Absolute", "Relative"] | None = None
    stack_level: int | None = Field(default=None, ge=0, le=1000)
    skipped_settings: list[Identifier] = Field(default=[], description="Neither read nor changed.")
    start_tag: str | None = Field(
        default=None, min_length=1, max_length=20, description="A plug-in starts a transaction for this card."
    )
    proxied: bool = Field(default=True, description="If not, the back end hears nothing of it.")
    trace: bool = Field(default=False, description="Whether its frames are written to the run's folder.")

    @model_validator(mode="after")
    def _currents_are_in_order(self) -> Self:
        if self.min_current_a > self.max_current_a:
            raise ValueError("min_current_a cannot exceed max_current_a")
        if self.default_current_a and not self.min_current_a <= self.default_current_a <= self.max_current_a:
            raise ValueError("default_current_a must be 0, or between min_current_a and max_current_a")
        pinned = (key for key in _OCPP_KEYS if getattr(self, key) != type(self).model_fields[key].default)
        if self.adapter != OCPP and (key := next(pinned, None)):
            raise ValueError(f"{key} is only for OCPP chargers")
        return self


class Supply(Section):
    """A cable or a cabinet that several connectors share."""

    limit_a: Positive | None = Field(default=None, description="For each phase.")
    limit_kw: Positive | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.limit_a is None and self.limit_kw is None:
            raise ValueError("give limit_a or limit_kw")
        return self

    @property
    def capacity(self) -> tuple[float, ...]:
        return self.limit_kw or NO_LIMIT, *[self.limit_a or NO_LIMIT] * 3


class SiteMeter(Quantity, OtherBroker):
    """The site's power, in watts: positive while it imports, negative while it exports."""

    topic: TopicText
    includes_chargers: bool = True
    stale_s: Positive = 60

    @property
    def stale_after(self) -> timedelta:
        return timedelta(seconds=self.stale_s)


class SiteConfig(Section):
    chargers: dict[ChargerId, ChargerConfig] = Field(min_length=1)
    limit_a: Positive | None = Field(default=None, description="The fuse of each phase.")
    voltage_v: float = Field(default=230, ge=100, le=1000)
    default_share: float = Field(default=0.5, ge=0, le=1, description="Of the limit, for all the defaults.")
    meter: SiteMeter | None = None
    supplies: dict[Name, Supply] = {}

    def power_kw(self, charger_id: str, current_a: float) -> float:
        return current_a * self.chargers[charger_id].phases * self.voltage_v / 1000

    def load(self, charger_id: str, current_a: float = 1) -> tuple[float, ...]:
        """What a current takes of the site: kW, and amps on each of its three phases."""
        charger = self.chargers[charger_id]
        uses = ((phase - charger.first_phase) % 3 < charger.phases for phase in (1, 2, 3))
        return self.power_kw(charger_id, current_a), *(current_a * used for used in uses)

    def capacity(self, limit_kw: float) -> tuple[float, ...]:
        return limit_kw, *[self.limit_a or NO_LIMIT] * 3

    def defaults_pass(self, capacity: Iterable[float], supply: str | None = None) -> bool:
        """Whether the configured defaults, of the site or of one supply, add up to more."""
        chargers = ((key, c) for key, c in self.chargers.items() if supply in (None, c.supply))
        loads = [self.load(key, charger.default_current_a or 0) for key, charger in chargers]
        totals = map(sum, zip(*loads, strict=True))
        return any(total > most + 1e-9 for total, most in zip(totals, capacity, strict=True))

    def supply_faults(self) -> Iterator[str]:
        for key, charger in self.chargers.items():
            if charger.supply and charger.supply not in self.supplies:
                yield f"chargers.{key}.supply: the site has no supplies.{charger.supply}"
        used = {charger.supply for charger in self.chargers.values()}
        for name, supply in self.supplies.items():
            if name not in used:
                yield f"supplies.{name}: no charger names it as its supply"
            elif self.defaults_pass(supply.capacity, name):
                yield f"supplies.{name}: its chargers' default_current_a add up to more than its limit"


class OcppConfig(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=9000, ge=0, le=65535, description="0 takes any free one.")
    passwords_file: str | None = Field(default=None, description="A line IDENTITY:PASSWORD for each.")
    certificate_file: str | None = None
    key_file: str | None = None
    rsa_ciphers: bool = Field(default=False, description="Also the TLS_RSA suites, without forward secrecy.")
    back_end_url: Annotated[str, AfterValidator(_websocket_url)] | None = Field(
        default=None, description="The back end that authorises and bills. Each identity is appended."
    )
    back_end_passwords_file: str | None = Field(
        default=None, description="A line IDENTITY:PASSWORD for each."
    )
    back_end_ca_file: str | None = Field(default=None, description="By default the system's authorities.")
    while_back_end_down: Literal["any", "known", "none"] = Field(
        default="known", description="Which cards may begin to charge."
    )

    @property
    def files(self) -> dict[str, str]:
        """The user's files that it names, by their key."""
        return {key: path for key, path in self if key.endswith("_file") and path}

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.host not in LOOPBACK_HOSTS and not self.passwords_file:
            raise ValueError("a host other than loopback needs a passwords_file")
        if self.key_file and not self.certificate_file:
            raise ValueError("key_file needs a certificate_file")
        if self.rsa_ciphers and not self.certificate_file:
            raise ValueError("rsa_ciphers needs a certificate_file")
        has_keys = (
            self.back_end_passwords_file or self.back_end_ca_file or self.while_back_end_down != "known"
        )
        if has_keys and not self.back_end_url:
            raise ValueError("the back end's other keys need a back_end_url")
        if self.back_end_ca_file and not str(self.back_end_url).startswith("wss:"):
            raise ValueError("back_end_ca_file needs a back_end_url with wss://")
        return self


class GatewayConfig(Section):
    sites: dict[Name, SiteConfig] = Field(min_length=1, description="By company, or by feeder.")
    ocpp: OcppConfig = OcppConfig()
    adapters: dict[Name, Adapter] = {}
    tags: dict[Identifier, Identifier] | None = Field(
        default=None, description="The cards that may charge, each with its vehicle. By default any may."
    )
    lease_s: int = Field(default=600, ge=4, le=86_400)
    settle_s: NonNegative = Field(default=5, description="How long a car may take to follow a limit.")
    max_pauses: int = Field(default=3, ge=0)

    @property
    def chargers(self) -> dict[str, ChargerConfig]:
        return {key: charger for site in self.sites.values() for key, charger in site.chargers.items()}

    @property
    def has_ocpp(self) -> bool:
        return any(charger.adapter == OCPP for charger in self.chargers.values())

    def vehicle_of(self, tag: str) -> str | None:
        """Cards are compared without case, as OCPP says."""
        return next((v for known, v in (self.tags or {}).items() if known.casefold() == tag.casefold()), None)

    def is_proxied(self, charger: ChargerConfig) -> bool:
        return charger.adapter == OCPP and charger.proxied and self.ocpp.back_end_url is not None

    def refuses(self, tag: str, charger: ChargerConfig) -> bool:
        """Whether the gateway itself would turn that card away."""
        return bool(self.tags) and not self.is_proxied(charger) and self.vehicle_of(tag) is None

    def faults(self, limits_kw: dict[str, float]) -> Iterator[str]:
        """`limits_kw` has what each grid point in the scenario is sure of."""
        seen: dict[object, str] = {}
        proxied: dict[str, bool] = {}  # by OCPP identity
        for name, site in self.sites.items():
            if name not in limits_kw:
                yield f"sites.{name}: there is no company or feeder of that name"
                continue
            for key, charger in site.chargers.items():
                place = f"sites.{name}.chargers.{key}"
                if charger.adapter not in (known := (OCPP, *BUILT_IN_ADAPTERS, *self.adapters)):
                    yield f"{place}.adapter: {charger.adapter!r} is not one of {', '.join(known)}"
                if charger.device is None and charger.adapter != OCPP and set(key) & set("+#\0"):
                    yield f"{place}: its id cannot be part of a topic; give it a device"
                if charger.start_tag and self.refuses(charger.start_tag, charger):
                    yield f"{place}.start_tag: it is not among the gateway's tags"
                is_ocpp = charger.adapter == OCPP
                if is_ocpp and proxied.setdefault(charger.device or key, charger.proxied) != charger.proxied:
                    yield f"{place}.proxied: it must be the same for all the connectors of a station"
                route = charger.model_dump(
                    include={"adapter", "connector", "root", *OtherBroker.model_fields}
                )
                for identity in (key, (charger.device or key, *route.values())):
                    if seen.setdefault(identity, place) != place:
                        yield f"{place}: it is the same charger as {seen[identity]}"
            yield from (f"sites.{name}.{fault}" for fault in site.supply_faults())
            if site.defaults_pass(site.default_share * most for most in site.capacity(limits_kw[name])):
                yield f"sites.{name}.default_share: the chargers' default_current_a add up to more than this"
