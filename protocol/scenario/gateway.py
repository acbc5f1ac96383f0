"""The scenario's [gateway.NAME] tables: real chargers, their sites, and how they are reached."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Positive, Section
from fleetvpp.protocol.scenario.adapter import BUILT_IN_ADAPTERS, Adapter, Quantity, TopicText

OCPP = "ocpp"
NO_LIMIT = 1e9  # In amps or kW. Finite, so that sums and differences stay numbers.
LOOPBACK_HOSTS = ("127.0.0.1", "::1", "localhost")

ChargerId = Annotated[str, Field(min_length=1, max_length=100)]


def _without_password(url: str) -> str:
    if "@" in url:
        raise ValueError("the scenario is recorded, so put a URL with credentials in broker_variable instead")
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

    @model_validator(mode="after")
    def _currents_are_in_order(self) -> Self:
        if self.min_current_a > self.max_current_a:
            raise ValueError("min_current_a cannot exceed max_current_a")
        if self.default_current_a and not self.min_current_a <= self.default_current_a <= self.max_current_a:
            raise ValueError("default_current_a must be 0, or between min_current_a and max_current_a")
        return self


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

    def power_kw(self, charger_id: str, current_a: float) -> float:
        return current_a * self.chargers[charger_id].phases * self.voltage_v / 1000

    def load(self, charger_id: str, current_a: float = 1) -> tuple[float, ...]:
        """What a current takes of the site: kW, and amps on each of its three phases."""
        charger = self.chargers[charger_id]
        uses = ((phase - charger.first_phase) % 3 < charger.phases for phase in (1, 2, 3))
        return self.power_kw(charger_id, current_a), *(current_a * used for used in uses)

    def capacity(self, limit_kw: float) -> tuple[float, ...]:
        return limit_kw, *[self.limit_a or NO_LIMIT] * 3


class OcppConfig(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=9000, ge=0, le=65535, description="0 takes any free one.")
    passwords_file: str | None = Field(default=None, description="A line IDENTITY:PASSWORD for each.")
    certificate_file: str | None = None
    key_file: str | None = None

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

    def faults(self, limits_kw: dict[str, float]) -> Iterator[str]:
        """`limits_kw` has what each grid point in the scenario is sure of."""
        seen: dict[object, str] = {}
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
                route = charger.model_dump(
                    include={"adapter", "connector", "root", *OtherBroker.model_fields}
                )
                for identity in (key, (charger.device or key, *route.values())):
                    if seen.setdefault(identity, place) != place:
                        yield f"{place}: it is the same charger as {seen[identity]}"
            loads = [site.load(key, c.default_current_a or 0) for key, c in site.chargers.items()]
            totals = zip(map(sum, zip(*loads, strict=True)), site.capacity(limits_kw[name]), strict=True)
            if any(total > site.default_share * most + 1e-9 for total, most in totals):
                yield f"sites.{name}.default_share: the chargers' default_current_a add up to more than this"
