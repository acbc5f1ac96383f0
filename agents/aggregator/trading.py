"""The aggregator's dealings with the market. The agent and the studies both use it."""

from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta

import numpy as np

from fleetvpp.agents.aggregator.history import KEPT_QUARTERS, History
from fleetvpp.agents.aggregator.position import PERSISTENCE_QUARTERS, Position, series
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.dispatch.decision import Sessions, Situation
from fleetvpp.optimizers.forecasting.baseline import Demand, reserve_offer_kw, steer, within_room
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.market import (
    EnergyBid,
    EnergyBidPoint,
    ReserveBid,
    ReserveBidPoint,
    Schedule,
    Settlement,
)
from fleetvpp.protocol.quarters import (
    DAY,
    DAY_QUARTERS,
    QUARTER_H,
    QUARTER_S,
    local_time,
    quarter_of,
    quarter_start,
    quarters_of_day,
)
from fleetvpp.protocol.scenario import Scenario

# A few days of calls say little about the next, so their mean is damped by this many days without any.
CALL_PRIOR_DAYS = 3
# On the wall clock, the first bid waits this long after one company's history for those of the others.
HISTORY_WAIT = timedelta(minutes=1)


class TradingState(Model):
    history: History = History()
    position: Position = Position()
    next_bid_day: date
    no_bid_before: datetime | None = None
    next_settlement_day: date
    next_offer_quarter: int = 0
    outlook_quarter: int = 0
    outlook: list[list[float]] = []  # The rows of the Demand expected at the last gate.
    called_share: float = 0.0

    @classmethod
    def first(cls, scenario: Scenario) -> "TradingState":
        return cls(next_bid_day=scenario.start, next_settlement_day=scenario.start)


