"""An SBVPP without routes. The aggregator times its sessions; it guards the limit and the drivers' needs."""

from datetime import UTC, datetime, timedelta

import numpy as np

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.agents.site.lender import Lender
from fleetvpp.agents.site.site_demands import demands_of, limit_of
from fleetvpp.agents.site.site_memory import SiteMemory, extended
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.site_sharing import Limit, Profile, plan_site
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    MeterReadings,
    Session,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, FlexibleSessions, SessionHistory
from fleetvpp.protocol.messages.grid import DERGroupForecasts, GridLimits, LoadBlock
from fleetvpp.protocol.quarters import HOUR, QUARTER, QUARTER_H, at_second, next_quarter_start
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR, OPERATORS

FORECAST_EVERY = timedelta(hours=6)
# A car that leaves this much of what it was offered is full.
REFUSED_KWH = 0.05
NEVER = datetime.max.replace(tzinfo=UTC)


class MarketSiteState(RoleState):
    sessions: dict[str, OpenSession] = {}  # Those that may still want energy.
    sated: dict[str, OpenSession] = {}  # Guessed ones that stopped drawing, and any that have just left.
    dispatch: DERGroupDispatches | None = None
    limits: list[PowerLimit] = []
    memory: SiteMemory = SiteMemory()
    history_until: datetime | None = None
    forecast_at: datetime | None = None
    departed: dict[str, datetime] = {}  # Sessions whose last reading may yet come.
    start_by: dict[str, datetime] = {}  # Sessions that the market may hold only until then.
    urgent: list[str] = []
    # By session. Only a site that discharges has any, but its scenario may change while a car is lent.
    lenders: dict[str, Lender] = {}


