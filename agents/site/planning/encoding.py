"""Poses one segment's jobs to the decoder as arrays, and reads its answer back as trips and charges."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.agents.minute_grid import MINUTE, MinuteGrid
from fleetvpp.agents.site.planning.jobs import Job
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.depot.problem import DRIVER, ROUTE, VEHICLE, DepotProblem, Plan, Rules, runs
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import DAY, HOUR

# After the last route, time for every vehicle to fill up.
TOP_UP_TIME = timedelta(hours=12)
# A segment looks this far past its horizon for a route's window, and this far back for time to charge.
OVERHANG, LOOK_BACK = 2 * DAY, 14 * DAY
LAST_ROUTE_WEIGHT = 0.9


class Encoding:
    def __init__(self, situation: Situation, jobs: Sequence[Job]) -> None:
        depot = situation.depot
        self._situation, self._settings = situation, depot.settings
        # The paper's preprocessing. A new driver has a factor of 1, and so comes first.
        self.jobs = sorted(jobs, key=lambda j: (j.earliest_start, min(j.energy_kwh.values()), j.latest_end))
        self._vehicles = sorted(depot.vehicles, key=lambda vehicle: vehicle.battery_kwh)
        self._vehicle_ids = [vehicle.vehicle_id for vehicle in self._vehicles]
        self._driver_ids = sorted(
            (d.driver_id for d in depot.drivers), key=lambda d: abs(self._factor(d) - 1)
        )
        self._plugs = sorted(depot.plugs, key=lambda plug: (plug.connector, -plug.power_kw))
        self._plug_numbers = {plug.plug_id: number for number, plug in enumerate(self._plugs)}
        self._changeover_min = math.ceil(depot.settings.plug_changeover_min)

        first = max(situation.now, self.jobs[0].earliest_start) if jobs else situation.now
        self.looks_until = first + depot.settings.horizon_hours * HOUR + OVERHANG
        busy_until = max([first, *map(self._latest_end, jobs), *(trip.end for trip in situation.trips)])
        back_at = {trip.vehicle_id: trip.end for trip in situation.trips}
        not_full = (v for v in depot.vehicles if situation.level_kwh[v.vehicle_id] < v.battery_kwh - 1e-6)
        idle_from = min([first, *(back_at.get(vehicle.vehicle_id, situation.now) for vehicle in not_full)])
        self.grid = MinuteGrid(max(situation.now, idle_from, first - LOOK_BACK), busy_until + TOP_UP_TIME)

    def _factor(self, driver_id: str) -> float:
        return self._situation.driver_factors.get(driver_id, 1.0)

    def _latest_end(self, job: Job) -> datetime:
        return min(job.latest_start, self.looks_until) + job.duration_min * MINUTE

    def problem(self) -> DepotProblem:
        situation, grid, settings = self._situation, self.grid, self._settings
        vehicles, plugs, ready = self._vehicles, self._plugs, self._ready_minutes()
        batteries = [
            (v.battery_kwh, v.reserve_kwh, situation.level_kwh[v.vehicle_id], ready.get(v.vehicle_id, 0))
            for v in vehicles
        ]
        energy_kwh = [[job.energy_kwh.get(key, np.inf) for key in self._vehicle_ids] for job in self.jobs]
        charge_kw = [
            [min(v.max_charge_kw, p.power_kw) * (v.connector == p.connector) for p in plugs] for v in vehicles
        ]
        recent = [c for c in situation.charges if c.end > grid.origin - self._changeover_min * MINUTE]
        plug_free, plug_opens = self._plug_time(recent)
        plug_station, station_kwh = self._stations()
        vehicle_free = situation.available(grid, self._vehicle_ids)
        return DepotProblem(
            routes=np.array(list(self._routes()), ROUTE),
            vehicles=np.array(batteries, VEHICLE),
            drivers=np.array([(self._factor(key), ready.get(key, 0), 0) for key in self._driver_ids], DRIVER),
            energy_kwh=np.array(energy_kwh, np.float64).reshape(-1, len(vehicles)),
            charge_kw=np.array(charge_kw, np.float64).reshape(len(vehicles), len(plugs)),
            plug_opens=plug_opens,
            plug_station=plug_station,
            station_kwh=station_kwh,
            vehicle_free=vehicle_free,
            vehicle_run=runs(vehicle_free),
            driver_run=runs(situation.available(grid, self._driver_ids)),
            driver_back=self._driver_back(),
            plug_free=plug_free,
            limit_kw=np.maximum(0, self._limit_kw() - grid.power_kw(recent)),
            rules=Rules(
                rest_min=math.ceil(settings.rest_between_routes_min),
                changeover_min=self._changeover_min,
                efficiency=float(settings.charge_efficiency),
                partial_charging=settings.partial_charging,
                balance_stations=settings.balance_stations,
                plug_share=1.0,
                fill_up_at_end=False,
            ),
        )

    def _routes(self) -> Iterator[tuple[float, ...]]:
        grid, weights = self.grid, np.linspace(1, LAST_ROUTE_WEIGHT, len(self.jobs))
        for job, weight in zip(self.jobs, weights, strict=True):
            before, last = (-1, -1, -1), self._situation.last_trips.get(job.key)
            if last and last.start >= grid.origin and last.driver_id in self._driver_ids:
                before = (
                    self._vehicle_ids.index(last.vehicle_id),
                    self._driver_ids.index(last.driver_id),
                    grid.floor(last.start),
                )
            window = grid.ceil(job.earliest_start), grid.floor(self._latest_end(job)) - job.duration_min
            yield *window, job.duration_min, weight, *before, False

    def _ready_minutes(self) -> dict[str, int]:
        """When each vehicle and driver is back from its fixed trips."""
        ready: dict[str, int] = {}
        for trip in self._situation.trips:
            back_at = (trip.vehicle_id, trip.end), (trip.driver_id, self._situation.driver_back_at(trip))
            for resource_id, moment in back_at:
                ready[resource_id] = max(ready.get(resource_id, 0), self.grid.ceil(moment))
        return ready

    def _plug_time(self, charges: list[Charge]) -> tuple[Flags, Ints]:
        """A charge that is over keeps its plug from the other vehicles for the changeover."""
        grid, gap = self.grid, self._changeover_min * MINUTE
        free = self._situation.available(grid, list(self._plug_numbers))
        opens = np.zeros((len(self._vehicles), len(self._plugs)), np.int64)
        for charge in charges:
            plug = self._plug_numbers[charge.plug_id]
            if charge.end > grid.origin:
                free[plug, grid.touched(charge.start - gap, charge.end + gap)] = False
            else:
                others = np.array(self._vehicle_ids) != charge.vehicle_id
                opens[others, plug] = np.maximum(opens[others, plug], grid.ceil(charge.end + gap))
        return free, opens

    def _stations(self) -> tuple[Ints, Floats]:
        stations = list(dict.fromkeys(plug.station_id for plug in self._plugs))
        plug_station = np.array([stations.index(plug.station_id) for plug in self._plugs], np.int64)
        station_kwh = np.zeros(len(stations))
        for charge in self._situation.charges if self._settings.balance_stations else ():
            station_kwh[plug_station[self._plug_numbers[charge.plug_id]]] += energy_of([charge])
        return plug_station, station_kwh

    def _driver_back(self) -> Ints:
        grid, back = self.grid, np.zeros(self.grid.minutes, np.int64)
        minute = 0
        while not self._settings.reuse_drivers and minute < grid.minutes:
            midnight = grid.ceil(self._situation.next_midnight(grid.time(minute)))
            back[minute:], minute = midnight, midnight
        return back

    def _limit_kw(self) -> Floats:
        situation, grid, end = self._situation, self.grid, self.grid.time(self.grid.minutes)
        limits = (*situation.depot.limits, *situation.limits)
        return grid.limit_kw(situation.limit_kw, [x for x in limits if x.end > grid.origin and x.start < end])

    def trips(self, plan: Plan) -> list[Trip]:
        vehicle_ids, driver_ids = self._vehicle_ids, self._driver_ids
        return [
            Trip(
                route_id=job.route_id,
                vehicle_id=vehicle_ids[vehicle],
                driver_id=driver_ids[driver],
                start=self.grid.time(start),
                end=self.grid.time(start + job.duration_min),
                energy_kwh=job.energy_kwh[vehicle_ids[vehicle]] * self._factor(driver_ids[driver]),
                part=job.part,
                parts=job.parts,
                stop=job.stop,
            )
            for job, (vehicle, driver, start) in zip(self.jobs, plan.trips.tolist(), strict=True)
            if vehicle >= 0
        ]

    def charges(self, plan: Plan) -> list[Charge]:
        return [
            Charge(**dict(stretch), vehicle_id=self._vehicle_ids[vehicle], plug_id=self._plugs[plug].plug_id)
            for vehicle, plug, start, end, _ in plan.booked_stays().tolist()
            for stretch in self.grid.stretches(plan.drawn_kw[plug], start, end)
        ]

    def level_kwh(self, plan: Plan) -> dict[str, float]:
        return dict(zip(self._vehicle_ids, plan.vehicles["level_kwh"].tolist(), strict=True))
