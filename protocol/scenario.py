"""The scenario file: who takes part, how each level decides, and what the simulator plays."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, model_validator

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Positive, Section, Time, TimeOfDay
from fleetvpp.protocol.community_section import CommunityConfig
from fleetvpp.protocol.depot import Plug
from fleetvpp.protocol.files import ActivationFile, FileReading, PriceFile
from fleetvpp.protocol.gateway import GatewayConfig
from fleetvpp.protocol.markets import BiddingConfig, DischargeConfig, SimulatedCurves, SimulatedRegulation
from fleetvpp.protocol.messages.charging_slots import TariffPeriod
from fleetvpp.protocol.messages.planning import Algorithm, DepotChanges
from fleetvpp.protocol.quarters import DAY, local_time, quarter_of, quarter_start
from fleetvpp.protocol.recording import RecordingConfig
from fleetvpp.protocol.regulation import RegulationConfig

SCENARIO_VERSION = 1

EVPP = "evpp"
AGGREGATOR = "aggregator"
SIMULATOR = "simulator"
RECORDER = "recorder"
CLOCK = "clock"
OPERATOR = "operator"  # A person or program: a dispatcher, telematics, the energy management system.
CONSOLE = "console"
MARKET = "market"
# These publish on the bus without a host of ours, so they need no sequence numbers.
OUTSIDERS = (OPERATOR, CONSOLE, MARKET)
# Who may tell an agent what people want. On simulated time it all passes through the simulator.
OPERATORS = (SIMULATOR, OPERATOR, CONSOLE)


def known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as 'Europe/Madrid'") from None
    return name


Solver = Literal["lookahead", "habc", "abc", "exact", "none"]
Control = Literal["start", "power"]
Baseline = Literal["learned", "persistence"]
Zone = Annotated[str, AfterValidator(known_zone)]


class SearchConfig(Section):
    population: int = Field(default=20, ge=2, le=10_000)
    generations: int = Field(default=40, ge=0, le=100_000)
    stalled_generations: int = Field(default=10, ge=1)
    elite_share: float = Field(default=0.1, ge=0, le=1)
    crossover: float = Field(default=0.9, ge=0, le=1)
    mutation: float = Field(default=0.1, ge=0, le=1)
    inertia: float = Field(default=0.7298, ge=0, le=2)
    self_recognition: float = Field(default=1.4962, gt=0, le=10)
    social: float = Field(default=1.4962, gt=0, le=10)
    max_velocity: float = Field(default=0.5, gt=0, le=2)
    local_search: int = Field(default=0, ge=0, le=100_000)


class DepotSearchConfig(SearchConfig):
    local_search: int = Field(default=250, ge=0, le=100_000)


class Level(Section):
    prioritiser: Algorithm = "gaec"
    search: SearchConfig = SearchConfig()


class SbvppConfig(Level):
    prioritiser: Algorithm = "pso"
    search: DepotSearchConfig = DepotSearchConfig()
    feeder: Name
    limit_kw: Positive = Field(description="The site's grid connection.")
    priority: Positive = Field(default=1, description="Weight of its energy under a restriction.")
    depot: str | None = Field(default=None, description="A folder of routes. Without it, the market rules.")
    departures: Literal["stated", "learned"] = Field(
        default="stated", description="Whether to trust the departure and energy given at plug-in."
    )
    caution: float = Field(
        default=0.95, ge=0.5, le=1, description="The quantile of a learned stay and energy."
    )
    min_current_a: float = Field(default=6, ge=0, le=100, description="Below it, a charger is paused.")
    discharge: DischargeConfig | None = None
    regulation: RegulationConfig | None = None


class PublicPlug(Plug, Section):
    pass


class Feeder(Section):
    limit_kw: Positive
    priority: Positive = Field(default=1, description="Weight of its public plugs under a restriction.")
    plugs: list[PublicPlug] = []


class DvppConfig(Level):
    feeders: dict[Name, Feeder] = Field(min_length=1)
    plug_changeover_min: int = Field(default=5, ge=0, le=120)


class Contract(Section):
    priority: Positive = 1
    active: bool = True


class RvppConfig(Level):
    contracted_kw: Positive = Field(description="The most its customers may draw at public plugs together.")
    tariff: list[TariffPeriod] = Field(min_length=1)
    contracts: dict[Identifier, Contract]


class AggregatorConfig(Section):
    solver: Solver = "lookahead"
    control: Control = "start"
    max_pauses: int | None = Field(default=3, ge=0, description="For each session, under control by power.")
    baseline: Baseline = "learned"
    window_hours: float = Field(default=1, ge=0.25, le=24, description="How far each dispatch looks ahead.")
    offer_reserve: bool = True
    max_price_per_mwh: float = Field(default=4000, ge=-1e6, le=1e6)
    bidding: BiddingConfig | None = None


class MarketConfig(Section):
    party: Literal["simulator", "external"] = "simulator"
    day_ahead_gate: TimeOfDay = time(12)
    reserve_gate_hours: float = Field(default=4, ge=0.25, le=8)
    imbalance_fee_per_mwh: NonNegative = 40
    reserve_price_per_mwh: NonNegative = 40
    rental_price_per_min: NonNegative = Field(default=0.28, description="Values a shared car's lost range.")


class SimulatedFleet(Section):
    carsharing_vehicles: int | None = Field(default=None, ge=1, le=1_000_000)
    sessions: str | None = Field(default=None, description="A log of charging sessions.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.carsharing_vehicles is None) == (self.sessions is None):
            raise ValueError("give either carsharing_vehicles or sessions")
        return self


class Announced(Section):
    """Something that becomes known at `announced` and lasts from `start` to `end`."""

    announced: Time
    start: Time
    end: Time


class SimulatedRestriction(Announced):
    limit_kw: NonNegative


class SimulatedPrivateEv(Announced):
    vehicle_id: Identifier
    energy_kwh: Positive
    max_power_kw: Positive
    connector: Identifier


class SimulatedIncident(DepotChanges, Section):
    company: Name
    announced: Time


class SimulatorConfig(Section):
    enabled: bool = True
    history_days: int = Field(default=14, ge=0, le=60)
    patience_s: Positive = Field(default=300, description="How long simulated time waits for an agent.")
    hourly_prices_per_mwh: list[float] = Field(default=[50.0] * 24, min_length=24, max_length=24)
    prices: PriceFile | None = None
    activations: ActivationFile | None = None
    route_energy_spread: float = Field(default=0.05, ge=0, le=0.9)
    curves: SimulatedCurves | None = None
    regulation: SimulatedRegulation | None = None
    fleets: dict[Name, SimulatedFleet] = {}
    restrictions: list[SimulatedRestriction] = []
    private_evs: list[SimulatedPrivateEv] = []
    incidents: list[SimulatedIncident] = []


class Scenario(Section):
    version: Literal[1]
    name: Name
    timezone: Zone = "UTC"
    start: date = Field(ge=date(1971, 1, 1), le=date(2150, 1, 1))
    days: int | None = Field(default=None, ge=1, le=3660)
    seed: int = Field(default=1, ge=0)
    clock: Literal["simulated", "wall"] = "simulated"
    evpp: Level = Level()
    dvpp: dict[Name, DvppConfig] = Field(min_length=1)
    rvpp: dict[Name, RvppConfig] = {}
    sbvpp: dict[Name, SbvppConfig] = {}
    gateway: dict[Name, GatewayConfig] = {}
    community: CommunityConfig | None = None
    aggregator: AggregatorConfig = AggregatorConfig()
    market: MarketConfig = MarketConfig()
    simulator: SimulatorConfig = SimulatorConfig()
    recording: RecordingConfig = RecordingConfig()
    files: dict[str, FileReading] = {}

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def local_text(self, moment: datetime) -> str:
        """As the result files write a time."""
        return moment.astimezone(self.zone).isoformat()

    @property
    def starts_at(self) -> datetime:
        return local_time(self.start, self.zone)

    @property
    def history_from(self) -> datetime:
        return local_time(self.start - self.simulator.history_days * DAY, self.zone)

    @property
    def ends_at(self) -> datetime | None:
        return local_time(self.start + self.days * DAY, self.zone) if self.days else None

    def day_ahead_gate(self, day: date) -> datetime:
        return local_time(day - DAY, self.zone, self.market.day_ahead_gate)

    @property
    def live_margin(self) -> timedelta:
        """On the wall clock, bids leave this long before a gate, and a day is settled this long after it."""
        return timedelta(minutes=15 if self.clock == "wall" else 0)

    def bid_at(self, day: date) -> datetime:
        return self.day_ahead_gate(day) - self.live_margin

    def first_open_day(self, since: date, now: datetime) -> date:
        """The first day, from that one on, whose day-ahead gate has not closed."""
        while self.day_ahead_gate(since) < now:
            since += DAY
        return since

    def metered_until(self, now: datetime) -> datetime:
        """Every meter should have reported the time before this."""
        return quarter_start(quarter_of(now - self.live_margin))

    @property
    def first_bid_at(self) -> datetime:
        """The agents begin here, the day before the start, to buy the first day's baseline."""
        return self.bid_at(self.start)

    @property
    def roles(self) -> dict[str, str]:
        """Each agent's role, in the order in which timers due at the same moment fire."""
        return {
            **({SIMULATOR: "simulator"} if self.simulator.enabled else {}),
            **dict.fromkeys(self.gateway, "gateway"),
            **dict.fromkeys(self.rvpp, "rvpp"),
            **dict.fromkeys(self.dvpp, "dvpp"),
            EVPP: "evpp",
            AGGREGATOR: "aggregator",
            **dict.fromkeys(self.sbvpp, "sbvpp"),
            **(self.community.roles(self) if self.community else {}),
            RECORDER: "recorder",
        }

    @property
    def market_companies(self) -> list[str]:
        rentals = self.rental_companies
        return [name for name, company in self.sbvpp.items() if company.depot is None and name not in rentals]

    @property
    def sellers(self) -> dict[str, DischargeConfig]:
        """Those that discharge for the aggregator. A community's member trades in its community instead."""
        return {name: terms for name in self.market_companies if (terms := self.sbvpp[name].discharge)}

    @property
    def rental_companies(self) -> list[str]:
        """Those that follow the community's plan."""
        return [name for name in self.sbvpp if self.community and name in self.community.members]

    @property
    def outsiders(self) -> tuple[str, ...]:
        return (*OUTSIDERS, *(self.community.external if self.community else ()))

    @property
    def market_party(self) -> str:
        """Who takes the bids."""
        return SIMULATOR if self.simulator.enabled and self.market.party == "simulator" else MARKET

    @property
    def drivers(self) -> str:
        """Who hears what the private EVs are told."""
        return SIMULATOR if self.simulator.enabled else OPERATOR

    def gateway_of(self, grid_point: str) -> str:
        """Who stands for the chargers of a company or a feeder: its gateway, or else as for the drivers."""
        return next((name for name, g in self.gateway.items() if grid_point in g.sites), self.drivers)

    def has_real_chargers(self, grid_point: str) -> bool:
        return self.gateway_of(grid_point) in self.gateway

    @property
    def grid_limits_kw(self) -> dict[str, float]:
        """By grid point: each company's connection, and what each feeder has for its public plugs."""
        feeders = (feeder for dvpp in self.dvpp.values() for feeder in dvpp.feeders)
        return {name: company.limit_kw for name, company in self.sbvpp.items()} | {
            feeder: self.public_capacity_kw(feeder) for feeder in feeders
        }

    def owner_of(self, grid_point: str) -> str:
        return grid_point if grid_point in self.sbvpp else self.dvpp_of(grid_point)

    def public_capacity_kw(self, feeder: str) -> float:
        """What a feeder has left for public plugs when every site on it draws its full connection."""
        sites_kw = sum(company.limit_kw for company in self.sbvpp.values() if company.feeder == feeder)
        return self.dvpp[self.dvpp_of(feeder)].feeders[feeder].limit_kw - sites_kw

    def dvpp_of(self, feeder: str) -> str:
        return next(name for name, dvpp in self.dvpp.items() if feeder in dvpp.feeders)

    def rvpp_of(self, customer: str) -> str | None:
        return next((name for name, rvpp in self.rvpp.items() if customer in rvpp.contracts), None)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        from fleetvpp.protocol.scenario_checks import first_fault  # It imports this module.

        if fault := first_fault(self):
            raise ValueError(fault)
        return self
