"""Finds each stay's need. A plan comes first, then a booking, then what was stated or is guessed."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import LAST_PRIORITY, Need, Stay
from fleetvpp.optimizers.charging.problem import DONE_KWH
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow, ChargerStates
from fleetvpp.protocol.messages.devices import EndDeviceEvent, Session, clip, energy_of
from fleetvpp.protocol.quarters import HOUR, QUARTER, SECOND, next_quarter_start
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OPERATORS

# A car that leaves this much of what it was offered is full.
REFUSED_KWH = 0.05
# For a car that may be slow, a plan runs this much past the need, until the meter confirms it.
OVERRUN = timedelta(minutes=2)
# A vehicle not seen before may take only one phase, at 16 A.
ONE_PHASE_KW = 3.68
# A battery that is nearly full charges more slowly, which may add this many hours.
TAPER_H = 0.5
MOST_BOOKINGS = 10_000


class Needs(Part):
    def __init__(self, site: Role[SiteState], scenario: Scenario, plans: Sequence[Part]) -> None:
        super().__init__(site, scenario)
        self._plans = plans
        gateway = scenario.gateway.get(scenario.gateway_of(site.name))
        self._listed_chargers = set(gateway.sites[site.name].chargers) if gateway else None
        site.on(Bookings, OPERATORS, self._take_bookings)
        if gateway:
            site.on(Bookings, [scenario.gateway_of(site.name)], self._take_vehicles_word)
        site.on(ChargeNow, OPERATORS, self._take_charge_now)

    def adapt(self) -> None:
        """Stays end whose charger has left the scenario, or has turned from simulated to real or back."""
        listed = self._listed_chargers
        for stay in self.site.state.stays.values():
            if stay.is_real != (listed is not None) or (listed and stay.session.charger_id not in listed):
                stay.left_at = self.now
            if not self.config.discharge:
                _end_discharging(stay)

    def open(self, event: EndDeviceEvent) -> Stay:
        """A second plug-in of one session says which card was shown."""
        state = self.site.state
        stay = state.stays[event.session_id] = state.stays.get(event.session_id) or self._new_stay(event)
        stay.vehicle_id = event.vehicle_id or stay.vehicle_id
        fitting = [b for b in state.bookings if _is_for(b, stay) and b.departure > event.time]
        if fitting and stay.booking is None:
            state.bookings.remove(booking := min(fitting, key=lambda booking: booking.departure))
            self._book(stay, booking)
        return stay

    def _new_stay(self, event: EndDeviceEvent) -> Stay:
        if event.need and self.config.departures == "stated":
            stay = Stay(session=event.need, rated_kw=event.need.max_power_kw)
            if (terms := self.config.discharge) and terms.allows(event.need):
                stay.depth_kwh, stay.round_trip = terms.depth_kwh, terms.round_trip
            return stay
        rated_kw = event.need.max_power_kw if event.need else event.max_power_kw or ONE_PHASE_KW
        unknown = Session(
            session_id=event.session_id,
            charger_id=event.charger_id,
            arrival=event.time,
            departure=event.time + HOUR,
            energy_kwh=0,
            max_power_kw=rated_kw,
        )
        stay = Stay(session=unknown, rated_kw=rated_kw, is_guess=True, is_real=event.max_power_kw is not None)
        if guess := self.site.state.memory.guess(event.time, self.scenario.zone, self.config.caution):
            stay.usual_need = Need(source="learned", departure=event.time + guess[0], energy_kwh=guess[1])
        return stay

    def _present(self) -> list[Stay]:
        return [stay for stay in self.site.state.stays.values() if stay.left_at is None]

    def _take_bookings(self, message: Message[Bookings]) -> None:
        for booking in message.payload.bookings:
            if booking.departure <= self.now:
                raise ValueError(f"the departure at {booking.departure.isoformat()} has passed")
            if stay := next((stay for stay in self._present() if _is_for(booking, stay)), None):
                if stay.is_planned:
                    raise ValueError(
                        f"the session at {stay.session.charger_id!r} follows the route plan; change its route"
                    )
                self._book(stay, booking)
                stay.is_booked_by_vehicle = False
            else:
                self._hold(booking)
        self.reschedule()

    def _take_vehicles_word(self, message: Message[Bookings]) -> None:
        """What a vehicle tells its charger replaces neither a plan nor a person's booking."""
        for booking in message.payload.bookings:
            for stay in (stay for stay in self._present() if _is_for(booking, stay) and not stay.is_planned):
                if stay.booking is None or stay.is_booked_by_vehicle:
                    self._book(stay, booking)
                    stay.is_booked_by_vehicle = True
        self.reschedule()

    def _hold(self, booking: Booking) -> None:
        """Keeps a booking for the next stay at a listed charger."""
        state, name = self.site.state, self.site.name
        if self._listed_chargers is None:
            raise ValueError(
                f"no vehicle at a charger {booking.charger_id or ''!r} of {name} is waiting for energy"
            )
        if booking.charger_id and booking.charger_id not in self._listed_chargers:
            raise ValueError(f"{name} has no charger {booking.charger_id!r}")
        same = booking.model_dump(include={"charger_id", "vehicle_id", "departure"})
        state.bookings = [
            b for b in state.bookings if b.departure > self.now and b.model_dump(include=set(same)) != same
        ]
        if len(state.bookings) >= MOST_BOOKINGS:
            raise ValueError(f"{name} holds {MOST_BOOKINGS:,} bookings, which is the most")
        state.bookings.append(booking)

    def _book(self, stay: Stay, booking: Booking) -> None:
        if booking.energy_kwh is None and stay.booking:
            booking = booking.model_copy(update={"energy_kwh": stay.booking.energy_kwh})
        stay.booking = booking
        _end_discharging(stay)

    def _take_charge_now(self, message: Message[ChargeNow]) -> None:
        for charger_id in message.payload.charger_ids:
            if not (stays := [stay for stay in self._present() if stay.session.charger_id == charger_id]):
                raise ValueError(
                    f"no vehicle at a charger {charger_id!r} of {self.site.name} is waiting for energy"
                )
            for stay in stays:
                stay.is_urgent = True
                _end_discharging(stay)
        self.reschedule()

    def take_states(self, states: ChargerStates) -> None:
        for charger in states.chargers:
            if stay := self.site.state.stays.get(charger.session_id or ""):
                facts = charger.condition in ("charging", "waiting", "paused"), charger.takes_kw
                if facts != (stay.follows_limits, stay.takes_kw):
                    self.reschedule()
                stay.follows_limits, stay.takes_kw = facts
                stay.slowed_to_kw = charger.takes_kw or stay.slowed_to_kw
                stay.is_sated = charger.condition == "not_drawing"

    def revise(self) -> list[Stay]:
        """Brings each stay in line with its need. Returns those whose need has changed."""
        metered_until, changed = self.scenario.metered_until(self.now), []
        # Chargers that report their condition say when a car is full, and their cars may be slow.
        has_conditions = self.site.state.room.headroom_kw is not None
        for stay in self.site.state.stays.values():
            if stay.profile and stay.profile[0].start < metered_until:
                # Idle times are not reported, so what has no reading by now was not drawn.
                is_refused = energy_of(clip(stay.profile, until=metered_until)) > REFUSED_KWH
                stay.profile = clip(stay.profile, since=metered_until)
                stay.is_sated |= (
                    is_refused
                    and not (has_conditions or stay.is_real)
                    and stay.need is not None
                    and not stay.need.is_exact
                )
            if stay.need or stay.is_guess or stay.booking or stay.is_urgent or has_conditions:
                before = stay.session, stay.yields, stay.need
                self._fit(stay, self._best_need(stay), may_be_slow=has_conditions or stay.is_real)
                changed += [stay] * (before != (stay.session, stay.yields, stay.need))
        return changed

    def _best_need(self, stay: Stay) -> Need:
        session = stay.session
        if not (stay.is_guess or stay.usual_need):
            facts = session.model_dump(include={"departure", "energy_kwh", "priority"})
            stay.usual_need = Need(source="stated", is_exact=True, **facts)
        usual, booking = stay.usual_need, stay.booking
        need = next(filter(None, (plan.need_of(stay) for plan in self._plans)), None)
        if need is None and booking:
            reachable_kwh = stay.rated_kw * max(0.0, (booking.departure - session.arrival) / HOUR)
            usual_kwh = usual.energy_kwh if usual else reachable_kwh
            need = Need(
                source="booking",
                departure=booking.departure,
                energy_kwh=usual_kwh if booking.energy_kwh is None else booking.energy_kwh,
                is_exact=booking.energy_kwh is not None or not stay.is_guess,
                priority=usual.priority if usual and booking.priority == 1 else booking.priority,
            )
        # Only a guess lapses. A vehicle that is late to leave still gets what was asked for it.
        if need is None and usual and (usual.is_exact or usual.departure > self.now):
            need = usual
        return need or Need(source="unknown", departure=session.arrival + HOUR, energy_kwh=0)

    def _fit(self, stay: Stay, need: Need, may_be_slow: bool) -> None:
        now, power_kw = self.now, stay.takes_kw or stay.rated_kw
        is_met = (stay.metered_kwh if may_be_slow else stay.drawn_kwh(now)) >= need.energy_kwh - DONE_KWH
        goes_on = is_met and not need.is_exact
        # Under a peak charge, what is left of the connection is not free to take.
        spare_is_free = not ((self.config.tariff and self.config.tariff.peak_per_kw) or stay.is_urgent)
        stay.yields = stay.is_real and (
            (goes_on and spare_is_free) or (not stay.follows_limits and (goes_on or not is_met))
        )
        departure, energy_kwh, priority = need.departure, need.energy_kwh, need.priority
        if stay.yields or (stay.is_sated and not stay.is_real):
            energy_kwh = max(0.0, min(energy_kwh, stay.metered_kwh))
        elif goes_on:  # A wrong guess must never stop a charge: only the car says when it is full.
            departure, energy_kwh = stay.session.departure, stay.session.energy_kwh
            priority = priority if stay.is_urgent else LAST_PRIORITY
            if (
                departure <= now + QUARTER
                or stay.left_kwh(now) < power_kw * (QUARTER / HOUR)
                or stay.session.priority != priority
            ):
                departure, energy_kwh = now + HOUR, stay.drawn_kwh(now) + power_kw
        elif not is_met:
            energy_kwh += may_be_slow * stay.rated_kw * (OVERRUN / HOUR)
            departure = departure if departure > now else next_quarter_start(now) + QUARTER
            self.site.wake_by(departure)
        facts = {"energy_kwh": max(0.0, energy_kwh), "max_power_kw": power_kw, "priority": priority}
        stay.session = stay.session.model_copy(
            update=facts | {"departure": max(departure, stay.session.arrival + SECOND)}
        )
        if may_be_slow and not is_met:
            due = min(need.due or need.departure, need.departure - self._slowness(stay))
            was = stay.need.due if stay.need else None
            need = need.model_copy(update={"due": was if was and abs(due - was) < QUARTER / 3 else due})
        stay.need = need

    def _slowness(self, stay: Stay) -> timedelta:
        """How much longer the rest may take than at the charger's power."""
        power_kw, left_kwh = stay.session.max_power_kw, max(0.0, stay.left_kwh(self.now))
        known_kw = self.site.state.memory.vehicle_kw.get(stay.vehicle_id or "")
        usual_kw = max(stay.peak_kw, known_kw or max(ONE_PHASE_KW, stay.rated_kw / 3))
        slowest_kw = min(power_kw, stay.slowed_to_kw or usual_kw)
        hours = max(left_kwh / slowest_kw - left_kwh / power_kw, TAPER_H)
        return round(3600 * min(hours, 1e4)) * SECOND


def upcoming_stay(charger_id: str, arrival: datetime, power_kw: float, need: Need) -> Stay:
    session = Session(
        session_id=f"{charger_id:.150}@{arrival:%Y%m%dT%H%M%SZ}",
        charger_id=charger_id,
        arrival=arrival,
        departure=need.departure,
        energy_kwh=need.energy_kwh,
        max_power_kw=power_kw,
    )
    return Stay(session=session, rated_kw=power_kw, need=need)


def _end_discharging(stay: Stay) -> None:
    """An operator has had a say in its charging, which holds for the rest of its stay."""
    stay.depth_kwh, stay.discharge = 0.0, None


def _is_for(booking: Booking, stay: Stay) -> bool:
    if booking.charger_id:
        return booking.charger_id == stay.session.charger_id
    return booking.vehicle_id == stay.vehicle_id
