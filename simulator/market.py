"""A market too large for the plant to move: it clears bids at given prices, and calls offered reserve."""

from datetime import date, datetime, timedelta

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.feeds import PricePeriod, PublishedPrices
from fleetvpp.protocol.messages.market import (
    Activation,
    EnergyBid,
    ReserveBid,
    ReserveBidPoint,
    Schedule,
    SchedulePoint,
)
from fleetvpp.protocol.messages.outside import DayAheadPrices, ReserveCall
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER, quarter_of, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario


def check_day_ahead_gate(day: date, now: datetime, scenario: Scenario) -> None:
    if now > scenario.day_ahead_gate(day):
        raise ValueError(f"the day-ahead gate for {day} has closed")


def published(prices: DayAheadPrices, scenario: Scenario) -> PublishedPrices:
    quarters = quarters_of_day(prices.day, scenario.zone)
    return PublishedPrices(
        periods=[
            PricePeriod(start=quarter_start(quarter), end=quarter_start(quarter + 1), price_per_mwh=price)
            for quarter, price in zip(quarters, prices.prices_per_mwh, strict=True)
        ]
    )


class Market(Model):
    bids: dict[date, EnergyBid] = {}
    offers: dict[int, ReserveBidPoint] = {}  # by quarter
    fleet_kwh: float = 0.0
    fleet_since: datetime | None = None

    def take_energy_bid(self, bid: EnergyBid, now: datetime, scenario: Scenario) -> None:
        check_day_ahead_gate(bid.day, now, scenario)
        self.bids[bid.day] = bid

    def take_reserve_bid(self, bid: ReserveBid, now: datetime, scenario: Scenario) -> None:
        gate = timedelta(hours=scenario.market.reserve_gate_hours)
        if any(now > point.time - gate for point in bid.points):
            raise ValueError("the reserve gate has closed")
        self.offers = {quarter: offer for quarter, offer in self.offers.items() if offer.time >= now}
        self.offers |= {quarter_of(point.time): point for point in bid.points}

    def clear(self, prices: DayAheadPrices, scenario: Scenario) -> Schedule:
        bid = self.bids.pop(prices.day, None)
        wanted_kw = {quarter_of(point.time): point.power_kw for point in bid.points} if bid else {}
        points = [
            SchedulePoint(
                time=quarter_start(quarter),
                power_kw=wanted_kw.get(quarter, 0.0) if bid and price <= bid.max_price_per_mwh else 0.0,
                price_per_mwh=price,
            )
            for quarter, price in zip(
                quarters_of_day(prices.day, scenario.zone), prices.prices_per_mwh, strict=True
            )
        ]
        return Schedule(day=prices.day, points=points)

    def observe(self, arrival: datetime, energy_kwh: float) -> None:
        """Calls are scaled to the fleet's mean power so far."""
        self.fleet_kwh += energy_kwh
        self.fleet_since = self.fleet_since or arrival

    def activate(self, call: ReserveCall) -> Activation | None:
        offer = self.offers.pop(quarter_of(call.time + QUARTER), None)
        if offer is None or self.fleet_since is None:
            return None
        mean_kw = self.fleet_kwh / (max(DAY, call.time - self.fleet_since) / HOUR)
        power_kw = min(max(round(call.share_of_mean_power * mean_kw, 3), -offer.up_kw), offer.down_kw)
        return Activation(time=offer.time, power_kw=power_kw) if power_kw else None
