"""Why a route is not served, and what a dispatcher can do about it."""

from datetime import datetime

import numpy as np

from fleetvpp.agents.minute_grid import MINUTE, MinuteGrid, next_whole_minute
from fleetvpp.agents.site.planning.encoding import LOOK_BACK
from fleetvpp.agents.site.planning.jobs import Job
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.arrays import Flags
from fleetvpp.optimizers.depot.problem import runs


def impossible(job: Job, situation: Situation) -> str | None:
    """What rules a job out whatever else is planned."""
    depot = situation.depot
    if job.latest_start < situation.now and job.earliest_start <= job.latest_start:
        return f"it had to leave by {_clock(job.latest_start, situation)}; give it a later window"
    if job.latest_start < next_whole_minute(max(job.earliest_start, situation.now)):
        return f"with any rests and stops, {job.duration_min} whole minutes do not fit its window; widen it"
    if not job.fits_a_battery(depot):
        return (
            f"it needs {min(job.energy_kwh.values()):.1f} kWh, and no battery gives more than"
            f" {max(vehicle.usable_kwh for vehicle in depot.vehicles):.1f};"
            " shorten it, or allow outside_charging or several_vehicles_per_route"
        )
    return None


def why_unserved(job: Job, situation: Situation) -> str:
    depot, start = situation.depot, max(job.earliest_start, situation.now)
    grid = MinuteGrid(start, min(job.latest_end, start + LOOK_BACK + job.duration_min * MINUTE))
    times = f"{_clock(start, situation)} and {_clock(job.latest_end, situation)}"
    window = f"for {job.duration_min} minutes between {times}"
    able = [v for v in depot.vehicles if job.energy_kwh.get(v.vehicle_id, np.inf) <= v.usable_kwh + 1e-9]
    driver_ids, vehicle_ids = [driver.driver_id for driver in depot.drivers], [v.vehicle_id for v in able]
    drivers, vehicles = situation.available(grid, driver_ids), situation.available(grid, vehicle_ids)

    def starts(free: Flags) -> Flags:
        return np.asarray((runs(free) >= job.duration_min).any(axis=0))

    if not starts(drivers).any():
        return f"no driver is on duty {window}; extend a shift or move the route"
    if not starts(vehicles).any():
        return f"no vehicle with the range is in service {window}; move its maintenance or the route"
    rest = depot.settings.rest_between_routes_min * MINUTE
    for trip in situation.trips:
        if trip.driver_id in driver_ids:
            during = grid.touched(trip.start - rest, situation.driver_back_at(trip))
            drivers[driver_ids.index(trip.driver_id), during] = False
        if trip.vehicle_id in vehicle_ids:
            vehicles[vehicle_ids.index(trip.vehicle_id), grid.touched(trip.start, trip.end)] = False
    if not starts(drivers).any():
        return f"no driver on duty is free of other routes {window}; add a driver or widen the window"
    if not (starts(drivers) & starts(vehicles)).any():
        return (
            f"no vehicle with the range is free together with a driver {window}; add one or widen the window"
        )
    if not {vehicle.connector for vehicle in able} & {plug.connector for plug in depot.plugs}:
        return (
            f"{', '.join(vehicle_ids[:3])} could drive it if charged, but no plug has the connector; add one"
        )
    return (
        f"no free vehicle can be charged for its {min(job.energy_kwh.values()):.1f} kWh by"
        f" {_clock(job.latest_start, situation)} in one stay, beside the other routes;"
        " add a plug, raise the site's limit or move the route later"
    )


def _clock(moment: datetime, situation: Situation) -> str:
    return f"{moment.astimezone(situation.zone):%d %b %H:%M}"
