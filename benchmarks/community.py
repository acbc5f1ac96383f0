"""The community's market beside Example 3 of Zanvettor et al. 2022 (Energies), and at a larger size."""

import argparse
import os
import sys
import time
from zoneinfo import ZoneInfo

import numpy as np
from community_days import generated_day

from fleetvpp.agents.community.cleared_day import MOST_NODES, ClearedDay, clear_day
from fleetvpp.optimizers.community.programme import Effort
from fleetvpp.protocol.community import Community, DaySteps


def cpu_seconds() -> float:
    """With those of the large searches, which have processes of their own."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def timed(day: Community, optimal: bool, seconds: float) -> tuple[ClearedDay, float, float]:
    """From the members' data to their statements, the stand-alone solves included. CPU and wall seconds."""
    cpu_s, wall_s = cpu_seconds(), time.perf_counter()
    steps, effort = DaySteps(day.step_minutes, None, ZoneInfo("UTC")), Effort(seconds)
    effort.nodes = None if optimal else MOST_NODES
    cleared = clear_day(day.prices, day.members, steps, optimal, effort)
    return cleared, cpu_seconds() - cpu_s, time.perf_counter() - wall_s


def example_3(days: int, compared: int, seconds: float) -> None:
    heuristic, optimal = [], []
    for seed in range(days):
        print(f"day {seed + 1} of {days}", end="\r", file=sys.stderr)
        heuristic.append(timed(day := generated_day(seed), False, seconds))
        if seed < compared:
            optimal.append(timed(day, True, seconds))
    cleared, cpu_s, wall_s = zip(*heuristic, strict=True)
    together, apart = np.mean([(day.total_cost, day.standalone_cost) for day in cleared], 0)
    print(f"{days} days of 5 members and 10 vehicles at 10 minutes; the paper's figures are in brackets")
    print(f"  a day costs {together:.2f} together (114.16) and {apart:.2f} apart (129.48)")
    fleet_alone = np.mean([day.schedules[-1].standalone_cost for day in cleared])
    print(f"  the fleet costs {fleet_alone:.2f} alone (71.21)")
    print(f"  each member gains {np.mean([day.gain_percent for day in cleared]):.2f} % (11.83)")
    print(f"  heuristic: {np.mean(cpu_s):.3f} s of CPU a day, {np.mean(wall_s):.3f} s on the wall (0.79)")
    if optimal:
        best, best_cpu_s, _ = zip(*optimal, strict=True)
        ratio = np.mean(best_cpu_s) / np.mean(cpu_s[:compared])
        print(f"  MILP: {np.mean(best_cpu_s):.1f} s of CPU a day (144.29), {ratio:.0f} times as long (183)")
        print(f"  proven optimal on {sum(not day.timed_out for day in best)} of {len(best)} days")
        for name in ("total_cost", "lower_bound"):
            gaps = [
                100 * (h.total_cost / (getattr(b, name) or np.nan) - 1)
                for h, b in zip(cleared, best, strict=False)
            ]
            print(f"  gap to its {name}: mean {np.mean(gaps):.3f} %, worst {np.max(gaps):.3f} % (under 1)")


def large(negative: bool) -> None:
    for fleets, vehicles in ((20, 10), (1, 200)):
        day = generated_day(0, step_minutes=15, groups=fleets, vehicles=vehicles, members=200)
        if negative:
            prices = np.array(day.prices.import_per_kwh)
            prices[44:60] -= 0.2
            day.prices.import_per_kwh, day.prices.export_per_kwh = prices.tolist(), (prices / 4).tolist()
        cleared, cpu_s, wall_s = timed(day, False, 20)
        stores, requests = (sum(len(getattr(m, key)) for m in day.members) for key in ("storage", "requests"))
        print(
            f"200 members, {stores} stores, {fleets} x {vehicles} vehicles, {requests} requests, 15 minutes:"
        )
        print(
            f"  {cpu_s:.1f} s of CPU, {wall_s:.1f} s on the wall; {cleared.total_cost:,.2f} together", end=""
        )
        print(f" and {cleared.standalone_cost:,.2f} apart; gap {cleared.gap_percent or 0:.2f} %", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("days", "large", "negative"))
    parser.add_argument("--days", type=int, default=100)
    parser.add_argument("--compared", type=int, default=20, help="how many of them the MILP solves too")
    parser.add_argument("--time-limit", type=float, default=300, help="seconds, for each day's MILP")
    arguments = parser.parse_args()
    if arguments.study == "days":
        example_3(arguments.days, arguments.compared, arguments.time_limit)
    else:
        large(negative=arguments.study == "negative")
