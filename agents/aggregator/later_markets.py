"""The price-maker's dealings: the day-ahead bid, then adjustments, balancing purchases and sales."""

from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.price_making import Outlook, PriceMaker, hours_of
from fleetvpp.agents.runtime.role import Role
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.dispatch.decision import Sessions
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.flexibility import DischargeAnswer, DischargeRequest, FlexibilityForecast
from fleetvpp.protocol.messages.market import (
    EnergyBid,
    LaterMarket,
    MarketCurves,
    TradeOrder,
    TradeOrders,
    Trades,
)
from fleetvpp.protocol.quarters import QUARTER_H, quarter_of, quarter_start
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.levels import AggregatorConfig
from fleetvpp.protocol.scenario.markets import BiddingConfig

# A quarter-hour's dispatch waits this long for the answers that change its request.
ANSWER_WAIT = timedelta(minutes=1)
LEAST_ORDER_KW = 0.5


class LaterMarketsState(Model):
    outlook: Outlook = Outlook()
    bid_day: date | None = None  # The last.
    # The present hour's plan.
    planned_until: int = 0
    balancing_kw: float = 0.0
    sale_kw: float = 0.0
    # The present quarter-hour's dealings.
    quarter: int = 0
    unplaced_kw: float = 0.0  # Of the sale, what no company has yet taken on.
    discharged_kw: float = 0.0
    awaited: int = 0  # Orders and requests that have no answer yet.


