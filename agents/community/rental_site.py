"""An SBVPP that rents out cars as a member of a community. Each car has a charger of its own name."""

from bisect import bisect_left
from collections.abc import Iterator
from datetime import date, datetime
from itertools import pairwise

import numpy as np

from fleetvpp.agents.community.member import MemberRole, MemberState
from fleetvpp.agents.community.metering import by_step, stretches_of
from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.community.following import Course, follow
from fleetvpp.optimizers.community.problem import Battery
from fleetvpp.protocol.base import Model, Period, PowerLimit
from fleetvpp.protocol.community import RentalVehicle
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.charging_slots import Tariffs
from fleetvpp.protocol.messages.community import MemberSchedule
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import DERGroupForecasts, GridLimits, LoadBlock
from fleetvpp.protocol.messages.planning import Charge, DepotPlan, Trip, VehicleReports
from fleetvpp.protocol.quarters import HOUR, next_quarter_start, quarter_of, quarter_start
from fleetvpp.protocol.setup import Setup

DRIVER = "customer"
# Less energy than this, missing at a charger, is not worth a new plan.
UNDELIVERED_KWH = 0.05


class Car(Model):
    vehicle: RentalVehicle
    level_kwh: float  # By the meter; during a trip, what is expected at its end.
    ordered: list[Stretch] = []  # From the last meter reading on.


class RentalSiteState(MemberState):
    cars: dict[str, Car] = {}
    limits: list[PowerLimit] = []
    drawn_kwh: dict[date, list[float]] = {}  # by step
    must_replan: bool = False
    begun_until: datetime | None = None  # Trips that start by then have been taken from the levels.


