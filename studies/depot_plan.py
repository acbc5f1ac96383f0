"""Plans all of a depot's routes at once, and writes the plan's files."""

from collections.abc import Callable
from datetime import datetime
from itertools import count
from pathlib import Path
from zoneinfo import ZoneInfo

from fleetvpp.agents.site.planning.jobs import job_for, relayed
from fleetvpp.agents.site.planning.planner import Schedule, plan_jobs
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.prioritisers import Algorithm, load, prioritise
from fleetvpp.optimizers.prioritisers.search import OrderProblem, Result, Searcher, Settings
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.quarters import at_second, local_time
from fleetvpp.protocol.scenario.levels import DepotSearchConfig
from fleetvpp.tables.csv_table import write_table

PLAN_FILES = ("assignments.csv", "charging.csv", "unserved.csv")


def searcher(
    algorithm: Algorithm, seed: int, settings: Settings, on_result: Callable[[Result], None]
) -> Searcher:
    """Each segment gets a seed of its own."""
    seeds = count(seed * 100_003)

    def search(problem: OrderProblem) -> Result:
        result = prioritise(problem, algorithm, next(seeds) % 2**32, settings)
        on_result(result)
        return result

    return search


def depot_searcher(
    algorithm: str, seed: int, local_search: int | None, on_routes: Callable[[int], None]
) -> Searcher:
    """With a scenario's defaults for a depot. `on_routes` hears how many each search has ordered."""
    config = DepotSearchConfig() if local_search is None else DepotSearchConfig(local_search=local_search)
    return searcher(load(algorithm), seed, Settings(**dict(config)), lambda done: on_routes(len(done.order)))


def fresh_situation(depot: Depot, zone: ZoneInfo) -> Situation:
    """Without a start of its own, the plan begins at the midnight before the first route."""
    first = min((route.earliest_start for route in depot.routes), default=at_second(0))
    start = depot.settings.start or local_time(first.astimezone(zone).date(), zone)
    return Situation(
        depot, zone, start, {vehicle.vehicle_id: vehicle.initial_kwh for vehicle in depot.vehicles}
    )


def plan_depot(situation: Situation, search: Searcher) -> Schedule:
    depot = situation.depot
    return plan_jobs(
        situation, [part for route in depot.routes for part in relayed(job_for(route, depot), depot)], search
    )


def write_plan(folder: Path, schedule: Schedule, zone: ZoneInfo) -> None:
    def local(*moments: datetime) -> list[str]:
        return [moment.astimezone(zone).isoformat() for moment in moments]

    assignments, charging, unserved = (folder / name for name in PLAN_FILES)
    write_table(
        assignments,
        ("route_id", "vehicle_id", "driver_id", "start", "end", "energy_kwh"),
        (
            (t.route_id, t.vehicle_id, t.driver_id, *local(t.start, t.end), round(t.energy_kwh, 3))
            for t in schedule.trips
        ),
    )
    write_table(
        charging,
        ("vehicle_id", "plug_id", "start", "end", "power_kw"),
        ((c.vehicle_id, c.plug_id, *local(c.start, c.end), round(c.power_kw, 6)) for c in schedule.charges),
    )
    write_table(unserved, ("route_id", "reason"), schedule.unserved.items())
