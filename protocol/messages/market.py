"""Between the aggregator and the market, after the IEC 62325 documents. Up means charging less."""

from datetime import date, timedelta
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from fleetvpp.protocol.base import Model, NonNegative, Period, Time
from fleetvpp.protocol.payload import Payload

Signed = Annotated[float, Field(ge=-1e9, le=1e9)]
# An hour can be bought in the adjustment market until this long before it.
ADJUSTMENT_GATE = timedelta(minutes=30)


class EnergyBidPoint(Model):
    time: Time
    power_kw: NonNegative
    price_per_mwh: Signed | None = Field(default=None, description="Its own limit, below the bid's.")


class EnergyBid(Payload):
    """Day-ahead purchase for each quarter-hour of one local day."""

    verb = "create"
    day: date
    max_price_per_mwh: Signed
    points: list[EnergyBidPoint]


class SchedulePoint(Model):
    time: Time
    power_kw: NonNegative
    price_per_mwh: Signed


class Schedule(Payload):
    """What the day-ahead market awarded: the baseline."""

    verb = "reply"
    day: date
    points: list[SchedulePoint]


class ReserveBidPoint(Model):
    time: Time
    up_kw: NonNegative
    down_kw: NonNegative


class ReserveBid(Payload):
    """Reserve offered around the baseline, for each quarter-hour."""

    verb = "create"
    points: list[ReserveBidPoint]


class Activation(Payload):
    """Reserve called for one quarter-hour. The power is added to the baseline, so up is negative."""

    verb = "execute"
    time: Time
    power_kw: Signed


class Settlement(Payload):
    """The aggregator's account of one local day, from the meters. Money is in the prices' currency."""

    day: date
    energy_kwh: float
    imbalance_kwh: float
    activated_kwh: float
    energy_cost: float
    imbalance_cost: float
    reserve_revenue: float


def _rising(steps: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if any(after[0] < before[0] or after[1] < before[1] for before, after in pairwise(steps)):
        raise ValueError("a curve's power and price must not fall from one step to the next")
    return steps


# Steps of (up to this many kW, price per MWh of the whole purchase). Empty where the market is closed.
PowerCurve = Annotated[list[tuple[NonNegative, Signed]], AfterValidator(_rising)]
LaterMarket = Literal["adjustment", "balancing", "sale"]


class HourCurves(Model):
    day_ahead: PowerCurve = Field(min_length=1)
    adjustment: PowerCurve
    balancing: PowerCurve
    sale_per_mwh: Signed | None = None


class MarketCurves(Payload):
    """A day's price-quota curves, published when its day-ahead market has cleared."""

    day: date
    hours: list[HourCurves] = Field(min_length=23, max_length=25, description="From local midnight.")


class TradeOrder(Period):
    market: LaterMarket
    power_kw: NonNegative


class TradeOrders(Payload):
    """Purchases after the day-ahead market, and sales of discharged energy, at whatever the price is."""

    verb = "create"
    orders: list[TradeOrder]


class Trade(TradeOrder):
    price_per_mwh: Signed


class Trades(Payload):
    """The orders that were filled. They change the baseline."""

    verb = "reply"
    trades: list[Trade]


class CapacityPoint(Model):
    time: Time
    capacity_kw: NonNegative


class RegulationBid(Payload):
    """Capacity to regulate both ways, for quarter-hours of one local day. It replaces that day's last."""

    verb = "create"
    day: date
    points: list[CapacityPoint]


class AwardedCapacity(CapacityPoint):
    price_per_mwh: Signed = Field(description="For each MW held ready for an hour.")


class RegulationAward(Payload):
    """The capacity that the market has taken."""

    verb = "reply"
    day: date
    points: list[AwardedCapacity]


class RegulationSignal(Period, Payload):
    """Power to add to the basepoint, within one quarter-hour. Up is negative."""

    verb = "execute"
    power_kw: Signed


class MarketSettlement(Payload):
    """The aggregator's account of one local day in each market, and of each company's own services."""

    day: date
    markets: dict[str, dict[str, float]]
    regulation: dict[str, dict[str, float]]
    reserve: dict[str, dict[str, float]] = {}