class RentalSite(MemberRole[RentalSiteState]):
    def __init__(self, name: str, setup: Setup) -> None:
        super().__init__(name, RentalSiteState(), setup)
        scenario = setup.scenario
        self._limit_kw = scenario.sbvpp[name].limit_kw
        self._dvpp, self._devices = scenario.dvpp_of(scenario.sbvpp[name].feeder), scenario.gateway_of(name)
        self.on(MeterReadings, [self._devices], self._take_readings)
        self.on(VehicleReports, [self._devices], self._take_reports)
        self.on(GridLimits, [self._dvpp], self._take_limits)
        self.on(EndDeviceEvents, [self._devices], lambda _: None)  # The vehicles' reports say more.
        self.on(Tariffs, scenario.rvpp, lambda _: None)  # The community's prices apply.

    def adapt(self) -> None:
        self._replan()

    def _replan(self) -> None:
        self.state.must_replan = True
        self.wake_by(self.now)

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self.state.limits = message.payload.limits[self.name]
        self._replan()

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        for reading in message.payload.readings:
            if car := self.state.cars.get(reading.charger_id):
                drawn_kwh = reading.power_kw * reading.hours
                if abs(energy_of(clip(car.ordered, until=reading.end)) - drawn_kwh) > UNDELIVERED_KWH:
                    self._replan()
                car.level_kwh += drawn_kwh * car.vehicle.efficiency
                car.ordered = clip(car.ordered, since=reading.end)
        for day in self.state.days:
            kwh = by_step(message.payload.readings, self.steps(day))[0] + self.state.drawn_kwh.get(day, 0)
            self.state.drawn_kwh[day] = kwh.tolist()

    def _begin_trips(self) -> None:
        """By the clock, so that a car that reports nothing is still charged for what it drove."""
        since, self.state.begun_until = self.state.begun_until or self.now, self.now
        for trip in self._trips():
            if since < trip.start <= self.now:
                self.state.cars[trip.vehicle_id].level_kwh -= trip.energy_kwh

    def _take_reports(self, message: Message[VehicleReports]) -> None:
        self._begin_trips()
        trips = {trip.route_id: trip for trip in self._trips()}
        for report in message.payload.reports:
            if car := self.state.cars.get(report.vehicle_id):
                trip = trips.get(report.route_id or "")
                leaving_kwh = trip.energy_kwh if trip and report.event == "departed" else 0
                level_kwh = report.battery_kwh - leaving_kwh
                if abs(level_kwh - car.level_kwh) > UNDELIVERED_KWH:
                    self._replan()
                car.level_kwh = level_kwh
                car.ordered = clip(car.ordered, since=report.time)

    def metered_kw(self, day: date, schedule: MemberSchedule) -> Floats:
        steps = self.steps(day)
        return np.asarray(np.divide(self.state.drawn_kwh.get(day, 0.0), steps.hours))

    def _schedules(self) -> Iterator[tuple[date, MemberSchedule]]:
        return ((day, own.schedule) for day, own in self.state.days.items() if own.schedule)

    def _trips(self) -> list[Trip]:
        trips = []
        for day, schedule in self._schedules():
            steps = self.steps(day)
            for request in self.state.days[day].member.requests:
                start, end = steps.moment(request.leaves), steps.moment(request.returns)
                if request.id in schedule.assignment:
                    trip = Trip(
                        start=start,
                        end=end if end > start else steps.edges[steps.touched(start, end).stop],
                        route_id=_route_id(day, request.id),
                        vehicle_id=schedule.assignment[request.id],
                        driver_id=DRIVER,
                        energy_kwh=request.energy_kwh,
                    )
                    trips.append(trip)
        return sorted(trips, key=lambda trip: trip.start)

    def _planned(self, vehicle_id: str) -> list[Stretch]:
        return [
            stretch
            for day, schedule in self._schedules()
            if vehicle_id in schedule.vehicles_kw
            for stretch in stretches_of(schedule.vehicles_kw[vehicle_id], self.steps(day).edges)
        ]

    def plan_changed(self) -> None:
        """Tells the cars their trips and stays, and the DVPP the load that will come of them."""
        state, trips, stays, blocks = self.state, self._trips(), [], []
        vehicles = {v.id: v for day, _ in self._schedules() for v in state.days[day].member.vehicles}
        for key, vehicle in vehicles.items():
            state.cars.setdefault(
                key, Car(vehicle=vehicle, level_kwh=vehicle.starts_with_kwh)
            ).vehicle = vehicle
            planned = self._planned(key)
            away = (moment for trip in trips if trip.vehicle_id == key for moment in (trip.start, trip.end))
            edges = [planned[0].start, *away, planned[-1].end]
            for start, end in zip(edges[::2], edges[1::2], strict=True):
                if end <= max(start, self.now):
                    continue
                charging = [
                    stretch for stretch in clip(planned, max(start, self.now), end) if stretch.power_kw
                ]
                kwh, kw = energy_of(charging), vehicle.max_charge_kw
                mean_kw = kwh / ((end - start) / HOUR)
                stays.append(Charge(start=start, end=end, power_kw=mean_kw, vehicle_id=key, plug_id=key))
                if charging:
                    blocks.append(
                        LoadBlock(start=charging[0].start, end=end, energy_kwh=kwh, max_power_kw=kw)
                    )
        state.cars = {key: state.cars[key] for key in vehicles}
        unserved = {
            _route_id(day, x.request): x.reason for day, own in self._schedules() for x in own.unserved
        }
        ahead = [trip for trip in trips if trip.end > self.now]
        self.send(self._devices, DepotPlan(trips=ahead, charges=stays, unserved=unserved))
        self.send(self._dvpp, DERGroupForecasts(blocks={self.name: blocks}))
        state.must_replan = True

    def wake(self) -> None:
        state = self.state
        self._begin_trips()
        super().wake()
        state.drawn_kwh = {day: kwh for day, kwh in state.drawn_kwh.items() if day in state.days}
        metered_until = quarter_start(quarter_of(self.now - self._scenario.live_margin))
        for car in state.cars.values():
            # Idle periods are not reported, so what is ordered and has no reading by now was not drawn.
            state.must_replan |= energy_of(clip(car.ordered, until=metered_until)) > UNDELIVERED_KWH
            car.ordered = clip(car.ordered, since=metered_until)
        if state.must_replan:
            state.must_replan = False
            self._command()
        if orders := [car.ordered[0].start for car in state.cars.values() if car.ordered]:
            self.wake_by(next_quarter_start(max(self.now, min(orders))))

    def _command(self) -> None:
        state, trips = self.state, self._trips()
        day_steps = {day: self.steps(day) for day, _ in self._schedules()}
        moments = {edge for steps in day_steps.values() for edge in steps.edges}
        first, last = max(self.now, min(moments, default=self.now)), max(moments, default=self.now)
        if last <= first:
            return
        limits = [limit for limit in state.limits if limit.end > first]
        moments |= {moment for period in (*trips, *limits) for moment in (period.start, period.end)}
        edges = [first, *sorted(moment for moment in moments if first < moment <= last)]
        limit_kw = np.full(len(edges) - 1, self._limit_kw)
        for day, steps in day_steps.items():
            own_kw = steps.spread(state.days[day].member.charging_limit_kw or [self._limit_kw])
            limit_kw = np.minimum(limit_kw, _sampled(stretches_of(own_kw, steps.edges), edges, np.inf))
        for limit in limits:
            limit_kw[_during(limit, edges)] = np.minimum(limit_kw[_during(limit, edges)], limit.limit_kw)
        day_ends = np.array([any(edge == steps.end for steps in day_steps.values()) for edge in edges[1:]])
        courses = [self._course(car, trips, edges, day_ends) for car in state.cars.values()]
        hours = np.array([(end - start) / HOUR for start, end in pairwise(edges)])
        controls = []
        for (key, car), kw in zip(state.cars.items(), follow(courses, hours, limit_kw), strict=True):
            # Rounded down, so that the sum stays under a limit.
            profile = [s for s in stretches_of(np.floor(kw * 1e6 + 1e-3) / 1e6, edges) if s.power_kw]
            if profile != clip(car.ordered, since=self.now):
                car.ordered = clip(car.ordered, until=self.now) + profile
                controls.append(EndDeviceControl(charger_id=key, profile=profile))
        if controls:
            self.send(self._devices, EndDeviceControls(controls=controls))

    def _course(self, car: Car, trips: list[Trip], edges: list[datetime], day_ends: Flags) -> Course:
        vehicle = car.vehicle
        parked, leaving_kwh = np.ones(len(edges) - 1, np.bool_), np.zeros(len(edges) - 1)
        level_kwh = car.level_kwh + energy_of(clip(car.ordered, until=self.now)) * vehicle.efficiency
        level_kwh = min(level_kwh, vehicle.battery_kwh)
        for trip in (trip for trip in trips if trip.vehicle_id == vehicle.id):
            parked[_during(trip, edges)] = False
            if trip.start > edges[0]:
                leaving_kwh[edges.index(trip.start) - 1] = trip.energy_kwh
            elif trip.start > self.now:  # It leaves as the first day begins.
                level_kwh -= trip.energy_kwh
        wanted_kwh = np.maximum(
            day_ends * vehicle.ends_with_kwh, (leaving_kwh > 0) * (leaving_kwh + vehicle.min_kwh)
        )
        battery = Battery(
            vehicle.battery_kwh, vehicle.max_charge_kw, vehicle.efficiency, level_kwh, vehicle.ends_with_kwh
        )
        return Course(
            battery, parked * _sampled(self._planned(vehicle.id), edges, 0), parked, leaving_kwh, wanted_kwh
        )


def _route_id(day: date, request_id: str) -> str:
    return f"{day}/{request_id}"[:200]


def _during(period: Period, edges: list[datetime]) -> slice:
    return slice(bisect_left(edges, period.start), bisect_left(edges, period.end))


def _sampled(stretches: list[Stretch], edges: list[datetime], otherwise: float) -> Floats:
    power_kw = np.full(len(edges) - 1, otherwise, float)
    for stretch in stretches:
        power_kw[_during(stretch, edges)] = stretch.power_kw
    return power_kw
