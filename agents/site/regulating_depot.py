"""A depot that parks part of its fleet for regulation. Its routes make do with the rest."""

from datetime import date, datetime
from functools import cache

import numpy as np

from fleetvpp.agents.minute_grid import MinuteGrid
from fleetvpp.agents.site import parking
from fleetvpp.agents.site.depot_site import DepotSite, DepotSiteState
from fleetvpp.agents.site.parked_battery import ParkedBattery
from fleetvpp.agents.site.parking import REFILL_TIME, Stint
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.regulation.following import follow
from fleetvpp.protocol.depot import Depot, Unavailability
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import RegulationStatus
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.messages.market import CapacityPoint, RegulationAward, RegulationBid, RegulationSignal
from fleetvpp.protocol.messages.planning import Charge, DepotChanges, Trip, VehicleReport
from fleetvpp.protocol.quarters import (
    DAY,
    HOUR,
    QUARTER,
    QUARTER_H,
    next_quarter_start,
    quarter_of,
    quarter_start,
    quarters_of_day,
    quarters_touched,
)
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR
from fleetvpp.protocol.scenario.regulation import RegulationConfig

PARKED_REMARK = "; or park fewer vehicles for regulation then"


class RegulatingDepotState(DepotSiteState):
    replan_at: datetime | None = None
    next_offer_day: date = date.min
    rostered_until: date = date.min  # The first day without stints.
    stints: list[Stint] = []
    batteries: dict[str, ParkedBattery] = {}  # by vehicle
    status: RegulationStatus | None = None
    signal: RegulationSignal | None = None