class Trader:
    """Every bid is made at its gate, from what is known then."""

    def __init__(self, scenario: Scenario, state: TradingState, room_kw: Callable[[range], Floats]) -> None:
        """`room_kw` gives what each market company's cars may draw in each quarter-hour."""
        self._scenario = scenario
        self._config = scenario.aggregator
        self.state = state
        self._room_kw = room_kw

    @property
    def next_bid_at(self) -> datetime:
        day = self.state.next_bid_day
        usual, latest = self._scenario.bid_at(day), self._scenario.day_ahead_gate(day) - HISTORY_WAIT
        return max(usual, min(self.state.no_bid_before or usual, latest))

    def await_histories(self, now: datetime) -> None:
        """A new plant's histories may come in while its first bid is due, or just after it found none."""
        state, scenario = self.state, self._scenario
        if state.outlook:  # It has bid before.
            return
        state.no_bid_before, passed_over = now + HISTORY_WAIT, state.next_bid_day - DAY
        if passed_over >= scenario.start and now < scenario.day_ahead_gate(passed_over):
            state.next_bid_day = passed_over

    def take_schedule(self, schedule: Schedule, may_buy_later: bool = False) -> None:
        self.state.position.take_schedule(schedule, may_buy_later)
        latest_prices = self.state.history.price_by_quarter_of_day
        for point in schedule.points:
            latest_prices[quarter_of(point.time) % DAY_QUARTERS] = point.price_per_mwh

    def take_plan(self, owner: str, sessions: list[list[float]], now: datetime) -> None:
        """A plan that comes between a bid and its gate is bid for too: the new bid replaces the first."""
        state, last_day = self.state, self.state.next_bid_day - DAY
        state.history.planned[owner] = sessions
        if last_day >= self._scenario.start and now < self._scenario.day_ahead_gate(last_day) - HISTORY_WAIT:
            state.next_bid_day = last_day

    def settlement(self, day: date) -> Settlement | None:
        account = self.state.position.account(
            quarters_of_day(day, self._scenario.zone), self._scenario.market
        )
        return Settlement(day=day, **account._asdict()) if any(account) else None

    def settlements(self, now: datetime) -> list[Settlement]:
        """Of the days that have ended since the last call. Also forgets what has grown too old."""
        state, scenario, settled = self.state, self._scenario, []
        while now >= local_time(state.next_settlement_day + DAY, scenario.zone) + scenario.live_margin:
            if settlement := self.settlement(state.next_settlement_day):
                settled.append(settlement)
            state.next_settlement_day += DAY
            state.history.forget(now)
            state.position.forget(quarter_of(now) - KEPT_QUARTERS)
        return settled

    def energy_bid(self, now: datetime, backlog_kwh: float) -> EnergyBid | None:
        """None unless a bid is due, and there is history to make it from."""
        state, scenario = self.state, self._scenario
        state.next_bid_day = scenario.first_open_day(state.next_bid_day, now)
        if now < self.next_bid_at:
            return None
        day, state.next_bid_day = state.next_bid_day, state.next_bid_day + DAY
        delivery = quarters_of_day(day, scenario.zone)
        ahead = range(quarter_of(now), delivery.stop)
        room_kwh = self._room_kw(ahead) * QUARTER_H
        expected = state.history.expected_demands(ahead, now, scenario.zone)
        planned = state.history.planned_demands(ahead)
        if not (expected or planned):
            return None
        demand = self._pooled(expected, planned, room_kwh)
        state.outlook_quarter, state.outlook = ahead.start, [row.tolist() for row in demand]
        if self._config.baseline == "persistence":  # Eq. 1
            before = range(delivery.start - PERSISTENCE_QUARTERS, delivery.stop - PERSISTENCE_QUARTERS)
            baseline_kwh = state.history.known_kwh(before) + sum(
                r[0, -len(delivery) :] for r in planned.values()
            )
        else:
            state.called_share = self._mean_called_share(ahead.start)
            bought_kwh = self._bought_kwh(demand, ahead)
            bought_kwh[-len(delivery) :] = np.nan  # For `steer` to choose.
            baseline_kwh = steer(demand, backlog_kwh, bought_kwh, state.called_share, room_kwh.sum(axis=0))[0]
        baseline_kwh = np.minimum(baseline_kwh[-len(delivery) :], room_kwh.sum(axis=0)[-len(delivery) :])
        points = [
            EnergyBidPoint(time=quarter_start(quarter), power_kw=round(kwh / QUARTER_H, 3))
            for quarter, kwh in zip(delivery, baseline_kwh.tolist(), strict=True)
        ]
        return EnergyBid(day=day, max_price_per_mwh=self._config.max_price_per_mwh, points=points)

    def _pooled(self, expected: dict[str, Floats], planned: dict[str, Floats], room_kwh: Floats) -> Demand:
        """One site's spare room is of no use to another, so each is held to its own before the sum."""
        rooms_kwh = dict(zip(self._scenario.market_companies, room_kwh, strict=True))
        pooled = np.zeros((len(Demand._fields), room_kwh.shape[1]))
        for owner in expected | planned:
            own = Demand(*(np.zeros_like(pooled) + expected.get(owner, 0) + planned.get(owner, 0)))
            pooled += within_room(own, rooms_kwh.get(owner, room_kwh.sum(axis=0)))
        return Demand(*pooled)

    def reserve_bid(self, now: datetime, backlog_kwh: float) -> ReserveBid | None:
        """Offers each quarter-hour at the last moment before its gate closes."""
        state, scenario = self.state, self._scenario
        if not self._config.offer_reserve or self._config.solver == "none":
            return None
        quarter = scenario.reserve_quarter(now)
        if quarter < state.next_offer_quarter or quarter not in state.position.baseline_kw:
            return None
        ahead = range(quarter_of(now), quarter + 1)
        if (demand := self._expected_at_last_gate(ahead)) is None:
            return None
        state.next_offer_quarter = quarter + 1
        room_kw = self._room_kw(ahead).sum(axis=0)
        up_kw = down_kw = state.position.baseline_kw[quarter]  # The paper takes every call.
        if self._config.baseline == "learned":
            bought_kwh, backlogs_kwh = steer(
                demand, backlog_kwh, self._bought_kwh(demand, ahead), state.called_share, room_kw * QUARTER_H
            )
            up_kw, down_kw = reserve_offer_kw(bought_kwh[-1], backlogs_kwh[-1], demand.most_backlog_kwh[-1])
        down_kw = min(down_kw, max(0.0, room_kw[-1] - state.position.baseline_kw[quarter]))
        point = ReserveBidPoint(time=quarter_start(quarter), up_kw=round(up_kw, 3), down_kw=round(down_kw, 3))
        return ReserveBid(points=[point]) if point.up_kw or point.down_kw else None

    def window(self, now: datetime) -> range:
        """The quarter-hours that a dispatch looks at."""
        return range(quarter_of(now), quarter_of(now) + 1 + round(self._config.window_hours / QUARTER_H))

    def situation(
        self, now: datetime, plugged: Sessions, drawn_kwh: float, owners: Sequence[str], limit_kw: Floats
    ) -> Situation:
        """`drawn_kwh` is what the fleet has taken so far in this quarter-hour."""
        position, window = self.state.position, self.window(now)
        now_h = now.timestamp() % QUARTER_S / 3600
        request_kwh = series(position.baseline_kw, window, position.baseline_kw[window.start]) * QUARTER_H
        called_kwh = series(position.activation_kw, window[:2]) * QUARTER_H
        request_kwh[0] += called_kwh[0] - drawn_kwh
        expected = self.state.history.expected_arrivals(window, now_h, owners)
        return Situation(now_h, plugged, expected, request_kwh, called_kwh[1], limit_kw)

    def _expected_at_last_gate(self, quarters: range) -> Demand | None:
        """None if that forecast does not reach so far."""
        rows, first = self.state.outlook, quarters.start - self.state.outlook_quarter
        if not rows or first + len(quarters) > len(rows[0]):
            return None
        return Demand(*np.array([row[first : first + len(quarters)] for row in rows]))

    def _mean_called_share(self, until_quarter: int) -> float:
        """The net reserve called so far, as a share of what was bought."""
        position = self.state.position
        bought_kw = [kw for quarter, kw in position.baseline_kw.items() if quarter <= until_quarter]
        damped_kw = sum(bought_kw) * (1 + CALL_PRIOR_DAYS * DAY_QUARTERS / max(1, len(bought_kw)))
        return max(-0.5, sum(position.activation_kw.values()) / damped_kw) if damped_kw else 0.0

    def _bought_kwh(self, demand: Demand, quarters: range) -> Floats:
        """Where nothing was bought, the fleet charges on arrival."""
        bought_kwh = series(self.state.position.baseline_kw, quarters, np.nan) * QUARTER_H
        return np.where(np.isnan(bought_kwh), demand.on_arrival_kwh, bought_kwh)
