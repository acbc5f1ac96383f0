"""An SBVPP that rents out cars as a member of a community. Each car has a charger of its own name."""

from collections.abc import Iterator
from datetime import date, datetime

import numpy as np

from fleetvpp.agents.community.member import MemberRole, MemberState
from fleetvpp.agents.community.metering import by_step, stretches_of
from fleetvpp.agents.community.periods import Periods
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.following import Course, follow
from fleetvpp.protocol.base import Model, PowerLimit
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
                if request.id in schedule.assignment:
                    start, end = steps.span(request)
                    trip = Trip(
                        start=start,
                        end=end,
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
        """Tells the cars their trips and stays."""
        state, trips = self.state, self._trips()
        vehicles = {v.id: v for day, _ in self._schedules() for v in state.days[day].member.vehicles}
        known, state.cars = state.cars, {}
        for key, vehicle in vehicles.items():
            state.cars[key] = known.get(key) or Car(vehicle=vehicle, level_kwh=vehicle.starts_with_kwh)
            state.cars[key].vehicle = vehicle
        plan = DepotPlan(
            trips=[trip for trip in trips if trip.end > self.now],
            charges=[stay for key in vehicles for stay in self._stays(key, trips)],
            unserved={
                _route_id(day, left.request): left.reason
                for day, schedule in self._schedules()
                for left in schedule.unserved
            },
        )
        self.send(self._devices, plan)
        state.must_replan = True

    def _stays(self, key: str, trips: list[Trip]) -> Iterator[Charge]:
        """A car is plugged in whenever it is not away."""
        planned = self._planned(key)
        away = (moment for trip in trips if trip.vehicle_id == key for moment in (trip.start, trip.end))
        edges = [planned[0].start, *away, planned[-1].end]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            if end > (since := max(start, self.now)):
                mean_kw = energy_of(clip(planned, since, end)) / ((end - start) / HOUR)
                yield Charge(start=start, end=end, power_kw=mean_kw, vehicle_id=key, plug_id=key)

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
        """The forecast is what the cars would draw with no restriction, so that the EVPP shares by need."""
        state, trips = self.state, self._trips()
        limits = [limit for limit in state.limits if limit.end > self.now]
        periods = Periods(self.now, [self.steps(day) for day, _ in self._schedules()], [*trips, *limits])
        if not periods.count:
            return
        courses = [self._course(car, trips, periods) for car in state.cars.values()]

        def profiles_under(limit_kw: Floats) -> dict[str, list[Stretch]]:
            # Rounded down, so that the sum stays under a limit.
            powers_kw = (np.floor(kw * 1e6 + 1e-3) / 1e6 for kw in follow(courses, periods.hours, limit_kw))
            return {
                key: [stretch for stretch in stretches_of(kw, periods.edges) if stretch.power_kw]
                for key, kw in zip(state.cars, powers_kw, strict=True)
            }

        limit_kw = self._own_limit_kw(periods)
        wanted = profiles_under(limit_kw)
        blocks = _blocks(wanted, trips, until=periods.edges[-1])
        self.send(self._dvpp, DERGroupForecasts(blocks={self.name: blocks}))
        for limit in limits:
            during = periods.during(limit)
            limit_kw[during] = np.minimum(limit_kw[during], limit.limit_kw)
        self._order(profiles_under(limit_kw) if limits else wanted)

    def _own_limit_kw(self, periods: Periods) -> Floats:
        limit_kw = np.full(periods.count, self._limit_kw)
        for day, _ in self._schedules():
            steps = self.steps(day)
            day_kw = steps.spread(self.state.days[day].member.charging_limit_kw or [self._limit_kw])
            limit_kw = np.minimum(limit_kw, periods.power_kw(stretches_of(day_kw, steps.edges), np.inf))
        return limit_kw

    def _order(self, profiles: dict[str, list[Stretch]]) -> None:
        controls = []
        for key, profile in profiles.items():
            car = self.state.cars[key]
            if profile != clip(car.ordered, since=self.now):
                car.ordered = clip(car.ordered, until=self.now) + profile
                controls.append(EndDeviceControl(charger_id=key, profile=profile))
        if controls:
            self.send(self._devices, EndDeviceControls(controls=controls))

    def _course(self, car: Car, trips: list[Trip], periods: Periods) -> Course:
        vehicle = car.vehicle
        parked, leaving_kwh = np.ones(periods.count, np.bool_), np.zeros(periods.count)
        unmetered_kwh = energy_of(clip(car.ordered, until=self.now)) * vehicle.efficiency
        level_kwh = min(car.level_kwh + unmetered_kwh, vehicle.battery_kwh)
        for trip in (trip for trip in trips if trip.vehicle_id == vehicle.id):
            away = periods.during(trip)
            parked[away] = False
            if away.start > 0:
                leaving_kwh[away.start - 1] = trip.energy_kwh
            elif trip.start > self.now:  # It leaves as the first day begins.
                level_kwh -= trip.energy_kwh
        for_trips_kwh = (leaving_kwh > 0) * (leaving_kwh + vehicle.min_kwh)
        return Course(
            capacity_kwh=vehicle.battery_kwh,
            charge_kw=vehicle.max_charge_kw,
            efficiency=vehicle.efficiency,
            level_kwh=level_kwh,
            planned_kw=parked * periods.power_kw(self._planned(vehicle.id), 0),
            parked=parked,
            leaving_kwh=leaving_kwh,
            wanted_kwh=np.maximum(periods.ends_a_day * vehicle.ends_with_kwh, for_trips_kwh),
        )


def _route_id(day: date, request_id: str) -> str:
    return f"{day}/{request_id}"[:200]


def _blocks(profiles: dict[str, list[Stretch]], trips: list[Trip], until: datetime) -> list[LoadBlock]:
    """Each stretch of charging is of use until its car next leaves."""
    blocks = []
    for key, profile in profiles.items():
        departures = [trip.start for trip in trips if trip.vehicle_id == key]
        for stretch in profile:
            end = next((moment for moment in departures if moment >= stretch.end), until)
            kwh, kw = energy_of([stretch]), stretch.power_kw
            blocks.append(LoadBlock(start=stretch.start, end=end, energy_kwh=kwh, max_power_kw=kw))
    return blocks
