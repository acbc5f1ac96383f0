"""Offers the parked vehicles for regulation, and turns each signal into wishes for their stays."""

from collections.abc import Sequence
from datetime import date, datetime
from functools import cache

import numpy as np

from fleetvpp.agents.minute_grid import MinuteGrid
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.fleet import parking
from fleetvpp.agents.site.fleet.parking import REFILL_TIME, SETTLING_TIME, Stint
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.parts.routes import Routes
from fleetvpp.agents.site.parts.vans import Vans
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.agents.site.state import Parked, RegulationState, SiteState
from fleetvpp.agents.site.stay import Need, Stay
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.regulation.following import follow
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import (
    IntervalReading,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import RegulationStatus
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.messages.market import CapacityPoint, RegulationAward, RegulationBid, RegulationSignal
from fleetvpp.protocol.messages.planning import Charge, DepotPlan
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


# A battery is held this many hours at full power below full, and above its reserve if it can be.
HEADROOM_H = 0.2
# While it regulates, it returns to that level over this time, with at most this share of its power.
RECENTRING_H, RECENTRING_SHARE = 1.0, 0.1


class Regulation(Part):
    def __init__(
        self,
        site: Role[SiteState],
        scenario: Scenario,
        terms: RegulationConfig,
        routes: Routes,
        vans: Vans,
        room: Room,
    ) -> None:
        super().__init__(site, scenario)
        self._regulation = terms
        self._routes = routes
        self._vans = vans
        self._room = room
        self._original = routes.depot
        self._vehicles = {vehicle.vehicle_id: vehicle for vehicle in self._original.vehicles}
        self._efficiency = self._original.settings.charge_efficiency
        self._split = parking.depot_split(terms, self._original, self.config.limit_kw)
        site.on(RegulationAward, [AGGREGATOR], self._take_award)
        site.on(RegulationSignal, [AGGREGATOR], self._take_signal)

    @property
    def _state(self) -> RegulationState:
        return self.site.state.regulation

    def adapt(self) -> None:
        """Stints end whose vehicle or plug may no longer be parked."""
        state, vehicle_ids = self._state, self._regulation.vehicle_ids or self._vehicles
        state.stints = [
            s for s in state.stints if s.vehicle_id in vehicle_ids and s.plug_id in self._regulation.plugs
        ]
        state.batteries = {key: battery for key, battery in state.batteries.items() if key in self._vehicles}

    def _take_award(self, message: Message[RegulationAward]) -> None:
        award = message.payload
        awarded_kw_h = sum(point.capacity_kw for point in award.points) * QUARTER_H
        self.site.keep("regulation", str(award.day), actual={"awarded_kw_h": awarded_kw_h})

    def _take_signal(self, message: Message[RegulationSignal]) -> None:
        self._state.signal = message.payload
        self.site.wake_by(max(self.now, message.payload.start))

    def take_readings(self, readings: Sequence[IntervalReading]) -> None:
        """What a parked vehicle drew before its plug-in was heard of goes straight into the depot's log."""
        for reading in (reading for reading in readings if reading.session_id not in self.site.state.stays):
            for stint in clip(
                (s for s in self._state.stints if s.plug_id == reading.charger_id), reading.start, reading.end
            ):
                power_kw = reading.power_kw / (1 if reading.power_kw > 0 else self._efficiency**2)
                self.site.state.depot.log.charges.append(Charge(**dict(stint) | {"power_kw": power_kw}))

    def wake(self) -> None:
        state = self._state
        self._offer()
        self._routes.wake()
        state.stints = [stint for stint in state.stints if stint.end > self.now - HOUR]
        self._regulate()
        moments = [self.scenario.plans_at(state.next_offer_day), *(stint.start for stint in state.stints)]
        if self._parked():
            moments += [next_quarter_start(self.now), *([state.signal.end] if state.signal else [])]
        self.site.wake_by(min(moment for moment in moments if moment > self.now))

    def _offer(self) -> None:
        state, scenario = self._state, self.scenario
        day = state.next_offer_day = scenario.first_open_day(
            max(state.next_offer_day, scenario.start), self.now
        )
        if self.now < scenario.plans_at(day):
            return
        state.next_offer_day += DAY
        # A day's last stints may go on into the next, so the roster is a day ahead of the offers.
        for rostered in (day, day + DAY):
            if rostered >= state.rostered_until:
                state.stints = parking.joined(state.stints + self._roster(rostered))
        state.rostered_until = day + 2 * DAY
        self._routes.replan_soon()
        points = [
            CapacityPoint(time=time, capacity_kw=round(power_kw / self._compensation(time), 3))
            for time in map(quarter_start, quarters_of_day(day, self.scenario.zone))
            if (power_kw := sum(stint.power_kw for stint in state.stints if stint.regulates_at(time)))
        ]
        if points:
            self.site.send(AGGREGATOR, RegulationBid(day=day, points=points))

    def _compensation(self, time: datetime) -> float:
        periods = parking.parked_periods(
            self._split, time.astimezone(self.scenario.zone).date(), self.scenario.zone
        )
        return next((part.compensation for start, end, part in periods if start <= time < end), 1.0)

    def _roster(self, day: date) -> list[Stint]:
        opens, stints = parking.first_whole_quarter(self._routes.opens), []
        for start, end, part in parking.parked_periods(self._split, day, self.scenario.zone):
            if (start := max(start, opens)) < end:
                closed = frozenset(closure.resource_id for closure in self._closures(start, end))
                bays = parking.bays(self._regulation, self._original, self.config.limit_kw, closed)
                stints += [
                    Stint(start=start, end=end, vehicle_id=vehicle_id, plug_id=plug_id, power_kw=power_kw)
                    for vehicle_id, plug_id, power_kw in bays[: part.parked]
                ]
        return stints

    def _closures(self, start: datetime, end: datetime) -> list[Unavailability]:
        return list(Situation(self._routes.depot, self.scenario.zone, start, {}).closures(start, end))

    def _parked(self) -> list[Stint]:
        return [stint for stint in self._state.stints if stint.start <= self.now < stint.end]

    def _stays(self) -> dict[str, Stay]:
        """By vehicle, those that stand at the plug of their stint."""
        bays = {(stint.vehicle_id, stint.plug_id): stint.vehicle_id for stint in self._parked()}
        stays = self.site.state.stays.values()
        return {
            key: stay for stay in stays if (key := bays.get((stay.vehicle_id or "", stay.session.charger_id)))
        }

    def need_of(self, stay: Stay) -> Need | None:
        """What its wishes add up to. They end with the refill, in case this agent falls silent."""
        stint = next(
            (
                s
                for s in self._parked()
                if (s.vehicle_id, s.plug_id) == (stay.vehicle_id, stay.session.charger_id)
            ),
            None,
        )
        if stint is None:
            return stay.need if stay.need and stay.need.source == "parked" else None
        battery = self._state.batteries.get(stint.vehicle_id)
        plan = battery.plan if battery else []
        stay.rated_kw, stay.round_trip = stint.power_kw, self._efficiency**2
        energy_kwh = stay.drawn_kwh(self.now) + max(0.0, stay.gain_kwh(plan))
        return Need(source="parked", departure=stint.end, energy_kwh=energy_kwh, is_exact=True, plan=plan)

    def end_stay(self, stay: Stay) -> None:
        if (
            stay.need
            and stay.need.source == "parked"
            and (battery := self._state.batteries.pop(stay.vehicle_id or "", None))
        ):
            levels = {"battery_kwh": battery.entry_kwh}, {"battery_kwh": self._vans.level_kwh(stay)}
            self.site.keep("regulation", stay.vehicle_id or "", *levels)

    def _regulate(self) -> None:
        """Each parked vehicle's wish, until the signal or the quarter-hour ends."""
        state, now, until = self._state, self.now, next_quarter_start(self.now)
        if not (parked := self._parked()):
            return
        if state.status is None or quarter_of(state.status.time) != quarter_of(now):
            state.status = self._begin_quarter(parked)
            self.site.send(AGGREGATOR, state.status)
        signal_kw = 0.0
        if state.signal and state.signal.start <= now < state.signal.end:
            available_kw = state.status.available_kw
            signal_kw = max(-available_kw, min(state.signal.power_kw, available_kw))
            until = min(until, state.signal.end)
        present = self._present(parked, until)
        basepoint_kw = np.array([state.batteries[stint.vehicle_id].basepoint_kw for stint in present])
        powers_kw = self._follow(present, basepoint_kw, signal_kw, until)
        for battery in state.batteries.values():
            battery.plan = []
        for stint, power_kw, refill in zip(present, powers_kw.tolist(), self._refills(present), strict=True):
            state.batteries[stint.vehicle_id].plan = [
                Stretch(start=now, end=until, power_kw=power_kw),
                *refill,
            ]

    def _begin_quarter(self, parked: list[Stint]) -> RegulationStatus:
        """The basepoints are fixed without looking at the signal."""
        state, now, end = self._state, self.now, next_quarter_start(self.now)
        levels_kwh = {vehicle_id: self._vans.level_kwh(stay) for vehicle_id, stay in self._stays().items()}
        for vehicle_id, level_kwh in levels_kwh.items():
            state.batteries.setdefault(vehicle_id, Parked(entry_kwh=level_kwh))
        present = self._present(parked, end)
        wanted_kw = np.array(
            [self._wanted_basepoint_kw(stint, levels_kwh[stint.vehicle_id]) for stint in present]
        )
        basepoint_kw = self._follow(present, wanted_kw, None, end)
        for stint, power_kw in zip(present, basepoint_kw.tolist(), strict=True):
            state.batteries[stint.vehicle_id].basepoint_kw = power_kw
        regulating_kw = sum(stint.power_kw for stint in present if stint.regulates_at(now))
        refilling_kw = sum(
            max(0, kw) for s, kw in zip(present, basepoint_kw, strict=True) if not s.regulates_at(now)
        )
        room_kw = min(self._room_kw(now, end).min() - refilling_kw, self._room.export_kw())
        return RegulationStatus(
            time=quarter_start(quarter_of(now)),
            vehicles={stint.plug_id: stint.vehicle_id for stint in parked},
            available_kw=round(max(0, min(regulating_kw, room_kw)), 3),
            basepoint_kw=round(float(basepoint_kw.sum()), 3),
        )

    def _power_kw(self, gain_kwh: float, hours: float) -> float:
        """At the plug, for this change of a battery's level."""
        return gain_kwh / hours * (1 / self._efficiency if gain_kwh > 0 else self._efficiency)

    def _wanted_basepoint_kw(self, stint: Stint, level_kwh: float) -> float:
        vehicle = self._vehicles[stint.vehicle_id]
        lack_kwh = vehicle.battery_kwh - min(stint.power_kw * HEADROOM_H, vehicle.usable_kwh / 2) - level_kwh
        if stint.regulates_at(self.now):
            most_kw = RECENTRING_SHARE * stint.power_kw
            return max(-most_kw, min(most_kw, self._power_kw(lack_kwh, RECENTRING_H)))
        is_settling = self.now < stint.start + SETTLING_TIME and stint.regulates_at(
            stint.start + SETTLING_TIME
        )
        return self._power_kw(lack_kwh, QUARTER_H) if is_settling else stint.power_kw

    def _present(self, parked: list[Stint], until: datetime) -> list[Stint]:
        """Those whose vehicle has come, and that no closure hits until then."""
        closures, come = self._closures(self.now, until), self._stays().keys() & self._state.batteries.keys()
        return [s for s in parked if s.vehicle_id in come and not any(map(s.is_hit_by, closures))]

    def _follow(
        self, present: list[Stint], basepoint_kw: Floats, signal_kw: float | None, until: datetime
    ) -> Floats:
        """Each keeps its reserve, and gives no more than its refill is sure to bring back.

        Without a signal, each only keeps its own basepoint within those limits.
        """
        stays, hours, ranges = self._stays(), (until - self.now) / HOUR, []
        for stint, refill in zip(present, self._refills(present), strict=True):
            vehicle, level_kwh = (
                self._vehicles[stint.vehicle_id],
                self._vans.level_kwh(stays[stint.vehicle_id]),
            )
            entry_kwh = self._state.batteries[stint.vehicle_id].entry_kwh
            floor_kwh = max(vehicle.reserve_kwh, entry_kwh - energy_of(refill) * self._efficiency)
            changes_kwh = min(0.0, floor_kwh - level_kwh), vehicle.battery_kwh - level_kwh
            ranges.append(
                [max(-stint.power_kw, min(self._power_kw(kwh, hours), stint.power_kw)) for kwh in changes_kwh]
            )
        least_kw, most_kw = np.array(ranges).reshape(-1, 2).T
        if signal_kw is None:
            basepoint_kw = np.clip(basepoint_kw, least_kw, most_kw)
        regulates = np.array([stint.regulates_at(self.now) for stint in present], np.bool_)
        room_kw = float(self._room_kw(self.now, until).min())
        return follow(
            basepoint_kw, least_kw, most_kw, regulates, signal_kw or 0.0, room_kw, self._room.export_kw()
        )

    def _refills(self, stints: list[Stint]) -> list[list[Stretch]]:
        """What each can count on in those of its last quarter-hours that have not begun."""

        @cache
        def share(start: datetime) -> float:
            parked_kw = sum(s.power_kw for s in self._state.stints if s.start <= start < s.end)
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
        limit_kw = grid.limit_kw(
            self.config.limit_kw, clip(self._room.for_plans(with_margin=False), start, end)
        )
        return np.maximum(0, limit_kw - grid.power_kw(clip(self._routes.all_charges(), start, end)))

    def add_to(self, plan: DepotPlan) -> None:
        stints, unserved = self._state.stints, self.site.state.depot.unserved
        plan.charges += [Charge(**dict(stint) | {"power_kw": 0.0}) for stint in clip(stints, self.now)]
        for route in self._routes.depot.routes:
            reason = unserved.get(route.route_id, "")
            lacks_vehicle = "vehicle" in reason and PARKED_REMARK not in reason
            if lacks_vehicle and clip(stints, route.earliest_start, route.latest_end):
                unserved[route.route_id] += PARKED_REMARK

    def load_blocks(self) -> list[LoadBlock]:
        """Under a restriction it asks only for the refills, which its drivers need."""
        refills = (part for s in self._state.stints for part in clip([s], max(self.now, s.end - REFILL_TIME)))
        return [
            LoadBlock(start=r.start, end=r.end, energy_kwh=r.power_kw * r.hours, max_power_kw=r.power_kw)
            for r in refills
        ]