class MarketSite(Role[MarketSiteState]):
    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, MarketSiteState(), scenario.seed)
        self._config = scenario.sbvpp[name]
        self._zone = scenario.zone
        self._metered_until = scenario.metered_until
        self._dvpp = scenario.dvpp_of(self._config.feeder)
        self._devices = scenario.gateway_of(name)
        self.on(SessionHistory, OPERATORS, self._take_history)
        self.on(EndDeviceEvents, [self._devices], self._take_events)
        self.on(MeterReadings, [self._devices], self._take_readings)
        self.on(Bookings, OPERATORS, self._take_bookings)
        self.on(ChargeNow, OPERATORS, self._take_charge_now)
        self.on(GridLimits, [self._dvpp], self._take_limits)
        self.on(DERGroupDispatches, [AGGREGATOR], self._take_dispatch)

    def adapt(self) -> None:
        self.state.forecast_at = None
        self._end_lending()
        self.wake_by(self.now)  # Its limit may be lower.

    def _end_lending(self) -> None:
        """The aggregator has let go of a lent car, so it charges at once."""
        state = self.state
        for session_id, lender in state.lenders.items():
            if lender.lent:
                state.sessions[session_id], state.start_by[session_id] = lender.lent, self.now
        state.lenders = {}

    def _is_news(self, session: Session) -> bool:
        return self.state.history_until is None or session.arrival >= self.state.history_until

    def _take_history(self, message: Message[SessionHistory]) -> None:
        for session in message.payload.sessions:
            self.state.memory.learn(session, self._zone)
        self.state.history_until = message.payload.until
        self.send(AGGREGATOR, message.payload)
        self._send_forecast()

    def _take_events(self, message: Message[EndDeviceEvents]) -> None:
        state, changes = self.state, FlexibleSessions()
        for event in message.payload.events:
            if event.kind == "plugged":
                self._open(event, changes)
                continue
            state.start_by.pop(event.session_id, None)
            state.urgent = [key for key in state.urgent if key != event.session_id]
            if plugged := state.sessions.pop(event.session_id, None):
                changes.closed.append(event.session_id)
                state.sated[event.session_id] = plugged
            if event.session_id in state.sated:
                state.departed[event.session_id] = event.time
                self.wake_by(self.now)
        if changes.opened or changes.guessed or changes.closed:
            self.send(AGGREGATOR, changes)
            self.wake_by(self.now)

    def _open(self, event: EndDeviceEvent, changes: FlexibleSessions) -> None:
        if event.need is None:
            raise ValueError(f"session {event.session_id} does not say what power it can take")
        plugged = self.state.sessions[event.session_id] = OpenSession(session=event.need)
        if self._config.departures == "learned":
            plugged.session = self.state.memory.guess(event.need, self._zone, self._config.caution)
            plugged.is_guess = True
            changes.guessed.append(plugged.session)
        else:
            changes.opened.append(event.need)
            if self._is_news(event.need):
                self.state.memory.learn(event.need, self._zone)

    def _take_bookings(self, message: Message[Bookings]) -> None:
        changes = FlexibleSessions()
        for booking in message.payload.bookings:
            if booking.departure <= self.now:
                raise ValueError(f"the departure at {booking.departure.isoformat()} has passed")
            self._take_booking(booking, changes)
        self._tell_of(changes)

    def _take_booking(self, booking: Booking, changes: FlexibleSessions) -> None:
        for session_id in self._required_at(booking.charger_id or ""):
            plugged = self.state.sessions[session_id]
            facts = booking.model_dump(include={"departure", "energy_kwh", "priority"}, exclude_defaults=True)
            plugged.session = plugged.session.model_copy(update=facts)
            changes.guessed.append(plugged.session)

    def _take_charge_now(self, message: Message[ChargeNow]) -> None:
        changes = FlexibleSessions()
        for charger_id in message.payload.charger_ids:
            for session_id in self._required_at(charger_id):
                if session_id not in self.state.urgent:
                    self._hurry(session_id, changes)
        self._tell_of(changes)

    def _hurry(self, session_id: str, changes: FlexibleSessions) -> None:
        self.state.urgent.append(session_id)
        self._start_by(session_id, self.now, changes)

    def _start_by(self, session_id: str, start: datetime, changes: FlexibleSessions) -> None:
        """The aggregator is told a departure that leaves it no later start."""
        plugged, self.state.start_by[session_id] = self.state.sessions[session_id], start
        changes.guessed.append(
            plugged.session.model_copy(update={"departure": self._full_at(plugged, start)})
        )

    def _full_at(self, plugged: OpenSession, start: datetime) -> datetime:
        hours = min(1e4, plugged.left_kwh(self.now) / plugged.session.max_power_kw)
        return min(plugged.session.departure, start + max(QUARTER, hours * HOUR))

    def _sessions_at(self, charger_id: str) -> list[str]:
        return [key for key, p in self.state.sessions.items() if p.session.charger_id == charger_id]

    def _required_at(self, charger_id: str) -> list[str]:
        if not (sessions := self._sessions_at(charger_id)):
            raise ValueError(f"no vehicle at a charger {charger_id!r} of {self.name} is waiting for energy")
        return sessions

    def _tell_of(self, changes: FlexibleSessions) -> None:
        if changes.guessed:
            self.send(AGGREGATOR, changes)
        self.wake_by(self.now)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        state = self.state
        for reading in message.payload.readings:
            if plugged := state.sessions.get(reading.session_id) or state.sated.get(reading.session_id):
                plugged.take_reading(reading)
                if plugged.is_full and reading.session_id in state.sessions:
                    del state.sessions[reading.session_id]
                    self._keep_session(plugged)
        self.send(AGGREGATOR, message.payload)

    def _keep_session(self, plugged: OpenSession) -> None:
        session = plugged.session
        self.keep(
            "charging",
            session.session_id,
            {"energy_kwh": session.energy_kwh},
            {"energy_kwh": plugged.metered_kwh},
        )

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self.state.limits = message.payload.limits[self.name]
        self.send(AGGREGATOR, message.payload, correlation_id=message.header.message_id)
        self.wake_by(self.now)

    def _take_dispatch(self, message: Message[DERGroupDispatches]) -> None:
        self.state.dispatch = message.payload
        self.wake_by(self.now)

    def _send_forecast(self) -> None:
        self.state.forecast_at = self.now
        self.send(self._dvpp, DERGroupForecasts(blocks={self.name: self._expected_load()}))

    def _expected_load(self) -> list[LoadBlock]:
        return self.state.memory.expected_load(self.now)

    def wake(self) -> None:
        state = self.state
        if state.forecast_at is None or self.now >= state.forecast_at + FORECAST_EVERY:
            self._send_forecast()
        self._learn_from_departed()
        controls = self._revise_guesses()
        if waiting := [plugged for plugged in state.sessions.values() if plugged.wants_energy(self.now)]:
            controls += self._command(waiting)
        if controls:
            self.send(self._devices, EndDeviceControls(controls=controls))

    def _learn_from_departed(self) -> None:
        """A guessed session is learned once it is over, as it really was."""
        state, finished = self.state, []
        for session_id, departure in state.departed.items():
            plugged = state.sated.pop(session_id)
            self._keep_session(plugged)
            if plugged.is_guess and departure > plugged.session.arrival and self._is_news(plugged.session):
                facts = {"departure": departure, "energy_kwh": plugged.metered_kwh}
                finished.append(plugged.session.model_copy(update=facts))
                state.memory.learn(finished[-1], self._zone)
        state.departed = {}
        if finished:
            self.send(
                AGGREGATOR, SessionHistory(sessions=finished, until=state.history_until or at_second(0))
            )

    def _revise_guesses(self) -> list[EndDeviceControl]:
        """A wrong guess must never stop a charge: only the car says when it is full."""
        state, changes, controls = self.state, FlexibleSessions(), []
        metered_until = self._metered_until(self.now)
        for session_id, plugged in [(key, p) for key, p in state.sessions.items() if p.is_guess]:
            self.wake_by(next_quarter_start(self.now))
            session, left_kwh = plugged.session, plugged.left_kwh(self.now)
            if energy_of(clip(plugged.profile, until=metered_until)) > REFUSED_KWH:
                state.sated[session_id] = state.sessions.pop(session_id)
                changes.closed.append(session_id)
                controls.append(control_for(session, []))
            elif session.departure <= next_quarter_start(self.now) or (
                plugged.has_begun(self.now) and left_kwh < session.max_power_kw * QUARTER_H
            ):
                plugged.session = extended(session, self.now, session.energy_kwh - left_kwh)
                changes.guessed.append(plugged.session)
        if changes.closed or changes.guessed:
            self.send(AGGREGATOR, changes)
        return controls

    def _dispatch(self) -> DERGroupDispatches | None:
        return self.state.dispatch

    def _drawn_kw(self, waiting: list[OpenSession]) -> Floats | None:
        """Simulated cars do not mind being swapped."""
        return None

    def _is_as_ordered(self, profile: list[Stretch], ordered: list[Stretch]) -> bool:
        return profile == ordered

    def _command(self, waiting: list[OpenSession]) -> list[EndDeviceControl]:
        # Should the aggregator fall silent, the hold runs out and everyone charges.
        dispatch = self._dispatch()
        hold_until = max(self.now, dispatch.hold_until if dispatch else self.now)
        if hold_until > self.now:
            self.wake_by(hold_until)
        controls = []
        for plugged, planned in zip(waiting, self._plan(waiting, hold_until), strict=True):
            # A start after the hold is only a fallback, and is commanded if it comes to that.
            if hold_until > self.now and planned and planned[0][0] >= hold_until.timestamp():
                planned = []
            profile = [Stretch(start=at_second(a), end=at_second(b), power_kw=kw) for a, b, kw in planned]
            if not self._is_as_ordered(profile, clip(plugged.profile, since=self.now)):
                plugged.order(self.now, profile)
                controls.append(control_for(plugged.session, profile))
        return controls

    def _plan(self, waiting: list[OpenSession], hold_until: datetime) -> list[Profile]:
        now, state, dispatch = self.now, self.state, self._dispatch()
        starts, powers_kw = (
            (dispatch.starts, dispatch.powers_kw) if dispatch and hold_until > now else ({}, {})
        )

        def full_from(plugged: OpenSession) -> datetime:
            session_id = plugged.session.session_id
            if session_id in powers_kw:
                wished = now if powers_kw[session_id] >= plugged.session.max_power_kw else hold_until
            else:
                wished = now if plugged.has_begun(now) else starts.get(session_id, hold_until)
            return min(wished, max(now, state.start_by.get(session_id, NEVER)))

        demands = demands_of(waiting, now, self._config.min_current_a)
        for index, plugged in enumerate(waiting):
            if plugged.session.session_id in state.urgent:
                # Without slack it comes first for a limit too, and is planned again if that holds it up.
                self.wake_by(full_at := self._full_at(plugged, now))
                demands.departure_s[index] = int(full_at.timestamp())
        wishes = demands._replace(
            low_kw=np.minimum(demands.power_kw, [powers_kw.get(p.session.session_id, 0.0) for p in waiting]),
            full_from_s=np.array([full_from(plugged).timestamp() for plugged in waiting], np.int64),
            drawn_kw=self._drawn_kw(waiting),
        )
        return plan_site(wishes, int(hold_until.timestamp()), [self._site_limit(len(waiting))])

    @property
    def _connection_kw(self) -> float:
        return self._config.limit_kw

    def _limits(self) -> list[PowerLimit]:
        self.state.limits = [limit for limit in self.state.limits if limit.end > self.now]
        return self.state.limits

    def _site_limit(self, sessions: int) -> Limit:
        limit = limit_of(sessions, self._connection_kw, self._limits(), self.now)
        capacity_kw, peak_kw = self.state.memory.capacity_and_peak_kw(self.now)
        return limit._replace(capacity_kw=capacity_kw, peak_kw=peak_kw)


def control_for(session: Session, profile: list[Stretch]) -> EndDeviceControl:
    return EndDeviceControl(charger_id=session.charger_id, session_id=session.session_id, profile=profile)
