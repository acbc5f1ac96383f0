"""Buys a day-ahead baseline, offers reserve, dispatches each quarter-hour and settles each day."""

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from fleetvpp.agents.aggregator.later_markets import LaterMarkets, LaterMarketsState
from fleetvpp.agents.aggregator.regulation_broker import RegulationBroker, RegulationState
from fleetvpp.agents.aggregator.reserve import ReserveBook, ReservePool
from fleetvpp.agents.aggregator.trading import Trader, TradingState
from fleetvpp.agents.open_session import OpenSession, rows_of
from fleetvpp.agents.quarter_limits import limit_by_quarter
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.problem import least_power_kw
from fleetvpp.optimizers.dispatch.decision import SESSION, Policy, Sessions, decide
from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import MeterReadings, Session, Stretch, clip
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, FlexibleSessions, SessionHistory
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.messages.market import Activation, MarketSettlement, Schedule
from fleetvpp.protocol.quarters import (
    DAY,
    HOUR,
    local_time,
    next_quarter_start,
    quarter_of,
    quarter_start,
    quarters_of_day,
)
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR

# A dispatch holds this long past its quarter-hour, so that the next one may be a little late.
HOLD_GRACE = timedelta(minutes=2)
REVISABLE_DAYS = 7

Cars = list[tuple[int, OpenSession]]  # Each with the number of its site.


class Site(Model):
    sessions: dict[str, OpenSession] = {}
    limits: list[PowerLimit] = []
    history_until: datetime | None = None


class AggregatorState(RoleState):
    sites: dict[str, Site] = {}
    trading: TradingState
    later_markets: LaterMarketsState = LaterMarketsState()
    regulation: RegulationState = RegulationState()
    reserve: dict[str, ReserveBook] = {}  # by company
    settled: list[date] = []  # The latest days.
    to_revise: list[date] = []


