"""A market that the plant moves: day-ahead, adjustment and balancing purchases on price-quota curves."""

import math
from datetime import date, datetime

import numpy as np

from fleetvpp.optimizers.bidding import Bid, clear, purchase_cost
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.market import (
    ADJUSTMENT_GATE,
    EnergyBid,
    HourCurves,
    MarketCurves,
    Schedule,
    SchedulePoint,
    Trade,
    TradeOrder,
    TradeOrders,
    Trades,
)
from fleetvpp.protocol.messages.outside import DayAheadPrices
from fleetvpp.protocol.quarters import DAY, quarter_of, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.markets import SimulatedCurves

ENDLESS_KW = 1e9
# Of the spread: the part that a whole day shares, each hour's own, and a later market's own on top.
DAY_SPREAD, HOUR_SPREAD, LATER_SPREAD = 0.6, 0.8, 0.5


def draw_curves(
    config: SimulatedCurves, day: date, prices_per_mwh: list[float], scenario: Scenario
) -> MarketCurves:
    """`prices_per_mwh` are by quarter-hour; a day of another length repeats or drops its last."""
    rng = np.random.default_rng([scenario.seed, day.toordinal()])
    hours = math.ceil(len(quarters_of_day(day, scenario.zone)) / 4)
    padded = prices_per_mwh + prices_per_mwh[-1:] * 8
    base = np.reshape(padded[: 4 * hours], (hours, 4)).mean(axis=1)
    base += config.spread_per_mwh * (DAY_SPREAD * rng.normal() + HOUR_SPREAD * rng.normal(size=hours))
    later = base + config.spread_per_mwh * LATER_SPREAD * rng.normal(size=(2, hours))
    quotas_kw = [round(config.step_kw * step, 3) for step in range(1, config.steps)] + [ENDLESS_KW]

    def curve(price: float) -> list[tuple[float, float]]:
        return [(kw, round(price + step * config.step_per_mwh, 2)) for step, kw in enumerate(quotas_kw)]

    return MarketCurves(
        day=day,
        hours=[
            HourCurves(
                day_ahead=curve(price),
                adjustment=curve(adjustment + config.adjustment_premium_per_mwh),
                balancing=curve(balancing + config.balancing_premium_per_mwh),
                sale_per_mwh=round(price - config.sale_discount_per_mwh, 2),
            )
            for price, adjustment, balancing in zip(base.tolist(), *later.tolist(), strict=True)
        ],
    )


class CurveMarket(Model):
    days: dict[date, MarketCurves] = {}

    def publish(
        self, prices: DayAheadPrices, config: SimulatedCurves, scenario: Scenario
    ) -> list[MarketCurves]:
        """The first day comes with the days of history before it, drawn around the same prices."""
        earlier = 0 if self.days else max(0, scenario.simulator.history_days - 1)
        days = (prices.day - back * DAY for back in range(earlier, -1, -1))
        published = [draw_curves(config, day, prices.prices_per_mwh, scenario) for day in days]
        self.days = {day: curves for day, curves in self.days.items() if day >= prices.day - DAY}
        self.days[prices.day] = published[-1]
        return published

    def clear(self, day: date, bid: EnergyBid | None, scenario: Scenario) -> Schedule:
        """Eq. 9 of Abbasi et al. 2020, on each quarter-hour's power."""
        wanted = {quarter_of(point.time): point for point in bid.points} if bid else {}
        points = []
        for number, quarter in enumerate(quarters_of_day(day, scenario.zone)):
            curve, awarded_kw, cost = self.days[day].hours[number // 4].day_ahead, 0.0, 0.0
            if bid and (point := wanted.get(quarter)):
                own = math.inf if point.price_per_mwh is None else point.price_per_mwh
                awarded_kw, cost = clear(curve, Bid(point.power_kw, min(own, bid.max_price_per_mwh)))
            price = round(cost / awarded_kw, 6) if awarded_kw else curve[0][1]
            points.append(
                SchedulePoint(time=quarter_start(quarter), power_kw=awarded_kw, price_per_mwh=price)
            )
        return Schedule(day=day, points=points)

    def fill(self, orders: TradeOrders, now: datetime, scenario: Scenario) -> Trades:
        """An order past its gate is left out."""
        prices = ((order, self._price(order, now, scenario)) for order in orders.orders)
        return Trades(
            trades=[Trade(**dict(order), price_per_mwh=price) for order, price in prices if price is not None]
        )

    def _price(self, order: TradeOrder, now: datetime, scenario: Scenario) -> float | None:
        day, quarter = order.start.astimezone(scenario.zone).date(), quarter_of(order.start)
        is_late = (
            now > order.start - ADJUSTMENT_GATE if order.market == "adjustment" else quarter_of(now) > quarter
        )
        if is_late or day not in self.days or not order.power_kw:
            return None
        hour = self.days[day].hours[(quarter - quarters_of_day(day, scenario.zone).start) // 4]
        if order.market == "sale":
            return hour.sale_per_mwh
        return round(purchase_cost(getattr(hour, order.market), order.power_kw) / order.power_kw, 6)