class RegulatingDepot(DepotSite):
    state: RegulatingDepotState

    def __init__(self, name: str, scenario: Scenario, depot: Depot, regulation: RegulationConfig) -> None:
        super().__init__(name, scenario, depot)
        self.state = RegulatingDepotState(wake_at=scenario.first_bid_at, replan_at=self._opens)
        self._scenario, self._regulation = scenario, regulation
        self._split = parking.depot_split(regulation, depot, self._config.limit_kw)
        self.on(RegulationAward, [AGGREGATOR], self._take_award)
        self.on(RegulationSignal, [AGGREGATOR], self._take_signal)

    def adapt(self) -> None:
        """Stints end whose vehicle or plug may no longer be parked."""
        super().adapt()
        state, vehicle_ids = self.state, self._regulation.vehicle_ids or self._vehicles
        state.stints = [
            s for s in state.stints if s.vehicle_id in vehicle_ids and s.plug_id in self._regulation.plugs
        ]
        state.batteries = {key: battery for key, battery in state.batteries.items() if key in self._vehicles}
        self.wake_by(self.now)

    def _replan_by(self, moment: datetime) -> None:
        """It wakes for every signal, so a new plan has a timer of its own."""
        self.state.replan_at = min(moment, self.state.replan_at or moment)
        self.wake_by(moment)

    def _take_award(self, message: Message[RegulationAward]) -> None:
        award = message.payload
        awarded_kw_h = sum(point.capacity_kw for point in award.points) * QUARTER_H
        self.keep("regulation", str(award.day), actual={"awarded_kw_h": awarded_kw_h})

    def _take_signal(self, message: Message[RegulationSignal]) -> None:
        self.state.signal = message.payload
        self.wake_by(max(self.now, message.payload.start))

    def _take_changes(self, message: Message[DepotChanges]) -> None:
        super()._take_changes(message)
        since = _first_whole_quarter(self.now)
        for closure in message.payload.unavailable:
            self.state.stints = parking.without(self.state.stints, closure, since)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        parked, others = [], []
        for reading in message.payload.readings:
            at_plug = (stint for stint in self.state.stints if stint.plug_id == reading.charger_id)
            if stint := next((s for s in at_plug if s.start <= reading.start < s.end), None):
                parked.append(reading)
                if (battery := self.state.batteries.get(stint.vehicle_id)) and battery.since == stint.start:
                    battery.take_reading(reading)
            else:
                others.append(reading)
        super()._take_readings(message.model_copy(update={"payload": MeterReadings(readings=others)}))
        if parked:
            self.send(AGGREGATOR, MeterReadings(readings=parked))

    def wake(self) -> None:
        state = self.state
        self._offer()
        self._hand_back()
        if state.replan_at and state.replan_at <= self.now:
            state.replan_at = None
            super().wake()
        elif regulated := self._regulate():
            controls = [control for control in super()._controls() if control.charger_id in regulated]
            self.send(self._devices, EndDeviceControls(controls=_with_regulation(regulated, controls)))
        offer_at = self._scenario.bid_at(state.next_offer_day)
        moments = [state.replan_at, offer_at, *(stint.start for stint in state.stints)]
        if state.batteries or self._parked():
            moments += [next_quarter_start(self.now), state.signal.end if state.signal else None]
        self.wake_by(min(moment for moment in moments if moment and moment > self.now))

    def _offer(self) -> None:
        state, scenario = self.state, self._scenario
        day = state.next_offer_day = scenario.first_open_day(
            max(state.next_offer_day, scenario.start), self.now
        )
        if self.now < scenario.bid_at(day):
            return
        state.next_offer_day += DAY
        # A day's last stints may go on into the next, so the roster is a day ahead of the offers.
        for rostered in (day, day + DAY):
            if rostered >= state.rostered_until:
                state.stints = parking.joined(state.stints + self._roster(rostered))
        state.rostered_until = day + 2 * DAY
        self._replan_soon()
        points = [
            CapacityPoint(time=time, capacity_kw=round(power_kw / self._compensation(time), 3))
            for time in map(quarter_start, quarters_of_day(day, self._zone))
            if (power_kw := sum(stint.power_kw for stint in state.stints if stint.regulates_at(time)))
        ]
        if points:
            self.send(AGGREGATOR, RegulationBid(day=day, points=points))

    def _compensation(self, time: datetime) -> float:
        periods = parking.parked_periods(self._split, time.astimezone(self._zone).date(), self._zone)
        return next((part.compensation for start, end, part in periods if start <= time < end), 1.0)

    def _roster(self, day: date) -> list[Stint]:
        opens, stints = _first_whole_quarter(self._opens), []
        for start, end, part in parking.parked_periods(self._split, day, self._zone):
            if (start := max(start, opens)) < end:
                closed = frozenset(closure.resource_id for closure in self._closures(start, end))
                bays = parking.bays(self._regulation, self._original, self._config.limit_kw, closed)
                stints += [
                    Stint(start=start, end=end, vehicle_id=vehicle_id, plug_id=plug_id, power_kw=power_kw)
                    for vehicle_id, plug_id, power_kw in bays[: part.parked]
                ]
        return stints

    def _closures(self, start: datetime, end: datetime) -> list[Unavailability]:
        return list(Situation(self._depot, self._zone, start, {}).closures(start, end))

    def _parked(self) -> list[Stint]:
        return [stint for stint in self.state.stints if stint.start <= self.now < stint.end]

    def _hand_back(self) -> None:
        """The planner goes on from what each battery really holds."""
        state, returns = self.state, self.state.log.returns
        ends = {(stint.vehicle_id, stint.start): stint.end for stint in state.stints}
        for vehicle_id, battery in list(state.batteries.items()):
            if (end := ends.get((vehicle_id, battery.since), self.now)) > self.now:
                continue
            level_kwh = max(0.0, state.batteries.pop(vehicle_id).level_kwh(end))
            if vehicle_id not in returns or returns[vehicle_id].time <= end:
                returns[vehicle_id] = VehicleReport(vehicle_id=vehicle_id, time=end, battery_kwh=level_kwh)
            self.keep(
                "regulation", vehicle_id, {"battery_kwh": battery.entry_kwh}, {"battery_kwh": level_kwh}
            )
            self._replan_soon()
        state.stints = [stint for stint in state.stints if stint.end > self.now - HOUR]

    def _regulate(self) -> dict[str, list[Stretch]]:
        """Each parked vehicle's profile, by plug, until the signal or the quarter-hour ends.

        The refill is ordered with it, so that it takes place even if this agent falls silent.
        """
        state, now, until = self.state, self.now, next_quarter_start(self.now)
        if not (parked := self._parked()):
            return {}
        if state.status is None or quarter_of(state.status.time) != quarter_of(now):
            state.status = self._begin_quarter(parked)
            self.send(AGGREGATOR, state.status)
        signal_kw = 0.0
        if state.signal and state.signal.start <= now < state.signal.end:
            available_kw = state.status.available_kw
            signal_kw = max(-available_kw, min(state.signal.power_kw, available_kw))
            until = min(until, state.signal.end)
        present = self._present(parked, until)
        basepoint_kw = np.array([state.batteries[stint.vehicle_id].basepoint_kw for stint in present])
        powers_kw = self._follow(present, basepoint_kw, signal_kw, until)
        profiles: dict[str, list[Stretch]] = {stint.plug_id: [] for stint in parked}
        for stint, power_kw, refill in zip(present, powers_kw.tolist(), self._refills(present), strict=True):
            profile = (Stretch(start=now, end=until, power_kw=power_kw), *refill)
            profiles[stint.plug_id] = [stretch for stretch in profile if stretch.power_kw]
        for stint in (stint for stint in parked if stint.vehicle_id in state.batteries):
            state.batteries[stint.vehicle_id].order(now, profiles[stint.plug_id])
        return profiles

    def _take_over(self, parked: list[Stint]) -> None:
        """Begins to track the batteries of those that have come since the last quarter-hour."""
        state, now = self.state, self.now
        away = {trip.vehicle_id for trip in state.log.trips if trip.start < now < trip.end}
        for stint in (s for s in parked if s.vehicle_id not in away and s.vehicle_id not in state.batteries):
            vehicle, efficiency = self._vehicles[stint.vehicle_id], self._original.settings.charge_efficiency
            level_kwh = state.log.level_kwh(vehicle, efficiency, now)
            state.batteries[stint.vehicle_id] = ParkedBattery(
                since=stint.start,
                capacity_kwh=vehicle.battery_kwh,
                reserve_kwh=vehicle.reserve_kwh,
                efficiency=efficiency,
                entry_kwh=level_kwh,
                metered_kwh=level_kwh,
            )

    def _begin_quarter(self, parked: list[Stint]) -> RegulationStatus:
        """The basepoints are fixed without looking at the signal."""
        state, now, end = self.state, self.now, next_quarter_start(self.now)
        self._take_over(parked)
        for battery in state.batteries.values():
            # What was ordered for an earlier quarter-hour and is still unmetered did not flow.
            battery.ordered = clip(battery.ordered, self._scenario.metered_until(now))
        present = self._present(parked, end)
        wanted_kw = np.array([state.batteries[s.vehicle_id].wanted_basepoint_kw(s, now) for s in present])
        basepoint_kw = self._follow(present, wanted_kw, None, end)
        for stint, power_kw in zip(present, basepoint_kw.tolist(), strict=True):
            state.batteries[stint.vehicle_id].basepoint_kw = power_kw
        regulating_kw = sum(stint.power_kw for stint in present if stint.regulates_at(now))
        refilling_kw = sum(
            max(0, kw) for s, kw in zip(present, basepoint_kw, strict=True) if not s.regulates_at(now)
        )
        return RegulationStatus(
            time=quarter_start(quarter_of(now)),
            vehicles={stint.plug_id: stint.vehicle_id for stint in parked},
            available_kw=round(max(0, min(regulating_kw, self._room_kw(now, end).min() - refilling_kw)), 3),
            basepoint_kw=round(float(basepoint_kw.sum()), 3),
        )

    def _present(self, parked: list[Stint], until: datetime) -> list[Stint]:
        """Those whose vehicle has come, and that no closure hits until then."""
        closures = self._closures(self.now, until)
        return [
            s for s in parked if s.vehicle_id in self.state.batteries and not any(map(s.is_hit_by, closures))
        ]

    def _follow(
        self, present: list[Stint], basepoint_kw: Floats, signal_kw: float | None, until: datetime
    ) -> Floats:
        """Without a signal, each only keeps its own basepoint within its limits."""
        ranges = [
            self.state.batteries[stint.vehicle_id].range_kw(stint, self.now, until, energy_of(refill))
            for stint, refill in zip(present, self._refills(present), strict=True)
        ]
        least_kw, most_kw = np.array(ranges).reshape(-1, 2).T
        if signal_kw is None:
            basepoint_kw = np.clip(basepoint_kw, least_kw, most_kw)
        regulates = np.array([stint.regulates_at(self.now) for stint in present], np.bool_)
        room_kw = float(self._room_kw(self.now, until).min())
        return follow(basepoint_kw, least_kw, most_kw, regulates, signal_kw or 0.0, room_kw)

    def _refills(self, stints: list[Stint]) -> list[list[Stretch]]:
        """What each can count on in those of its last quarter-hours that have not begun."""

        @cache
        def share(start: datetime) -> float:
            parked_kw = sum(s.power_kw for s in self.state.stints if s.start <= start < s.end)
            return min(1.0, float(self._room_kw(start, start + QUARTER).min()) / parked_kw)

        return [
            [
                Stretch(start=start, end=start + QUARTER, power_kw=stint.power_kw * share(start))
                for start in map(quarter_start, quarters_touched(stint.end - REFILL_TIME, stint.end))
                if start > self.now
            ]
            for stint in stints
        ]

    def _room_kw(self, start: datetime, end: datetime) -> Floats:
        """What the limits and the depot's other charging leave, by minute."""
        grid = MinuteGrid(start.replace(second=0, microsecond=0), end)
        limit_kw = grid.limit_kw(self._config.limit_kw, [*self._original.limits, *self.state.limits])
        return np.maximum(0, limit_kw - grid.power_kw(clip(self._all_charges(), start, end)))

    def _situation(self, depot: Depot, last_trips: dict[str, Trip], by_driver: dict[str, float]) -> Situation:
        rest = parking.withheld(depot, self.state.stints, self._config.limit_kw)
        return super()._situation(rest, last_trips, by_driver)

    def _publish(self) -> None:
        unserved, stints = self.state.unserved, self.state.stints
        for route in self._depot.routes:
            reason = unserved.get(route.route_id, "")
            lacks_vehicle = "vehicle" in reason and PARKED_REMARK not in reason
            if lacks_vehicle and any(
                s.start < route.latest_end and s.end > route.earliest_start for s in stints
            ):
                unserved[route.route_id] += PARKED_REMARK
        super()._publish()

    def _stays(self) -> list[Charge]:
        parked = [Charge(**dict(stint) | {"power_kw": 0.0}) for stint in self.state.stints]
        return sorted((*super()._stays(), *parked), key=lambda stay: stay.start)

    def _controls(self) -> list[EndDeviceControl]:
        return _with_regulation(self._regulate(), super()._controls())

    def _load_blocks(self, trips: list[Trip]) -> list[LoadBlock]:
        """Under a restriction it asks only for the refills, which its drivers need."""
        refills = [
            Stretch(start=max(s.start, s.end - REFILL_TIME), end=s.end, power_kw=s.power_kw)
            for s in self.state.stints
        ]
        return super()._load_blocks(trips) + [
            LoadBlock(start=r.start, end=r.end, energy_kwh=r.power_kw * r.hours, max_power_kw=r.power_kw)
            for r in clip(refills, self.now)
        ]


def _with_regulation(
    regulated: dict[str, list[Stretch]], controls: list[EndDeviceControl]
) -> list[EndDeviceControl]:
    """Puts each plug's profile from `_regulate` before what the plan has for it."""
    for control in controls:
        control.profile = regulated.get(control.charger_id, []) + control.profile
    return controls


def _first_whole_quarter(since: datetime) -> datetime:
    return quarter_start(quarters_touched(since, since).stop)
