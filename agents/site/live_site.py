"""An SBVPP whose chargers are real. It finds each session's need, and replans from the meters.

Sessions with a need are planned as at any site. The others, and those whose need is met, yield:
their gateway shares among them whatever the planned ones leave.
"""

from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.agents.site.market_site import NEVER, MarketSite, MarketSiteState, control_for
from fleetvpp.agents.site.stay import Mode, Need, Stay
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Booking, ChargerStates
from fleetvpp.protocol.messages.devices import (
    BuildingReadings,
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvent,
    MeterReadings,
    Session,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, FlexibleSessions
from fleetvpp.protocol.messages.grid import GridLimits, LoadBlock
from fleetvpp.protocol.quarters import HOUR, QUARTER
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR

# Its gateway takes over after five minutes without a word.
SPEAK_EVERY = timedelta(minutes=1)
# A plan runs this much past the need, so that it does not end before the meter has confirmed it.
OVERRUN = timedelta(minutes=2)
# What was ordered this long ago and is still unmetered is taken as not drawn.
METER_PATIENCE = timedelta(minutes=20)
# A profile that has moved less than this is not sent again.
DEAD_BAND = timedelta(seconds=45)
STANDING = timedelta(days=30)
# A vehicle not seen before may take only one phase, at 16 A.
ONE_PHASE_KW = 3.68
MOST_BOOKINGS = MOST_VEHICLES = 10_000


class LiveSiteState(MarketSiteState):
    stays: dict[str, Stay] = {}  # by session
    bookings: list[Booking] = []  # For sessions to come.
    vehicle_kw: dict[str, float] = {}  # The most that each drew in its last session.
    headroom_kw: float | None = None
    limits_sent: list[PowerLimit] | None = None
    has_new_load: bool = False
    # Each new plan may swap cars, so the last one stands until something calls for another.
    replan_at: datetime | None = None


class LiveSite(MarketSite):
    state: LiveSiteState

    def __init__(
        self, name: str, scenario: Scenario, need_by_plan: Callable[[Stay], Need | None] = lambda _: None
    ) -> None:
        super().__init__(name, scenario)
        self.state = LiveSiteState(wake_at=scenario.first_bid_at)
        self._need_by_plan = need_by_plan
        self._charger_ids = set(scenario.gateway[self._devices].sites[name].chargers)
        self.own_limits: list[PowerLimit] = []
        self.on(ChargerStates, [self._devices], self._take_states)
        self.on(BuildingReadings, [self._devices], lambda _: None)

    def adapt(self) -> None:
        """Sessions end that were simulated, or whose charger has left the scenario."""
        super().adapt()
        state = self.state
        state.limits_sent = None
        for session_id, plugged in (state.sessions | state.sated).items():
            if session_id not in state.stays or plugged.session.charger_id not in self._charger_ids:
                state.sated[session_id] = state.sessions.pop(session_id, plugged)
                state.departed[session_id] = self.now

    def _plugged(self, session_id: str) -> OpenSession:
        return self.state.sessions.get(session_id) or self.state.sated[session_id]

    def _open(self, event: EndDeviceEvent, changes: FlexibleSessions) -> None:
        state, rated_kw = self.state, event.max_power_kw or ONE_PHASE_KW
        if event.session_id not in state.stays:
            stay = state.stays[event.session_id] = Stay(
                charger_id=event.charger_id, vehicle_id=None, arrival=event.time, rated_kw=rated_kw
            )
            if guess := state.memory.guess_stay(event.time, self._zone, self._config.caution):
                stay.learned = Need(
                    source="learned", departure=event.time + guess[0] * HOUR, energy_kwh=guess[1]
                )
            ids = event.model_dump(include={"session_id", "charger_id"})
            unknown = Session(
                arrival=event.time, departure=event.time + HOUR, energy_kwh=0, max_power_kw=rated_kw, **ids
            )
            state.sated[event.session_id] = OpenSession(session=unknown, is_guess=True, is_real=True)
        stay = state.stays[event.session_id]
        stay.vehicle_id = event.vehicle_id  # A card may be shown after the plug-in.
        fitting = [b for b in state.bookings if _is_for(b, stay) and b.departure > event.time]
        if fitting and stay.booking is None:
            stay.booking = min(fitting, key=lambda booking: booking.departure)
            state.bookings.remove(stay.booking)
        state.has_new_load = True
        self.wake_by(self.now)

    def _take_booking(self, booking: Booking, changes: FlexibleSessions) -> None:
        state = self.state
        if booking.charger_id and booking.charger_id not in self._charger_ids:
            raise ValueError(f"{self.name} has no charger {booking.charger_id!r}")
        if stay := next(
            (s for key, s in state.stays.items() if _is_for(booking, s) and key not in state.departed), None
        ):
            if stay.need and stay.need.source == "plan":
                raise ValueError(
                    f"the session at {stay.charger_id!r} follows the route plan; change its route"
                )
            if booking.energy_kwh is None and stay.booking:
                booking = booking.model_copy(update={"energy_kwh": stay.booking.energy_kwh})
            stay.booking = booking
            return
        same = booking.model_dump(include={"charger_id", "vehicle_id", "departure"})
        state.bookings = [
            b for b in state.bookings if b.departure > self.now and b.model_dump(include=set(same)) != same
        ]
        if len(state.bookings) >= MOST_BOOKINGS:
            raise ValueError(f"{self.name} holds {MOST_BOOKINGS:,} bookings, which is the most")
        state.bookings.append(booking)

    def _sessions_at(self, charger_id: str) -> list[str]:
        return [key for key, stay in self.state.stays.items() if stay.charger_id == charger_id]

    def _hurry(self, session_id: str, changes: FlexibleSessions) -> None:
        self.state.urgent.append(session_id)
        self.state.replan_at = None

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        for reading in message.payload.readings:
            if stay := self.state.stays.get(reading.session_id):
                stay.peak_kw = min(stay.rated_kw, max(stay.peak_kw, reading.power_kw))
        super()._take_readings(message)
        self.wake_by(self.now)

    def _take_dispatch(self, message: Message[DERGroupDispatches]) -> None:
        super()._take_dispatch(message)
        self.state.replan_at = None

    def _take_states(self, message: Message[ChargerStates]) -> None:
        state = self.state
        is_news = state.headroom_kw != message.payload.headroom_kw
        state.headroom_kw = message.payload.headroom_kw
        for charger in message.payload.chargers:
            if stay := state.stays.get(charger.session_id or ""):
                facts = (charger.condition in ("charging", "waiting", "paused"), charger.takes_kw)
                is_news |= facts != (stay.follows_limits, stay.takes_kw)
                stay.follows_limits, stay.takes_kw = facts
        if is_news and state.sessions:
            state.replan_at = None
            self.wake_by(self.now)

    @property
    def _connection_kw(self) -> float:
        """Less what goes to those who have asked to charge now and have no need to be planned by."""
        state = self.state
        headroom_kw = self._config.limit_kw if state.headroom_kw is None else state.headroom_kw
        urgent = (stay for stay in state.stays.values() if stay.mode == "urgent" and stay.follows_limits)
        return max(0.0, headroom_kw - sum(stay.takes_kw or stay.rated_kw for stay in urgent))

    def _limits(self) -> list[PowerLimit]:
        return super()._limits() + [limit for limit in self.own_limits if limit.end > self.now]

    def _expected_load(self) -> list[LoadBlock]:
        blocks = super()._expected_load()
        for key, stay in self.state.stays.items():
            plugged, power_kw = self._plugged(key), stay.takes_kw or stay.rated_kw
            if key in self.state.sessions:
                end, energy_kwh = plugged.session.departure, max(0.0, plugged.left_kwh(self.now))
            else:
                end, energy_kwh = (
                    self.now + 2 * HOUR,
                    2 * power_kw * (stay.follows_limits and stay.mode != "stopped"),
                )
            if energy_kwh and end > self.now:
                blocks.append(
                    LoadBlock(start=self.now, end=end, energy_kwh=energy_kwh, max_power_kw=power_kw)
                )
        return blocks

    def wake(self) -> None:
        state, changes, controls = self.state, FlexibleSessions(), dict[str, EndDeviceControl]()
        self._forget_departed()
        if state.limits_sent != (limits := self._limits()):
            state.limits_sent, state.replan_at = limits, None
            self.send(self._devices, GridLimits(limits={self.name: limits}))
        for session_id, stay in state.stays.items():
            if control := self._revise(session_id, stay, changes):
                controls[session_id] = control
        if changes.guessed or changes.closed:
            self.send(AGGREGATOR, changes)
        planned = [p for key, p in state.sessions.items() if state.stays[key].mode == "planned"]
        waiting = [plugged for plugged in planned if plugged.wants_energy(self.now)]
        is_due = state.replan_at is None or state.replan_at <= self.now
        if waiting and (is_due or controls or changes.guessed or any(map(self._ends_short, waiting))):
            controls |= {str(control.session_id): control for control in self._command(waiting)}
            state.replan_at = min(self.now + QUARTER, state.wake_at or NEVER)
        if waiting and state.replan_at:
            self.wake_by(state.replan_at)
        if state.stays:
            self.send(self._devices, EndDeviceControls(controls=list(controls.values())))
        self.wake_by(self.now + (SPEAK_EVERY if state.stays else HOUR))
        is_rested = state.forecast_at is None or self.now >= state.forecast_at + SPEAK_EVERY
        if is_rested and (
            state.has_new_load or state.forecast_at is None or self.now >= state.forecast_at + HOUR
        ):
            state.has_new_load = False
            self._send_forecast()

    def _ends_short(self, plugged: OpenSession) -> bool:
        """Its profile is about to run out, and the meter lags behind it."""
        rest = clip(plugged.profile, since=self.now)
        if not rest or not self.now + 2 * SPEAK_EVERY >= rest[-1].end < plugged.session.departure:
            return False
        return plugged.left_kwh(self.now) - energy_of(rest) > plugged.session.max_power_kw * (
            DEAD_BAND / HOUR
        )

    def _drawn_kw(self, waiting: list[OpenSession]) -> Floats:
        return np.array([sum(s.power_kw for s in p.profile if s.start < self.now <= s.end) for p in waiting])

    def _forget_departed(self) -> None:
        state = self.state
        for session_id, departure in state.departed.items():
            state.replan_at = None
            stay, plugged = state.stays.pop(session_id, None), state.sated[session_id]
            if stay is None:
                continue
            plugged.session.max_power_kw = stay.peak_kw or stay.rated_kw
            if stay.vehicle_id and stay.peak_kw:
                state.vehicle_kw.pop(stay.vehicle_id, None)
                state.vehicle_kw[stay.vehicle_id] = stay.peak_kw
                if len(state.vehicle_kw) > MOST_VEHICLES:
                    del state.vehicle_kw[next(iter(state.vehicle_kw))]
            if stay.need:
                facts = {"departure": departure.isoformat(), "energy_kwh": plugged.metered_kwh}
                self.keep("need", session_id, stay.need.model_dump(mode="json", exclude_none=True), facts)
        self._learn_from_departed()

    def _revise(self, session_id: str, stay: Stay, changes: FlexibleSessions) -> EndDeviceControl | None:
        """Brings a session in line with its need. Returns a control if its mode changes."""
        state, plugged = self.state, self._plugged(session_id)
        need = self._need_by_plan(stay) or stay.booked_need() or stay.learned
        is_unmet = need is not None and plugged.metered_kwh < need.energy_kwh
        is_urgent = session_id in state.urgent
        # Only a guess lapses; a vehicle that is late to leave still gets what was asked for it.
        is_open = need is not None and is_unmet and (need.source != "learned" or need.departure > self.now)
        if need and is_open and stay.follows_limits:
            mode: Mode = "planned"
            state.sessions[session_id] = state.sated.pop(session_id, plugged)
            plugged.profile = clip(plugged.profile, since=self.now - METER_PATIENCE)
            if (
                self._fit_to(need, stay, plugged)
                or stay.mode != mode
                or (is_urgent and state.start_by.get(session_id, self.now) > self.now)
            ):
                slowest_kw = state.vehicle_kw.get(stay.vehicle_id or "", max(ONE_PHASE_KW, stay.rated_kw / 3))
                hours = max(0.0, plugged.left_kwh(self.now)) / min(slowest_kw, plugged.session.max_power_kw)
                start_by = self.now if is_urgent else max(self.now, need.departure - min(hours, 1e4) * HOUR)
                self._start_by(session_id, start_by, changes)
        else:
            mode = (
                "urgent"
                if is_urgent
                else "stopped"
                if need and need.is_exact and not is_unmet
                else "yielding"
            )
            if session_id in state.sessions:
                state.sated[session_id], plugged.profile = state.sessions.pop(session_id), []
                changes.closed.append(session_id)
        was, stay.mode, stay.need = stay.mode, mode, need
        if mode == was:
            return None
        standing = [Stretch(start=self.now, end=self.now + STANDING, power_kw=stay.rated_kw)]
        control = control_for(plugged.session, standing if mode in ("urgent", "yielding") else [])
        control.yields = mode == "yielding" or None
        return control

    def _fit_to(self, need: Need, stay: Stay, plugged: OpenSession) -> bool:
        """Returns whether the session has changed."""
        was, power_kw = plugged.session, stay.takes_kw or stay.rated_kw
        departure = need.departure
        if departure < self.now + QUARTER / 3:
            departure = (
                was.departure
                if stay.need == need and was.departure > self.now + QUARTER / 3
                else self.now + QUARTER
            )
        energy_kwh = need.energy_kwh + stay.rated_kw * (OVERRUN / HOUR)
        facts = {
            "departure": departure,
            "energy_kwh": energy_kwh,
            "max_power_kw": power_kw,
            "priority": need.priority,
        }
        plugged.session = was.model_copy(update=facts)
        return plugged.session != was

    def _is_as_ordered(self, profile: list[Stretch], ordered: list[Stretch]) -> bool:
        return len(profile) == len(ordered) and all(
            abs(new.power_kw - old.power_kw) < 0.1
            and max(abs(new.start - old.start), abs(new.end - old.end)) < DEAD_BAND
            for new, old in zip(profile, ordered, strict=True)
        )


def _is_for(booking: Booking, stay: Stay) -> bool:
    if booking.charger_id:
        return booking.charger_id == stay.charger_id
    return booking.vehicle_id == stay.vehicle_id