class Aggregator(Role[AggregatorState]):
    def __init__(self, scenario: Scenario) -> None:
        state = AggregatorState(wake_at=scenario.first_bid_at, trading=TradingState.first(scenario))
        super().__init__(AGGREGATOR, state, scenario.seed)
        self._scenario = scenario
        config, owners = scenario.aggregator, scenario.market_companies
        self._owners = owners
        self._policy = Policy(config.solver, config.control, max_pauses=config.max_pauses)
        self.on(SessionHistory, owners, self._take_history)
        self.on(FlexibleSessions, owners, self._take_sessions)
        self.on(GridLimits, owners, self._take_limits)
        market = [scenario.market_party]
        self.on(Schedule, market, self._take_schedule)
        self.on(Activation, market, self._take_activation)
        self._reserve = ReservePool(self, scenario, lambda: self.state.reserve)
        self._regulation = RegulationBroker(self, scenario, lambda: self.state.regulation)
        metered = [*owners, *self._regulation.companies, *self._reserve.companies]
        self.on(MeterReadings, metered, self._take_readings)
        self._later_markets = config.bidding and LaterMarkets(
            self,
            scenario,
            config.bidding,
            lambda: (self.state.later_markets, self.state.trading.position),
            self._limit_kw,
        )

    @property
    def _trader(self) -> Trader:
        return Trader(self._scenario, self.state.trading, self._limit_kw)

    def _site(self, owner: str) -> Site:
        return self.state.sites.setdefault(owner, Site())

    def upgraded_state(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Version 1 summed all companies' history, which is then held only to the sum of their limits."""
        history = stored["trading"].get("history", {})
        if demand := history.pop("demand", None):
            history["demands"] = {self._owners[0] if len(self._owners) == 1 else "": demand}
        return stored

    def _learn(self, owner: str, sessions: Sequence[Session]) -> None:
        if sessions:
            self.state.trading.history.learn(owner, np.array(rows_of(sessions)), self.now)

    def _take_schedule(self, message: Message[Schedule]) -> None:
        may_buy_later = bool(self._later_markets) and message.payload.day == self.state.later_markets.bid_day
        self._trader.take_schedule(message.payload, may_buy_later)

    def _take_activation(self, message: Message[Activation]) -> None:
        self.state.trading.position.take_activation(self._reserve.share_out(message.payload))

    def _take_history(self, message: Message[SessionHistory]) -> None:
        self._learn(message.header.source, message.payload.sessions)
        self._site(message.header.source).history_until = message.payload.until
        self._trader.await_histories(self.now)
        self.wake_by(max(self.now, self._trader.next_bid_at))

    def _take_sessions(self, message: Message[FlexibleSessions]) -> None:
        site, changes = self._site(message.header.source), message.payload
        site.sessions |= {s.session_id: OpenSession(session=s) for s in (*changes.opened, *changes.resumed)}
        is_real = self._scenario.has_real_chargers(message.header.source)
        for guess in changes.guessed:
            site.sessions.setdefault(
                guess.session_id, OpenSession(session=guess, is_guess=True, is_real=is_real)
            ).session = guess
        for session_id in changes.closed:
            site.sessions.pop(session_id, None)
        if changes.planned is not None:
            self._trader.take_plan(message.header.source, rows_of(changes.planned), self.now)
        since = site.history_until
        self._learn(message.header.source, [s for s in changes.opened if since is None or s.arrival >= since])
        self.wake_by(self.now)

    def _revise_for(self, readings: MeterReadings) -> None:
        """Marks the settled days that these readings touch."""
        state, zone = self.state, self._scenario.zone
        if not state.settled:
            return
        settled_until = local_time(state.settled[-1] + DAY, zone)
        for reading in (reading for reading in readings.readings if reading.start < settled_until):
            first, last = (
                t.astimezone(zone).date() for t in (reading.start, reading.end - timedelta.resolution)
            )
            state.to_revise = sorted({*state.to_revise, *(d for d in state.settled if first <= d <= last)})
            self.wake_by(self.now)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        owner, readings = message.header.source, message.payload.readings
        self._revise_for(message.payload)
        if owner in self._regulation.companies:
            readings = self._regulation.book(owner).take_readings(readings)
        if owner in self._reserve.companies:
            self._reserve.book(owner).take_readings(readings)
        if owner not in self._owners:
            return
        self.state.trading.position.take_readings(readings)
        sessions = self._site(owner).sessions
        for reading in readings:
            if reading.power_kw >= 0 and (car := sessions.get(reading.session_id)):
                car.take_reading(reading)
                if car.is_full:
                    del sessions[reading.session_id]

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self._site(message.header.source).limits = message.payload.limits[message.header.source]
        self.wake_by(self.now)

    def wake(self) -> None:
        now = self.now
        self._settle()
        known = self._known_cars()
        plugged = [(site, car) for site, car in known if car.wants_energy(now)]
        backlog_kwh = max(0.0, sum(_backlog_kwh(car, now) for _, car in plugged))
        self._bid(backlog_kwh)
        self.wake_by(min(next_quarter_start(now), self._trader.next_bid_at))
        if self._later_markets:
            self._later_markets.trade(backlog_kwh, lambda: self._as_array(plugged))
            if answers_due := self._later_markets.waits_until():
                self.wake_by(answers_due)
                return
        if plugged and quarter_of(now) in self.state.trading.position.baseline_kw:
            self._dispatch(plugged, self._drawn_kwh(known))
        else:  # With no baseline to follow, cars charge at once.
            for site in dict.fromkeys(site for site, _ in plugged):
                self.send(self._owners[site], DERGroupDispatches(starts={}, hold_until=now))

    def _known_cars(self) -> Cars:
        """Drops what was ordered for an earlier quarter-hour and is still unmetered: it was not drawn."""
        cars = [
            (n, car) for n, owner in enumerate(self._owners) for car in self._site(owner).sessions.values()
        ]
        metered_until = self._scenario.metered_until(self.now)
        for _, car in cars:
            car.profile = clip(car.profile, since=metered_until) if car.profile else []
        return cars

    def _bid(self, backlog_kwh: float) -> None:
        trader, market = self._trader, self._scenario.market_party
        if bid := trader.energy_bid(self.now, backlog_kwh):
            self.send(market, self._later_markets.day_ahead_bid(bid) if self._later_markets else bid)
        if offer := trader.reserve_bid(self.now, backlog_kwh):
            self._reserve.offer(AGGREGATOR, offer)

    def _settle(self) -> None:
        """A day whose meters report late is settled again. Its last notes are the ones that count."""
        state, trading, zone = self.state, self.state.trading, self._scenario.zone
        first_day = trading.next_settlement_day
        settlements = [*map(self._trader.settlement, state.to_revise), *self._trader.settlements(self.now)]
        for settlement in filter(None, settlements):
            self.note(settlement)
            bought = {"energy_kwh": trading.position.bought_kwh(quarters_of_day(settlement.day, zone))}
            self.keep("day", str(settlement.day), bought, settlement.model_dump(mode="json"))
        new_days = [first_day + n * DAY for n in range((trading.next_settlement_day - first_day).days)]
        for day in (*state.to_revise, *new_days):
            self._settle_markets(day)
        state.to_revise, state.settled = [], (state.settled + new_days)[-REVISABLE_DAYS:]
        if new_days:
            self._regulation.forget(state.settled[0])
            for book in state.reserve.values():
                book.forget(quarters_of_day(state.settled[0], zone).start)

    def _settle_markets(self, day: date) -> None:
        position, quarters = self.state.trading.position, quarters_of_day(day, self._scenario.zone)
        markets = position.by_market(quarters) if self._later_markets else {}
        regulation = self._regulation.accounts(quarters, position.price_per_mwh)
        reserve = self._reserve.accounts(quarters)
        if markets or regulation or reserve:
            self.note(MarketSettlement(day=day, markets=markets, regulation=regulation, reserve=reserve))

    def _drawn_kwh(self, known: Cars) -> float:
        """In this quarter-hour so far, net of all that is being discharged in it."""
        start = quarter_start(quarter_of(self.now))
        unmetered_kwh = (c.unmetered_kwh(self.now) - c.unmetered_kwh(start) for _, c in known if c.profile)
        metered_kwh = self.state.trading.position.metered_kwh.get(quarter_of(self.now), 0.0)
        given_kwh = self._later_markets.discharged_kwh if self._later_markets else 0.0
        return metered_kwh + sum(unmetered_kwh) - given_kwh

    def _dispatch(self, plugged: Cars, drawn_kwh: float) -> None:
        now, trader = self.now, self._trader
        origin, hold_until = quarter_start(quarter_of(now)), next_quarter_start(now) + HOLD_GRACE
        sessions, limit_kw = self._as_array(plugged), self._limit_kw(trader.window(now))
        situation = trader.situation(now, sessions, drawn_kwh, self._owners, limit_kw)
        orders = decide(situation, self._policy, self.seed_for("dispatch"))
        dispatches = {site: DERGroupDispatches(starts={}, hold_until=hold_until) for site, _ in plugged}
        columns = (orders.start_h.tolist(), orders.power_kw.tolist(), orders.pauses(sessions).tolist())
        for (site, car), start_h, power_kw, pauses in zip(plugged, *columns, strict=True):
            start, end = origin + timedelta(seconds=math.floor(start_h * 3600 + 1e-6)), car.session.departure
            if self._policy.control == "power":
                dispatches[site].powers_kw[car.session.session_id] = power_kw
                car.pauses += pauses
                car.is_paused = not power_kw
            elif power_kw and not car.has_begun(now):
                dispatches[site].starts[car.session.session_id] = start
            if power_kw and start < end:
                car.order(now, [Stretch(start=start, end=end, power_kw=power_kw)])
            elif car.profile:
                car.order(now, [])
        for site, dispatch in dispatches.items():
            self.send(self._owners[site], dispatch, expires=next_quarter_start(now))

    def _as_array(self, plugged: Cars) -> Sessions:
        origin = quarter_start(quarter_of(self.now))
        rows = [
            (
                (car.session.arrival - origin) / HOUR,
                (car.session.departure - origin) / HOUR,
                car.left_kwh(self.now),
                car.session.max_power_kw,
                site,
                0.0,
                car.pauses,
                car.has_begun(self.now) and not car.is_paused,
                False,
            )
            for site, car in plugged
        ]
        sessions = np.array(rows, SESSION)
        for site, owner in enumerate(self._owners):
            here, min_current_a = sessions["site"] == site, self._scenario.sbvpp[owner].min_current_a
            sessions["min_power_kw"][here] = least_power_kw(sessions["power_kw"][here], min_current_a)
        return sessions

    def _limit_kw(self, window: range) -> Floats:
        sites = ((self._scenario.sbvpp[owner].limit_kw, self._site(owner).limits) for owner in self._owners)
        return np.array([limit_by_quarter(window, kw, limits) for kw, limits in sites]).reshape(
            -1, len(window)
        )


def _backlog_kwh(car: OpenSession, now: datetime) -> float:
    """What charging on arrival would have delivered by now, and we have not."""
    session = car.session
    on_arrival_kwh = min(session.energy_kwh, session.max_power_kw * ((now - session.arrival) / HOUR))
    return on_arrival_kwh - (session.energy_kwh - car.left_kwh(now))
