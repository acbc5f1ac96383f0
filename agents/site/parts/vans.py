"""From a depot's plan to the need of each van and guest, and from their meters back to its log."""

from datetime import datetime, timedelta

from fleetvpp.agents.minute_grid import MINUTE
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.fleet.planned_need import guest_charges, vehicle_expected_at
from fleetvpp.agents.site.fleet.windows import Window, widen, windows_of
from fleetvpp.agents.site.parts.needs import upcoming_stay
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.agents.site.state import DepotState, SiteState
from fleetvpp.agents.site.stay import Need, Stay
from fleetvpp.protocol.base import Period
from fleetvpp.protocol.depot import Depot, Unavailability
from fleetvpp.protocol.messages.charging_slots import Slot
from fleetvpp.protocol.messages.devices import Stretch, clip, energy_of
from fleetvpp.protocol.messages.planning import Charge, DepotPlan
from fleetvpp.protocol.quarters import HOUR, QUARTER, SECOND
from fleetvpp.protocol.scenario import Scenario

# A charge that the market or the tariff times is done this long before its trip, in case it runs slow.
MARGIN = timedelta(minutes=30)
# A van keeps its plug at most this long past the plan's last charge.
LONGEST_WAIT = timedelta(hours=12)
# A battery this far from the plan calls for a new one.
SURPRISE_KWH = 0.1


