"""What a study's aggregator trades with: the simulated market, or a request given in advance."""

import heapq
from collections.abc import Mapping
from datetime import datetime

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.trading import Trader
from fleetvpp.protocol.messages.outside import DayAheadPrices, ReserveCall
from fleetvpp.protocol.quarters import quarter_of
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.simulator.market import Market
from fleetvpp.simulator.script import by_time, day_ahead_prices, reserve_calls


class SimulatedMarket:
    """The simulator's market and events, called directly."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._market = Market()
        self._events = heapq.merge(day_ahead_prices(scenario), reserve_calls(scenario), key=by_time)
        self._next = next(self._events)
        self.position = Position()  # The whole of it; the trader forgets old days.

    def observe(self, arrival: datetime, energy_kwh: float) -> None:
        self._market.observe(arrival, float(energy_kwh))

    def publish(self, now: datetime, trader: Trader) -> None:
        while by_time(self._next) <= now:
            event, self._next = self._next, next(self._events)
            if isinstance(event, DayAheadPrices):
                schedule = self._market.clear(event, self._scenario)
                trader.take_schedule(schedule)
                self.position.take_schedule(schedule)
            elif isinstance(event, ReserveCall) and (activation := self._market.activate(event)):
                trader.state.position.take_activation(activation)
                self.position.take_activation(activation)

    def trade(self, now: datetime, trader: Trader, backlog_kwh: float) -> None:
        trader.settlements(now)
        if bid := trader.energy_bid(now, backlog_kwh):
            self._market.take_energy_bid(bid, now, self._scenario)
        if offer := trader.reserve_bid(now, backlog_kwh):
            self._market.take_reserve_bid(offer, now, self._scenario)


class GivenRequest:
    """Shows the baseline a day ahead, and each activation a quarter-hour ahead."""

    def __init__(
        self, baseline_kw: Mapping[int, float], activation_kw: Mapping[int, float], price_per_mwh: float
    ) -> None:
        prices = dict.fromkeys(baseline_kw, price_per_mwh)
        self.position = Position(
            baseline_kw=dict(baseline_kw), activation_kw=dict(activation_kw), price_per_mwh=prices
        )

    def observe(self, arrival: datetime, energy_kwh: float) -> None:
        """The request does not depend on the fleet."""

    def publish(self, now: datetime, trader: Trader) -> None:
        known, given = trader.state.position, self.position
        known.baseline_kw = {q: given.baseline_kw[q] for q in trader.window(now) if q in given.baseline_kw}
        known.activation_kw = {
            q: given.activation_kw.get(q, 0.0) for q in (quarter_of(now), quarter_of(now) + 1)
        }

    def trade(self, now: datetime, trader: Trader, backlog_kwh: float) -> None:
        """There is nothing to bid for."""
