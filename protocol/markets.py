"""Scenario keys for price-maker bids, discharging and regulation, and the checks that span sections."""

import zlib
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from fleetvpp.protocol.base import Identifier, NonNegative, Positive, Section
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.regulation import HourlyPrices

if TYPE_CHECKING:
    from fleetvpp.protocol.scenario import Scenario


class BiddingConfig(Section):
    self_schedule: bool = Field(default=False, description="Bid energy without a price.")
    scenario_days: int = Field(
        default=7, ge=1, le=60, description="Past days whose curves are the scenarios."
    )
    risk_weight: float = Field(default=0, ge=0, le=1, description="Of CVaR in the objective.")
    risk_level: float = Field(default=0.95, ge=0, lt=1)
    flexibility_share: float = Field(
        default=0.6, ge=0.2, le=1, description="Of the forecast flexibility, what the bids may count on."
    )


class DischargeConfig(Section):
    chargers: list[Identifier] = Field(
        default=["*"], min_length=1, description="Those that can discharge; * stands for any text."
    )
    vehicle_share: float = Field(default=1, gt=0, le=1, description="Of the sessions, those that allow it.")
    depth_kwh: Positive = Field(description="No battery is taken further than this below its driver's need.")
    round_trip: float = Field(default=0.85, ge=0.1, le=1, description="Energy given over energy to refill.")
    wear_per_mwh: NonNegative = 30

    def allows(self, session: Session) -> bool:
        """Stands for what a charger and a vehicle would say at plug-in."""
        drawn = zlib.crc32(session.session_id.encode()) / 2**32
        return drawn < self.vehicle_share and any(
            fnmatchcase(session.charger_id, pattern.replace("[", "[[]")) for pattern in self.chargers
        )


class SimulatedCurves(Section):
    """Each curve starts from the hour's price and rises in equal steps. The last step has no end."""

    steps: int = Field(default=6, ge=1, le=50)
    step_kw: float = Field(default=100, ge=0.1, le=1e7)
    step_per_mwh: float = Field(default=3, ge=0, le=1e4)
    spread_per_mwh: float = Field(
        default=6, ge=0, le=1e4, description="Standard deviation of an hour's price."
    )
    adjustment_premium_per_mwh: float = Field(default=4, ge=-1e4, le=1e4)
    balancing_premium_per_mwh: float = Field(default=15, ge=-1e4, le=1e4)
    sale_discount_per_mwh: float = Field(default=5, ge=-1e4, le=1e4)


class SimulatedRegulation(Section):
    capacity_per_mwh: HourlyPrices = Field(description="For each MW held ready for an hour.")
    call_ratio: float = Field(default=0.1, ge=0, le=0.3, description="Energy called each way, over capacity.")
    step_minutes: Literal[1, 3, 5, 15] = 5


def market_faults(scenario: "Scenario") -> Iterator[str]:
    from fleetvpp.protocol.scenario import SIMULATOR

    bidding, is_simulated = scenario.aggregator.bidding, scenario.market_party == SIMULATOR
    if bidding and is_simulated and not scenario.simulator.curves:
        yield "aggregator.bidding: the simulated market needs curves to clear on; add [simulator.curves]"
    if bidding and scenario.aggregator.solver == "none":
        yield 'aggregator.bidding: with solver = "none" cars charge on arrival, and cannot follow the bids'
    for name, company in scenario.sbvpp.items():
        for key in ("discharge", "regulation"):
            if getattr(company, key) and scenario.gateway_of(name) != SIMULATOR:
                yield f"sbvpp.{name}.{key}: its chargers are real, and only simulated ones discharge"
        if company.regulation and company.depot is None:
            yield f"sbvpp.{name}.regulation: only a company with a depot has vehicles to park"
        if company.regulation and is_simulated and not scenario.simulator.regulation:
            yield f"sbvpp.{name}.regulation: the simulated market buys none; add [simulator.regulation]"
        if not company.discharge:
            continue
        if company.depot is not None:
            yield f"sbvpp.{name}.discharge: a depot discharges only for regulation"
        if not bidding:
            yield f"sbvpp.{name}.discharge: nothing is sold without [aggregator.bidding]"
        if scenario.aggregator.control != "power":
            yield f'sbvpp.{name}.discharge: it interrupts a charge, so aggregator.control must be "power"'
        if company.departures != "stated":
            yield f'sbvpp.{name}.discharge: a guessed need is not safe; use departures = "stated"'
