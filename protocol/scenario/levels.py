"""The scenario's tables for each level of the hierarchy, the aggregator and the market."""

from datetime import time
from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Positive, Section, TimeOfDay
from fleetvpp.protocol.depot import Plug
from fleetvpp.protocol.messages.chargers import Timing as Timing
from fleetvpp.protocol.messages.charging_slots import TariffPeriod
from fleetvpp.protocol.messages.planning import Algorithm
from fleetvpp.protocol.scenario.markets import BiddingConfig, DischargeConfig
from fleetvpp.protocol.scenario.regulation import RegulationConfig
from fleetvpp.protocol.scenario.tariff import TariffConfig

Solver = Literal["lookahead", "habc", "abc", "exact", "none"]
Control = Literal["start", "power"]
Baseline = Literal["learned", "persistence"]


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
    feeder: Name | None = Field(default=None, description="Without one, the site has no distributor.")
    limit_kw: Positive = Field(description="The site's grid connection.")
    priority: Positive = Field(default=1, description="Weight of its energy under a restriction.")
    depot: str | None = Field(default=None, description="A folder of routes, vehicles and plugs.")
    departures: Literal["stated", "learned"] = Field(
        default="stated", description="Whether to trust the departure and energy given at plug-in."
    )
    caution: float = Field(
        default=0.95, ge=0.5, le=1, description="The quantile of a learned stay and energy."
    )
    min_current_a: float = Field(default=6, ge=0, le=100, description="Below it, a charger is paused.")
    discharge: DischargeConfig | None = None
    regulation: RegulationConfig | None = None
    tariff: TariffConfig | None = None
    timing: Timing | None = Field(default=None, description="Who chooses when its cars charge.")
    offer_reserve: bool = Field(default=False, description="Sell reserve around its tariff's plan.")


class PublicPlug(Plug, Section):
    pass


class Feeder(Section):
    limit_kw: Positive
    priority: Positive = Field(default=1, description="Weight of its public plugs under a restriction.")
    plugs: list[PublicPlug] = []

    @property
    def plugs_kw(self) -> float:
        return sum(plug.power_kw for plug in self.plugs)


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
    party: Literal["simulator", "external", "none"] = "simulator"
    day_ahead_gate: TimeOfDay = time(12)
    reserve_gate_hours: float = Field(default=4, ge=0.25, le=8)
    imbalance_fee_per_mwh: NonNegative = 40
    reserve_price_per_mwh: NonNegative = 40
    rental_price_per_min: NonNegative = Field(default=0.28, description="Values a shared car's lost range.")
