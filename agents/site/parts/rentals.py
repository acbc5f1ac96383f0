"""A company's rental cars, which follow its community's plan. Each car has a charger of its own name."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime

import numpy as np

from fleetvpp.agents.community.member import Membership
from fleetvpp.agents.community.metering import by_step, stretches_of
from fleetvpp.agents.community.periods import Periods
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.state import RentalCar, RentalsState, SiteState
from fleetvpp.agents.site.stay import Need, Stay
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community.following import Course, follow
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.community import MemberSchedule
from fleetvpp.protocol.messages.devices import (
    IntervalReading,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.messages.planning import Charge, DepotPlan, Trip, VehicleReport
from fleetvpp.protocol.quarters import HOUR, next_quarter_start
from fleetvpp.protocol.setup import Setup

DRIVER = "customer"
# Less energy than this, missing at a charger, is not worth a new plan.
UNDELIVERED_KWH = 0.05


class Rentals(Part, Membership):
    def __init__(self, site: Role[SiteState], setup: Setup, room: Room) -> None:
        Part.__init__(self, site, setup.scenario)
        Membership.__init__(self, site, setup, lambda: site.state.rentals)
        self._room = room

    @property
    def _state(self) -> RentalsState:
        return self.site.state.rentals

    def adapt(self) -> None:
        self._replan()

    def take_room(self) -> None:
        self._replan()

    def _replan(self) -> None:
        self._state.must_replan = True
        self.site.wake_by(self.now)

    def take_readings(self, readings: Sequence[IntervalReading]) -> None:
        readings = [reading for reading in readings if reading.charger_id in self._state.cars]
        for reading in readings:
            car = self._state.cars[reading.charger_id]
            if abs(energy_of(clip(car.plan, until=reading.end)) - energy_of([reading])) > UNDELIVERED_KWH:
                self._replan()
            car.level_kwh += energy_of([reading]) * car.vehicle.efficiency
            car.plan = clip(car.plan, since=reading.end)
        for day in self._state.days:
            kwh = by_step(readings, self.steps(day))[0] + self._state.drawn_kwh.get(day, 0)
            self._state.drawn_kwh[day] = kwh.tolist()

    def _begin_trips(self) -> None:
        """By the clock, so that a car that reports nothing is still charged for what it drove."""
        since, self._state.begun_until = self._state.begun_until or self.now, self.now
        for trip in self._trips():
            if since < trip.start <= self.now:
                self._state.cars[trip.vehicle_id].level_kwh -= trip.energy_kwh

    def take_report(self, report: VehicleReport) -> bool:
        if car := self._state.cars.get(report.vehicle_id):
            self._begin_trips()
            trips = (
                trip
                for trip in self._trips()
                if trip.route_id == report.route_id and report.event == "departed"
            )
            level_kwh = report.battery_kwh - sum(trip.energy_kwh for trip in trips)
            if abs(level_kwh - car.level_kwh) > UNDELIVERED_KWH:
                self._replan()
            car.level_kwh = level_kwh
            car.plan = clip(car.plan, since=report.time)
        return car is not None

    def metered_kw(self, day: date, schedule: MemberSchedule) -> Floats:
        steps = self.steps(day)
        return np.asarray(np.divide(self._state.drawn_kwh.get(day, 0.0), steps.hours))

    def _schedules(self) -> Iterator[tuple[date, MemberSchedule]]:
        return ((day, own.schedule) for day, own in self._state.days.items() if own.schedule)

    def _trips(self) -> list[Trip]:
        trips = []
        for day, schedule in self._schedules():
            steps = self.steps(day)
            for request in self._state.days[day].member.requests:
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
        state = self._state
        vehicles = {v.id: v for day, _ in self._schedules() for v in state.days[day].member.vehicles}
        known, state.cars = state.cars, {}
        for key, vehicle in vehicles.items():
            state.cars[key] = known.get(key) or RentalCar(vehicle=vehicle, level_kwh=vehicle.starts_with_kwh)
            state.cars[key].vehicle = vehicle
        state.must_replan = self.site.state.has_new_plan = True

    def add_to(self, plan: DepotPlan) -> None:
        trips = self._trips()
        plan.trips += [trip for trip in trips if trip.end > self.now]
        plan.charges += [
            stay for key in self._state.cars if self._planned(key) for stay in self._stays(key, trips)
        ]
        for day, schedule in self._schedules():
            plan.unserved |= {_route_id(day, left.request): left.reason for left in schedule.unserved}

    def need_of(self, stay: Stay) -> Need | None:
        """What its plan gives it until it next leaves."""
        if not (car := self._state.cars.get(stay.session.charger_id)):
            return None
        leaves = (
            t.start
            for t in self._trips()
            if t.vehicle_id == car.vehicle.id and t.start > stay.session.arrival
        )
        departure = min(
            leaves, default=max([stay.session.arrival + HOUR, *(stretch.end for stretch in car.plan)])
        )
        stay.rated_kw = stay.rated_kw if stay.is_real else car.vehicle.max_charge_kw
        plan = clip(car.plan, until=departure)
        energy_kwh = round(stay.drawn_kwh(self.now) + energy_of(clip(plan, since=self.now)), 7)
        return Need(source="rental", departure=departure, energy_kwh=energy_kwh, is_exact=True, plan=plan)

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
        state = self._state
        self._begin_trips()
        self.attend()
        state.drawn_kwh = {day: kwh for day, kwh in state.drawn_kwh.items() if day in state.days}
        metered_until = self.scenario.metered_until(self.now)
        for car in state.cars.values():
            # Idle periods are not reported, so what is planned and has no reading by now was not drawn.
            state.must_replan |= energy_of(clip(car.plan, until=metered_until)) > UNDELIVERED_KWH
            car.plan = clip(car.plan, since=metered_until)
        if state.must_replan:
            state.must_replan = False
            self._follow()
        if orders := [car.plan[0].start for car in state.cars.values() if car.plan]:
            self.site.wake_by(next_quarter_start(max(self.now, min(orders))))

    def _follow(self) -> None:
        """Fits the community's plan to what the batteries hold, and to the room."""
        state, trips = self._state, self._trips()
        own_room, room = (self._room.for_plans(with_restrictions=flag) for flag in (False, True))
        periods = Periods(self.now, [self.steps(day) for day, _ in self._schedules()], [*trips, *room])
        if not periods.count:
            return
        courses = [self._course(car, trips, periods) for car in state.cars.values()]

        def profiles_under(limits: list[PowerLimit]) -> dict[str, list[Stretch]]:
            limit_kw = self._own_limit_kw(periods)
            for limit in limits:
                limit_kw[periods.during(limit)] = np.minimum(limit_kw[periods.during(limit)], limit.limit_kw)
            # Rounded down, so that the sum stays under a limit.
            powers_kw = (np.floor(kw * 1e6 + 1e-3) / 1e6 for kw in follow(courses, periods.hours, limit_kw))
            return {
                key: [stretch for stretch in stretches_of(kw, periods.edges) if stretch.power_kw]
                for key, kw in zip(state.cars, powers_kw, strict=True)
            }

        # The forecast is what the cars would draw with no restriction, so that the EVPP shares by need.
        wanted = profiles_under(own_room)
        state.wanted, self.site.state.forecast_at = _blocks(wanted, trips, until=periods.edges[-1]), self.now
        for key, profile in (wanted if room == own_room else profiles_under(room)).items():
            state.cars[key].plan = clip(state.cars[key].plan, until=self.now) + profile

    def load_blocks(self) -> list[LoadBlock]:
        return self._state.wanted

    def _own_limit_kw(self, periods: Periods) -> Floats:
        limit_kw = np.full(periods.count, self.config.limit_kw)
        for day, _ in self._schedules():
            steps = self.steps(day)
            day_kw = steps.spread(self._state.days[day].member.charging_limit_kw or [self.config.limit_kw])
            limit_kw = np.minimum(limit_kw, periods.power_kw(stretches_of(day_kw, steps.edges), np.inf))
        return limit_kw

    def _course(self, car: RentalCar, trips: list[Trip], periods: Periods) -> Course:
        vehicle = car.vehicle
        parked, leaving_kwh = np.ones(periods.count, np.bool_), np.zeros(periods.count)
        unmetered_kwh = energy_of(clip(car.plan, until=self.now)) * vehicle.efficiency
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