class LaterMarkets:
    """Part of the aggregator's role. `books` finds its state anew, since a restart replaces the role's."""

    def __init__(
        self,
        role: Role[Any],
        scenario: Scenario,
        config: BiddingConfig,
        books: Callable[[], tuple[LaterMarketsState, Position]],
        limit_kw: Callable[[range], Floats],
    ) -> None:
        self._limit_kw = limit_kw
        self._role, self._scenario, self._config, self._books = role, scenario, config, books
        self._sellers = list(scenario.sellers)
        role.on(MarketCurves, [scenario.market_party], self._take_curves)
        role.on(Trades, [scenario.market_party], self._take_trades)
        role.on(FlexibilityForecast, scenario.market_companies, self._take_forecast)
        role.on(DischargeAnswer, self._sellers, self._take_answer)

    @property
    def _state(self) -> LaterMarketsState:
        return self._books()[0]

    @property
    def _position(self) -> Position:
        return self._books()[1]

    @property
    def _price_maker(self) -> PriceMaker:
        return PriceMaker(self._scenario, self._config, self._state.outlook, self._position, self._limit_kw)

    def _take_curves(self, message: Message[MarketCurves]) -> None:
        curves, outlook = message.payload, self._state.outlook
        if len(curves.hours) != (hours := len(hours_of(curves.day, self._scenario))):
            raise ValueError(f"{curves.day} has {hours} hours, not {len(curves.hours)}")
        known = outlook.curves | {curves.day: curves}
        outlook.curves = {day: known[day] for day in sorted(known)[-self._config.scenario_days - 1 :]}

    def _take_forecast(self, message: Message[FlexibilityForecast]) -> None:
        self._state.outlook.forecasts[message.header.source] = message.payload

    def _take_trades(self, message: Message[Trades]) -> None:
        self._position.take_trades(message.payload)
        self._answered()

    def _take_answer(self, message: Message[DischargeAnswer]) -> None:
        """Only what a company has taken on is sold. The rest is asked of the next."""
        state, answer = self._state, message.payload
        if quarter_of(answer.time) != state.quarter:
            return
        state.discharged_kw += answer.power_kw
        state.unplaced_kw -= answer.power_kw
        others = self._sellers[self._sellers.index(message.header.source) + 1 :]
        if not self._ask_to_discharge(others) and state.discharged_kw:
            self._order("sale", range(state.quarter, state.quarter + 1), state.discharged_kw)
        self._answered()

    def _answered(self) -> None:
        self._state.awaited = max(0, self._state.awaited - 1)
        if not self._state.awaited:
            self._role.wake_by(self._role.now)

    def day_ahead_bid(self, plain: EnergyBid) -> EnergyBid:
        """The plain baseline stands in while there is too little to go by."""
        self._state.bid_day = plain.day
        return self._price_maker.day_ahead_bid(plain.day, self._role.seed_for("bid")) or plain

    def trade(self, backlog_kwh: float, plugged: Callable[[], Sessions]) -> None:
        """Once a quarter-hour. Once an hour it first plans anew, from the backlog as it really is."""
        state, quarter = self._state, quarter_of(self._role.now)
        if quarter == state.quarter:
            return
        state.quarter, state.awaited, state.discharged_kw = quarter, 0, 0.0
        cars = plugged()
        if quarter >= state.planned_until:
            self._plan_hour(backlog_kwh, float(np.minimum(cars["left_kwh"], cars["power_kw"]).sum()))
        if quarter not in self._position.baseline_kw:
            return
        least_kw, most_kw = self._charging_range_kw(cars)
        bought_kw = self._position.baseline_kw[quarter]
        balancing_kw = max(min(state.balancing_kw, most_kw - bought_kw), least_kw - bought_kw)
        if balancing_kw >= LEAST_ORDER_KW:
            self._order("balancing", range(quarter, quarter + 1), balancing_kw)
        state.unplaced_kw = state.sale_kw
        self._ask_to_discharge(self._sellers)

    def waits_until(self) -> datetime | None:
        """None if the dispatch may go ahead."""
        until = quarter_start(self._state.quarter) + ANSWER_WAIT
        return until if self._state.awaited and self._role.now < until else None

    @property
    def discharged_kwh(self) -> float:
        """In the present quarter-hour, which the meters will show only at its end."""
        return self._state.discharged_kw * QUARTER_H

    def _plan_hour(self, backlog_kwh: float, takes_kwh: float) -> None:
        state, now = self._state, self._role.now
        today = now.astimezone(self._scenario.zone).date()
        state.planned_until = next(h.stop for h in hours_of(today, self._scenario) if state.quarter in h)
        state.balancing_kw = state.sale_kw = 0.0
        baseline_kw = self._position.baseline_kw
        if state.quarter not in baseline_kw and state.planned_until not in baseline_kw:
            return
        plan = self._price_maker.later_plan(now, backlog_kwh, takes_kwh, self._role.seed_for("plan"))
        for hour in plan[:2]:
            if state.quarter in hour.quarters:
                state.balancing_kw, state.sale_kw = hour.balancing_kw, hour.sale_kw
            elif hour.quarters.start == state.planned_until and hour.adjustment_kw >= LEAST_ORDER_KW:
                self._order("adjustment", hour.quarters, hour.adjustment_kw)

    def _charging_range_kw(self, plugged: Sessions) -> tuple[float, float]:
        """What the cars now present must take in this quarter-hour, and what they can, within the limits."""
        limits_kw = self._limit_kw(range(self._state.quarter, self._state.quarter + 1))[:, 0]
        least_kw, most_kw = (
            np.minimum(np.bincount(plugged["site"], kwh, len(limits_kw)) / QUARTER_H, limits_kw)
            for kwh in _least_and_most_kwh(plugged, self._scenario.aggregator)
        )
        for site, owner in enumerate(self._scenario.market_companies):
            forecast = self._state.outlook.forecasts.get(owner, FlexibilityForecast(points=[]))
            if not any(point.most_backlog_kwh for point in forecast.points):
                least_kw[site] = most_kw[site]  # Its cars do not wait.
            if self._scenario.sbvpp[owner].departures == "learned":
                # A guess errs on the high side, so nothing is bought for it beyond the usual load.
                usual = (
                    p.on_arrival_kwh for p in forecast.points if quarter_of(p.time) == self._state.quarter
                )
                least_kw[site] = min(least_kw[site], sum(usual) / QUARTER_H)
        return float(least_kw.sum()), float(most_kw.sum())

    def _ask_to_discharge(self, sellers: list[str]) -> bool:
        state = self._state
        if not sellers or state.unplaced_kw < LEAST_ORDER_KW:
            return False
        request = DischargeRequest(time=quarter_start(state.quarter), power_kw=round(state.unplaced_kw, 3))
        self._role.send(sellers[0], request, expires=quarter_start(state.quarter + 1))
        state.awaited += 1
        return True

    def _order(self, market: LaterMarket, quarters: range, power_kw: float) -> None:
        start, end = quarter_start(quarters.start), quarter_start(quarters.stop)
        order = TradeOrder(market=market, start=start, end=end, power_kw=round(power_kw, 3))
        self._role.send(self._scenario.market_party, TradeOrders(orders=[order]))
        self._state.awaited += 1


def _least_and_most_kwh(plugged: Sessions, config: AggregatorConfig) -> tuple[Floats, Floats]:
    """What each car must take in the quarter-hour that begins, and what it can."""
    power_kw, span_h = plugged["power_kw"], np.minimum(plugged["deadline_h"], QUARTER_H)
    most_kwh = np.minimum(plugged["left_kwh"], power_kw * span_h)
    due_kwh = plugged["left_kwh"] - power_kw * (plugged["deadline_h"] - span_h)
    if config.control == "start":
        due_kwh[plugged["is_charging"]] = np.inf
    may_pause = config.max_pauses is None or plugged["pauses"] < config.max_pauses
    runs = (due_kwh > 1e-6) | (plugged["is_charging"] & np.logical_not(may_pause))
    return np.minimum(most_kwh, np.maximum(due_kwh, plugged["min_power_kw"] * span_h)) * runs, most_kwh
