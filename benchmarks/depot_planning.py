"""The depot planner: routes served, ablation, replanning, scaling, and CP-SAT (the `benchmarks` extra)."""

import argparse
import gc
import time
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.inputs.demo_files import DEMO
from fleetvpp.inputs.depot_folder import read_depot
from fleetvpp.optimizers.prioritisers import load, prioritise
from fleetvpp.optimizers.prioritisers.search import Settings
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.quarters import DAY, HOUR, local_time
from fleetvpp.protocol.scenario.levels import DepotSearchConfig
from fleetvpp.studies.depot_plan import fresh_situation, plan_depot, searcher, write_plan

UTC = ZoneInfo("UTC")
NAMES = ("ga", "gaec", "pso")
DEFAULTS = Settings(**dict(DepotSearchConfig()))
ABLATION_EVALUATIONS = 1000


def plan(situation, name, seed=1):
    results, began = [], time.perf_counter()
    schedule = plan_depot(situation, searcher(load(name), seed, DEFAULTS, results.append))
    return schedule, results, time.perf_counter() - began


def served(depot, seeds):
    for name in NAMES:
        runs = [plan(fresh_situation(depot, UTC), name, seed) for seed in seeds]
        counts, seconds = [len(run[0].trips) for run in runs], [run[2] for run in runs]
        print(f"  {name}: serves {counts} in {np.mean(seconds):.1f} s, at most {max(seconds):.1f}")


def ablation(depot, seeds):
    """Each search alone, on the same days and with the same evaluations as sampling."""
    problems = []

    def collect(problem):
        problems.append(replace(problem, good_enough=2, evaluated=0))
        return prioritise(problem, load("pso"), 1)

    plan_depot(fresh_situation(depot, UTC), collect)

    def unserved(name, settings):
        total = 0
        for seed in seeds:
            for problem in problems:
                result = prioritise(problem, load(name), seed, settings)
                within = max(
                    f
                    for f, n in zip(result.best_fitness, result.spent, strict=True)
                    if n <= ABLATION_EVALUATIONS
                )
                total += (1 - within) / 2 * problem.size
        return total / len(seeds)

    figures = {name: unserved(name, Settings(generations=70, stalled_generations=70)) for name in NAMES}
    figures["random sampling"] = unserved("ga", Settings(population=ABLATION_EVALUATIONS, generations=0))
    print(
        f"  weighted routes unserved after {ABLATION_EVALUATIONS} evaluations a day: "
        + ", ".join(f"{k} {v:.1f}" for k, v in figures.items())
    )


def ablation_a_driver_short(depot, seeds):
    print("  with one driver fewer:")
    ablation(depot.model_copy(update={"drivers": depot.drivers[1:]}), seeds)


def restriction_on_a_third(depot, trips):
    """Each day from 09:00, a sixth of the plugs' power, until it touches a third of the trips."""
    days = sorted({trip.start.date() for trip in trips})
    limit_kw = sum(plug.power_kw for plug in depot.plugs) / 6
    for hours in np.arange(0.25, 12, 0.25):
        starts = [local_time(day, UTC) + 9 * HOUR for day in days]
        limits = [PowerLimit(start=start, end=start + hours * HOUR, limit_kw=limit_kw) for start in starts]
        if sum(any(t.start < x.end and t.end > x.start for x in limits) for t in trips) >= len(trips) / 3:
            break
    return limits


def spent_to_reach(result, fitness):
    """Fitness is compared in routes, not in the traces that break ties."""
    reached = (
        n
        for f, n in zip(result.best_fitness, result.spent, strict=True)
        if f >= fitness - 0.5 / len(result.order)
    )
    return next(reached, result.evaluations)


def replanning(depot, seeds):
    for name in NAMES:
        rows = []
        for seed in seeds:
            first = plan(fresh_situation(depot, UTC), name, seed)[0]
            situation = replace(
                fresh_situation(depot, UTC), limits=restriction_on_a_third(depot, first.trips)
            )
            last = {trip.key: trip for trip in first.trips}
            cold, cold_results, _ = plan(situation, name, seed + 100)
            warm, warm_results, _ = plan(
                replace(situation, last_trips=last, population=first.population), name, seed + 100
            )
            goals = [result.best_fitness[-1] for result in cold_results]
            spent = [sum(map(spent_to_reach, results, goals)) for results in (cold_results, warm_results)]
            moved = [np.mean([trip != last.get(trip.key) for trip in again.trips]) for again in (cold, warm)]
            rows.append((len(cold.trips), len(warm.trips), *spent, *moved))
        cold_served, warm_served, cold_spent, warm_spent, cold_moved, warm_moved = np.mean(rows, axis=0)
        print(
            f"  {name}, warm against cold: serves {warm_served:.1f} against {cold_served:.1f}"
            f" in {warm_spent:.0f} against {cold_spent:.0f} evaluations ({warm_spent / cold_spent:.2f}),"
            f" moves {warm_moved:.0%} against {cold_moved:.0%}"
        )


def repeated(depot, times):
    ends = [route.latest_end for route in depot.routes] + [x.end for x in (*depot.unavailable, *depot.limits)]
    span = ((max(ends) - fresh_situation(depot, UTC).now) // DAY + 1) * DAY

    def copies(rows, *keys):
        return [
            row.model_copy(update={k: getattr(row, k) + n * span for k in keys})
            for n in range(times)
            for row in rows
        ]

    routes = copies(depot.routes, "earliest_start", "latest_end")
    for number, route in enumerate(routes):
        route.route_id = str(number)
    periods = {table: copies(getattr(depot, table), "start", "end") for table in ("unavailable", "limits")}
    return depot.model_copy(update={"routes": routes} | periods)


def scaling(depot, seeds):
    once = np.mean([plan(fresh_situation(depot, UTC), "pso", seed)[2] for seed in seeds])
    tenfold = plan(fresh_situation(repeated(depot, 10), UTC), "pso")[2]
    print(f"  ten times the routes take {tenfold / once:.1f} times as long")


PARTS = (served, ablation, ablation_a_driver_short, replanning, scaling)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("depots", type=Path, nargs="*", default=[DEMO / "company-b"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--parts", nargs="*", default=[part.__name__ for part in PARTS])
    parser.add_argument(
        "--cp-sat", type=float, nargs="*", default=[], metavar="SECONDS", help="time limits to try"
    )
    parser.add_argument("--out", type=Path, help="a folder for CP-SAT's last plan, to check it")
    arguments = parser.parse_args()
    gc.set_threshold(100_000)  # As the commands do.
    for folder in arguments.depots:
        depot = read_depot(folder, UTC)
        print(f"{folder.name}: {len(depot.routes)} routes")
        plan(fresh_situation(depot.model_copy(update={"routes": depot.routes[:3]}), UTC), "pso")  # Compiles.
        for part in PARTS:
            if part.__name__ in arguments.parts:
                part(depot, range(1, arguments.seeds + 1))
        for seconds in arguments.cp_sat:
            from depot_cp_sat import plan_with_cp_sat

            for batteries in (False, True):
                began = time.perf_counter()
                schedule = plan_with_cp_sat(depot, seconds, batteries)
                what = "CP-SAT" if batteries else "CP-SAT without batteries"
                print(f"  {what}: serves {len(schedule.trips)} in {time.perf_counter() - began:.0f} s")
            if arguments.out:
                write_plan(arguments.out, schedule, UTC)


if __name__ == "__main__":
    main()
