"""The scenario's keys for price-maker bids, discharging, and the simulated curves and regulation."""

import zlib
from fnmatch import fnmatchcase
from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Identifier, NonNegative, Positive, Section
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.scenario.regulation import HourlyPrices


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
        return drawn < self.vehicle_share and self.has_charger(session.charger_id)

    def has_charger(self, charger_id: str) -> bool:
        return any(fnmatchcase(charger_id, pattern.replace("[", "[[]")) for pattern in self.chargers)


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