class Vans(Part):
    def __init__(self, site: Role[SiteState], scenario: Scenario, depot: Depot) -> None:
        super().__init__(site, scenario)
        self._vehicles = {vehicle.vehicle_id: vehicle for vehicle in depot.vehicles}
        self._plugs = {plug.plug_id: plug for plug in depot.plugs}
        self._depot = depot
        self._follows_plan = scenario.timing_of(site.name) == "plan"

    @property
    def _state(self) -> DepotState:
        return self.site.state.depot

    @property
    def _efficiency(self) -> float:
        return self._state.changes.settings.get("charge_efficiency") or self._depot.settings.charge_efficiency

    def _present(self) -> list[Stay]:
        return [stay for stay in self.site.state.stays.values() if stay.need and stay.need.source == "plan"]

    def _logged_until(self, stay: Stay) -> datetime:
        """Until then the log has what happened. A real van that comes late has missed what was planned."""
        log, arrival = self._state.log, stay.session.arrival
        left = (
            trip.start for trip in log.trips if trip.vehicle_id == stay.vehicle_id and trip.start <= arrival
        )
        moments = [*left, log.metered_until.get(stay.vehicle_id or "", self.scenario.begins_at)]
        return max(moments if stay.is_real else [*moments, arrival])

    def level_kwh(self, stay: Stay) -> float:
        return min(self._vehicles[stay.vehicle_id or ""].battery_kwh, self._level_as_ordered_kwh(stay))

    def _level_as_ordered_kwh(self, stay: Stay) -> float:
        """Above the battery's size where more was ordered than it can take."""
        vehicle = self._vehicles[stay.vehicle_id or ""]
        logged_kwh = self._state.log.level_kwh(
            vehicle, self._efficiency, self._logged_until(stay) + timedelta.resolution
        )
        return logged_kwh + (stay.drawn_kwh(self.now) - stay.logged_kwh) * self._efficiency

    def log_stay(self, stay: Stay) -> float:
        """Puts what a van has drawn in place of what was planned for it. Returns how much more that is."""
        log, vehicle_id, since = self._state.log, stay.vehicle_id or "", self._logged_until(stay)
        start, end = max(since, stay.session.arrival), stay.left_at or self.now
        if end <= start or vehicle_id not in self._vehicles:
            return 0.0
        own = [charge for charge in log.charges if charge.vehicle_id == vehicle_id]
        drawn_kwh = stay.metered_kwh if stay.left_at else stay.drawn_kwh(end)
        gain_kwh, planned_kwh = drawn_kwh - stay.logged_kwh, energy_of(clip(own, since, end))
        if stay.is_sated:  # It is fuller than the plan believed.
            gain_kwh = max(gain_kwh, planned_kwh)
        plug_id = (
            stay.session.charger_id
            if stay.session.charger_id in self._plugs
            else self._depot.plugs[0].plug_id
        )
        power_kw = max(-1e6, min(gain_kwh / ((end - start) / HOUR), 1e6))
        drawn = Charge(start=start, end=end, power_kw=power_kw, vehicle_id=vehicle_id, plug_id=plug_id)
        others = [charge for charge in log.charges if charge.vehicle_id != vehicle_id]
        log.charges = [*others, *clip(own, until=since), drawn, *clip(own, since=end)]
        log.metered_until[vehicle_id], stay.logged_kwh = end, drawn_kwh
        return gain_kwh - planned_kwh

    def log_present(self, *vehicle_ids: str) -> None:
        for stay in self._present():
            if stay.vehicle_id in vehicle_ids:
                self.log_stay(stay)

    def end_stay(self, stay: Stay) -> None:
        if stay.need and stay.need.source in ("plan", "parked") and abs(self.log_stay(stay)) > SURPRISE_KWH:
            self._state.plan_at = self.now

    def set_windows(self, situation: Situation) -> None:
        """For the plan that has just been made from this situation."""
        log = self._state.log
        windows = windows_of(clip(log.charges, since=self.now if self._follows_plan else situation.now))
        if windows and not self._follows_plan:
            span = Period(start=situation.now, end=max(window.end for window in windows) + LONGEST_WAIT)
            changeover = situation.depot.settings.plug_changeover_min * MINUTE
            widen(windows, self._taken(situation, span, changeover), span, changeover)
        at_plug = {(stay.vehicle_id, stay.session.charger_id) for stay in self._present()}
        for window in windows:
            vehicle = self._vehicles[window.vehicle_id]
            if window.start == situation.now and (window.vehicle_id, window.plug_id) in at_plug:
                window.start = min(window.start, self.now)
            trips = [
                trip
                for trip in log.trips
                if trip.vehicle_id == window.vehicle_id and trip.start >= window.end
            ]
            window.due = max(window.due, min([window.end, *(trip.start - MARGIN for trip in trips)]))
            # The plan does not say how low a battery is before a stop on the way.
            levels_kwh = (
                0 if t.stop else log.level_kwh(vehicle, self._efficiency, t.start + SECOND) for t in trips
            )
            window.spare_kwh = max(0, min(levels_kwh, default=1e6) - vehicle.reserve_kwh) / self._efficiency
        self._state.windows = windows

    def _taken(self, situation: Situation, span: Period, changeover: timedelta) -> list[Unavailability]:
        state = self._state
        taken = list(situation.closures(span.start, span.end))
        taken += [Unavailability(resource_id=t.vehicle_id, start=t.start, end=t.end) for t in state.log.trips]
        at_plug = {(stay.vehicle_id, stay.session.charger_id) for stay in self._present()}
        staying = at_plug & {(c.vehicle_id, c.plug_id) for c in state.log.charges if c.start >= span.start}
        past = [
            c
            for c in clip(state.log.charges, span.start - changeover, span.start)
            if (c.vehicle_id, c.plug_id) not in staying
        ]
        return taken + [
            Unavailability(resource_id=use.plug_id, start=use.start - changeover, end=use.end + changeover)
            for use in (*past, *guest_charges(state.guests.slots.values()))
        ]

    def add_to(self, plan: DepotPlan) -> None:
        charges = clip(self._state.log.charges, since=self.now)
        plan.charges += [
            part for window in clip(self._state.windows, since=self.now) for part in window.filled(charges)
        ]

    def need_of(self, stay: Stay) -> Need | None:
        state, session = self._state, stay.session
        if stay.vehicle_id is None and stay.is_real:
            charges = [*state.log.charges, *guest_charges(state.guests.slots.values())]
            stay.vehicle_id = vehicle_expected_at(
                session.charger_id, session.arrival, state.log.trips, charges
            )
        if not (vehicle := self._vehicles.get(stay.vehicle_id or "")):
            return self._need_of_guest(stay)
        own = (
            t.start
            for t in state.log.trips
            if t.vehicle_id == vehicle.vehicle_id and t.start > session.arrival
        )
        leaves = min(own, default=None)
        if not stay.is_real and session.charger_id in self._plugs:
            stay.rated_kw = min(vehicle.max_charge_kw, self._plugs[session.charger_id].power_kw)
        # A real van keeps its plug until its trip, wherever and whenever the plan had it charge.
        windows = [w for w in state.windows if w.vehicle_id == vehicle.vehicle_id and w.end > session.arrival]
        windows = [w for w in windows if (leaves is None or w.start < leaves)]
        if not stay.is_real:
            windows = [w for w in windows if w.plug_id == session.charger_id and w.start <= self.now][-1:]
        if stay.is_real and not (leaves or windows):
            return None
        departure = (stay.is_real and leaves) or max((w.end for w in windows), default=self.now)
        need = self._need(vehicle.vehicle_id, self._logged_until(stay), departure, windows, stay.logged_kwh)
        room_kwh = (vehicle.battery_kwh - self._level_as_ordered_kwh(stay)) / self._efficiency
        if not stay.is_real:  # It has said what its battery holds.
            need.energy_kwh = round(min(need.energy_kwh, stay.drawn_kwh(self.now) + room_kwh), 6)
        need.is_exact = not stay.is_real
        if (terms := self.config.discharge) and terms.allows(session) and not stay.is_urgent:
            above_reserve_kwh = (self.level_kwh(stay) - vehicle.reserve_kwh) / self._efficiency
            stay.round_trip = min(terms.round_trip, self._efficiency**2)
            stay.depth_kwh = min(
                terms.depth_kwh, above_reserve_kwh + need.energy_kwh - stay.drawn_kwh(self.now)
            )
        return need

    def _need(
        self, vehicle_id: str, since: datetime, until: datetime, windows: list[Window], logged_kwh: float
    ) -> Need:
        charges = clip(
            (charge for charge in self._state.log.charges if charge.vehicle_id == vehicle_id), since, until
        )
        energy_kwh = logged_kwh + energy_of(charges)
        return Need(
            source="plan",
            departure=until,
            energy_kwh=energy_kwh,
            is_exact=True,
            firm_kwh=max(0.0, energy_kwh - min((window.spare_kwh for window in windows), default=0)),
            due=windows[-1].due if windows else None,
            plan=[Stretch(start=c.start, end=c.end, power_kw=c.power_kw) for c in charges]
            if self._follows_plan
            else None,
        )

    def _need_of_guest(self, stay: Stay) -> Need | None:
        """Its slot's. It keeps that need once the slot has left the plan."""
        session = stay.session
        for slot in self._state.guests.slots.values():
            if slot.plug_id == session.charger_id and slot.start - QUARTER <= session.arrival < slot.end:
                stay.rated_kw = stay.rated_kw if stay.is_real else slot.request.max_power_kw
                return _need_in(slot)
        return stay.need if stay.need and stay.need.source == "guest" else None

    def upcoming(self) -> list[Stay]:
        stays, soon = self.site.state.stays.values(), self.now + MINUTE
        served_until = {
            stay.vehicle_id: stay.need.departure for stay in stays if stay.need and stay.is_planned
        }
        upcoming = []
        for window in clip(self._state.windows, since=soon):
            need = self._need(window.vehicle_id, window.start, window.end, [window], 0.0)
            if need.energy_kwh and window.start >= served_until.get(window.vehicle_id, soon):
                power_kw = min(
                    self._vehicles[window.vehicle_id].max_charge_kw, self._plugs[window.plug_id].power_kw
                )
                upcoming.append(upcoming_stay(window.plug_id, window.start, power_kw, need))
        slots = (slot for slot in self._state.guests.slots.values() if slot.start >= soon)
        return upcoming + [
            upcoming_stay(s.plug_id, s.start, s.request.max_power_kw, _need_in(s)) for s in slots
        ]


def _need_in(slot: Slot) -> Need:
    return Need(
        source="guest", departure=slot.end, energy_kwh=slot.energy_kwh, is_exact=True, plan=slot.profile
    )
