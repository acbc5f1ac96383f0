"""A site's dealings with the aggregator: it offers its stays, and turns each dispatch into wishes."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.agents.open_session import rows_of
from fleetvpp.agents.quarter_limits import limit_by_quarter
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.orders import NO_WISH, Wish, full_at, seconds
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.state import MarketState, SiteState
from fleetvpp.agents.site.stay import Stay
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.discharging import discharge_kw
from fleetvpp.optimizers.charging.problem import AWAKE_SHARE, DONE_KWH, Problem
from fleetvpp.optimizers.forecasting import flexibility
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import Session, Stretch, clip
from fleetvpp.protocol.messages.flexibility import (
    DERGroupDispatches,
    DischargeAnswer,
    DischargeRequest,
    FlexibilityForecast,
    FlexibilityPoint,
    FlexibleSessions,
)
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, SECOND, next_quarter_start, quarter_of, quarter_start
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR

FORECAST_EVERY = timedelta(hours=6)


class Market(Part):
    def __init__(
        self, site: Role[SiteState], scenario: Scenario, room: Room, pose: Callable[[list[Stay]], Problem]
    ) -> None:
        super().__init__(site, scenario)
        self._room = room
        self._pose = pose
        site.on(DERGroupDispatches, [AGGREGATOR], self._take_dispatch)
        if self.config.discharge:
            site.on(DischargeRequest, [AGGREGATOR], self._take_discharge_request)

    @property
    def _state(self) -> MarketState:
        return self.site.state.market

    def adapt(self) -> None:
        self._state.told_at = None

    def _take_dispatch(self, message: Message[DERGroupDispatches]) -> None:
        if message.payload != self._state.dispatch:
            self._state.dispatch = message.payload
            self.reschedule()

    def wish_for(self, stay: Stay) -> Wish:
        """Should the aggregator fall silent, its hold runs out and everyone charges."""
        dispatch, session = self._state.dispatch, stay.session
        if stay.discharge:
            return Wish.of([stay.discharge], stay.discharge.end)
        if session.arrival > self.now:
            return Wish(seconds(session.arrival) + 1)
        if dispatch is None or dispatch.hold_until <= self.now:
            return NO_WISH
        hold_s = seconds(dispatch.hold_until)
        if (power_kw := dispatch.powers_kw.get(session.session_id)) is not None:
            # The aggregator does not know of the pauses that the site's own limit has caused.
            pauses, drawn_kw = stay.pauses_and_power_kw(self.now)
            most = self.scenario.aggregator.max_pauses
            if drawn_kw and most is not None and pauses >= most:
                power_kw = max(power_kw, AWAKE_SHARE * session.max_power_kw)
            return Wish(hold_s, [(0, hold_s, power_kw)] if power_kw else [])
        start = self.now if stay.has_begun(self.now) else dispatch.starts.get(session.session_id)
        return Wish(
            hold_s, [(seconds(start), seconds(session.departure), session.max_power_kw)] if start else []
        )

    def offer(self, stays: Sequence[Stay], changes: FlexibleSessions) -> None:
        """Adds what the aggregator does not yet know of these stays."""
        for stay in stays:
            session = stay.session
            is_open = stay.metered_kwh < session.energy_kwh - DONE_KWH and stay.left_at is None
            if not is_open or stay.discharge or (stay.need and stay.need.plan is not None):
                changes.closed += [session.session_id] * stay.is_offered
                stay.is_offered = False
                continue
            has_ended = stay.offer and stay.metered_kwh - stay.untold_kwh >= stay.offer.energy_kwh - DONE_KWH
            is_resumed = bool(stay.metered_kwh or stay.untold_kwh) and (has_ended or not stay.is_offered)
            if is_resumed:
                giving = clip((stretch for stretch in stay.profile if stretch.power_kw < 0), until=self.now)
                stay.untold_kwh = stay.metered_kwh + stay.gain_kwh(giving)
            offer = self._as_offered(stay)
            if offer != stay.offer or not stay.is_offered:
                (changes.resumed if is_resumed else changes.guessed).append(offer)
                stay.offer, stay.is_offered = offer, True

    def _as_offered(self, stay: Stay) -> Session:
        """The aggregator is told a departure that leaves it no later start than the site would."""
        session = stay.session
        due = (
            full_at(stay, self.now) if stay.is_urgent else (stay.need and stay.need.due) or session.departure
        )
        due = min(session.departure, max(due, full_at(stay, self.now), session.arrival + SECOND))
        energy_kwh = max(0.0, session.energy_kwh - stay.untold_kwh)
        return session.model_copy(update={"departure": due, "energy_kwh": energy_kwh})

    def _take_discharge_request(self, message: Message[DischargeRequest]) -> None:
        request, until, changes = message.payload, next_quarter_start(self.now), FlexibleSessions()
        stays = [
            s for s in self.site.state.stays.values() if s.left_at is None and s.session.departure > self.now
        ]
        is_giving = any(stay.discharge and stay.discharge.end > self.now for stay in stays)
        given_kw = 0.0
        if stays and not is_giving and quarter_of(request.time) == quarter_of(self.now):
            problem = self._pose(stays)
            depth_kwh = np.zeros(len(problem.cars))
            depth_kwh[: len(stays)] = [stay.depth_kwh for stay in stays]
            wanted_kw = min(request.power_kw, self._room.export_kw())
            powers_kw = discharge_kw(problem, depth_kwh, seconds(until), wanted_kw).tolist()
            for stay, power_kw in zip(stays, powers_kw, strict=False):
                if power_kw:
                    stay.discharge = Stretch(start=self.now, end=until, power_kw=-power_kw)
                    given_kw += power_kw
                    self.offer([stay], changes)
                    self.reschedule()
        if changes.closed:
            self.site.send(AGGREGATOR, changes)
        answer = DischargeAnswer(time=request.time, power_kw=round(given_kw, 3))
        self.site.send(AGGREGATOR, answer, correlation_id=message.header.message_id)

    def tell_room(self, correlation_id: str | None = None) -> None:
        limits = GridLimits(limits={self.site.name: self._room.for_plans(with_margin=False)})
        self.site.send(AGGREGATOR, limits, correlation_id=correlation_id)

    def tell_outlook(self, planned: Sequence[Stay] | None) -> None:
        """Says what the site can really do, so that bids can be kept. `planned` is given when it changes."""
        state, has_building = self._state, self.site.state.room.building_kw is not None
        every = HOUR if has_building else FORECAST_EVERY
        is_due = state.told_at is None or self.now >= state.told_at + every
        sessions = [self._as_planned(stay) for stay in planned or () if stay.need and stay.need.plan is None]
        if planned is not None:
            state.planned = [session for session in sessions if session.energy_kwh]
        if is_due or planned is not None:
            state.told_at = self.now
            if has_building or planned is not None:
                self.tell_room()
            if self.scenario.aggregator.bidding:
                self.site.send(AGGREGATOR, self._flexibility())
        if planned is not None:
            self.site.send(AGGREGATOR, FlexibleSessions(planned=state.planned))
        self.site.wake_by((state.told_at or self.now) + every)

    def _as_planned(self, stay: Stay) -> Session:
        session = stay.session
        due = max((stay.need and stay.need.due) or session.departure, session.full_on_arrival_at)
        return session.model_copy(
            update={"departure": min(session.departure, max(due, session.arrival + SECOND))}
        )

    def learn(self, sessions: Sequence[Session]) -> None:
        self._state.unsummed += sessions if self.scenario.aggregator.bidding else ()

    def _flexibility(self) -> FlexibilityForecast:
        state, terms = self._state, self.config.discharge
        round_trip = terms.round_trip if terms else 1.0
        guesses = self.config.departures == "learned" or self.scenario.has_real_chargers(self.site.name)
        flexibility.add_sessions(state.flexibility, self._rows(state.unsummed, guesses), round_trip)
        state.unsummed = []
        quarters = range(quarter_of(self.now), quarter_of(self.now) + flexibility.FORECAST_QUARTERS)
        room_kw = limit_by_quarter(quarters, self.config.limit_kw, self._room.for_plans(with_margin=False))
        planned: dict[int, list[float]] = {}
        flexibility.add_sessions(planned, self._rows(state.planned, guesses=False), round_trip)
        since = quarter_of(self.scenario.history_from)
        rows = flexibility.expected(
            state.flexibility, planned, since, quarters, room_kw * QUARTER_H, self.scenario.zone
        )
        points = [
            FlexibilityPoint(
                time=quarter_start(quarter), **dict(zip(flexibility.Flexibility._fields, row, strict=True))
            )
            for quarter, row in zip(quarters, rows.round(3).tolist(), strict=False)
        ]
        return FlexibilityForecast(points=points)

    def _rows(self, sessions: Sequence[Session], guesses: bool) -> Floats:
        """A site that `guesses` departures can use only the slack that its guess leaves."""
        terms, memory = self.config.discharge, self.site.state.memory
        depths_kwh = [terms.depth_kwh if terms and terms.allows(session) else 0.0 for session in sessions]
        rows = np.column_stack((np.array(rows_of(sessions)).reshape(-1, 4), depths_kwh))
        for hour in np.unique(rows[:, 0] // 3600) if guesses else ():
            middle: datetime = quarter_start(4 * int(hour) + 2)
            length, kwh = memory.guess(middle, self.scenario.zone, self.config.caution) or (0 * HOUR, 0)
            here = rows[:, 0] // 3600 == hour
            arrival_s, departure_s, energy_kwh, power_kw, _ = rows[here].T
            slack_h = np.maximum(0, length / HOUR - kwh / power_kw)
            rows[here, 1] = np.minimum(departure_s, arrival_s + 3600 * (energy_kwh / power_kw + slack_h))
        return rows
