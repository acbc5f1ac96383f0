"""The site scheduler's cost and CPU time against EMHASS's, and its time for ever more cars.

    python benchmarks/site_scheduler.py [emhass] [scaling] [--seeds 6] [--cars 100 1000 10000]

Each problem is a seeded day from noon, known in advance. Times leave out imports and loading compiled code.
The comparison needs the `benchmarks` extra.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.charging.alone import charge_alone, fits
from fleetvpp.optimizers.charging.problem import (
    CAR,
    DONE_KWH,
    PeakCharge,
    Prices,
    Problem,
    Steps,
    Stretches,
    least_power_kw,
    stretches_from,
)
from fleetvpp.optimizers.charging.scheduler import schedule
from fleetvpp.protocol.quarters import QUARTER_H, QUARTER_S

QUARTERS = 96
STARTS_S = QUARTER_S * np.arange(QUARTERS)
DAY_S = QUARTERS * QUARTER_S
LIMIT_KW_PER_CAR = 3.0
# A day's share of a monthly charge, which a higher peak can pay for; and the whole of one, which it cannot.
PEAK_PRICES_PER_KW = (0.4, 12.0)
MIN_CURRENTS_A = (0, 6)


class Score(NamedTuple):
    cost: float
    peak_kw: float
    short_kwh: float  # summed over the cars
    over_kw: float  # the most by which the site passes its limit
    faults: int  # stretches outside a car's stay or its range of power


def day_problem(count: int, seed: int, peak_per_kw: float, min_current_a: float) -> Problem:
    """Flats with solar panels. Stays are on whole quarter-hours, as EMHASS needs them."""
    rng = np.random.default_rng(seed)
    cars = np.zeros(count, CAR)
    arrival = np.clip(rng.normal(18, 14, count), 0, 48).astype(int)
    departure = np.minimum(QUARTERS, arrival + rng.integers(24, 72, count))
    cars["arrival_s"] = QUARTER_S * arrival
    cars["due_s"] = cars["departure_s"] = QUARTER_S * departure
    cars["max_kw"] = rng.choice([3.7, 7.4, 11], count)
    cars["min_kw"] = least_power_kw(cars["max_kw"], min_current_a)
    most_kwh = 0.7 * cars["max_kw"] * (departure - arrival) * QUARTER_H
    cars["left_kwh"] = cars["claim_kwh"] = np.minimum(rng.uniform(6, 36, count), most_kwh)
    cars["round_trip"] = 1
    cars["pauses_left"] = QUARTERS

    hour = (12 + STARTS_S / 3600) % 24

    def bump(at_hour: float, width_h: float) -> np.ndarray:
        return np.exp(-(((hour - at_hour) / width_h) ** 2))

    solar_kw = rng.uniform(0.3, 2) * bump(13, 3)
    building_kw = count * ((0.5 + 0.9 * bump(19, 2.5)) * rng.uniform(0.85, 1.15, QUARTERS) - solar_kw)
    price = 0.2 + 0.18 * bump(19, 2.5) + 0.1 * bump(8, 2) - 0.07 * bump(3, 3) + rng.normal(0, 0.015, QUARTERS)
    peak = PeakCharge(peak_per_kw, free_kw=rng.uniform(0, 1.8) * count)
    prices = Prices(Steps(STARTS_S, price), Steps.constant(0.06), Steps(STARTS_S, building_kw), peak)
    return Problem(0, cars, Steps(STARTS_S, LIMIT_KW_PER_CAR * count - building_kw), prices=prices)


def energy_by_car(plan: Stretches, count: int) -> np.ndarray:
    return np.bincount(plan["car"], plan["power_kw"] * (plan["end_s"] - plan["start_s"]) / 3600, count)


def score(problem: Problem, plan: Stretches) -> Score:
    """Meters a plan second by second, with none of the scheduler's code."""
    prices, cars = problem.prices, problem.cars[plan["car"]]
    changes_kw = np.zeros(DAY_S + 1)
    np.add.at(changes_kw, plan["start_s"], plan["power_kw"])
    np.add.at(changes_kw, plan["end_s"], -plan["power_kw"])
    load_kw = np.cumsum(changes_kw)[:DAY_S].reshape(QUARTERS, QUARTER_S)
    grid_kw = load_kw + prices.building_kw.values[:, None]
    bought_kwh = np.maximum(0, grid_kw).mean(axis=1) * QUARTER_H
    sold_kwh = np.maximum(0, -grid_kw).mean(axis=1) * QUARTER_H
    peak_kw = bought_kwh.max() / QUARTER_H
    energy_cost = bought_kwh @ prices.import_per_kwh.values - sold_kwh.sum() * prices.export_per_kwh.values[0]
    is_absent = (plan["start_s"] < cars["arrival_s"]) | (plan["end_s"] > cars["departure_s"])
    is_out_of_range = (plan["power_kw"] < cars["min_kw"] - 1e-3) | (plan["power_kw"] > cars["max_kw"] + 1e-3)
    return Score(
        cost=energy_cost + prices.peak.per_kw * max(0, peak_kw - prices.peak.free_kw),
        peak_kw=peak_kw,
        short_kwh=np.maximum(0, problem.cars["left_kwh"] - energy_by_car(plan, len(problem.cars))).sum(),
        over_kw=max(0, (load_kw.max(axis=1) - problem.room_kw.values).max()),
        faults=int((is_absent | is_out_of_range).sum()),
    )


def cpu_seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """The median."""
    seconds = []
    for _ in range(repeats):
        began_s = time.process_time()
        function()
        seconds.append(time.process_time() - began_s)
    return float(np.median(seconds))


def replanned(problem: Problem) -> Stretches:
    """What the cars get if each plan is followed for a quarter-hour, as at a running site."""
    cars, peak, followed = problem.cars.copy(), problem.prices.peak, []
    for now_s, building_kw in zip(STARTS_S.tolist(), problem.prices.building_kw.values, strict=True):
        waiting = np.flatnonzero((cars["departure_s"] > now_s) & (cars["left_kwh"] > DONE_KWH))
        prices = problem.prices._replace(peak=peak)
        plan = schedule(problem._replace(now_s=now_s, cars=cars[waiting], prices=prices)).stretches
        plan = plan[plan["start_s"] < now_s + QUARTER_S]
        plan["car"] = waiting[plan["car"]]
        plan["end_s"] = np.minimum(plan["end_s"], now_s + QUARTER_S)
        kwh = energy_by_car(plan, len(cars))
        cars["left_kwh"] -= kwh
        cars["drawn_kw"] = 0
        last = plan[plan["end_s"] == now_s + QUARTER_S]
        cars["drawn_kw"][last["car"]] = last["power_kw"]
        peak = peak._replace(free_kw=max(peak.free_kw, building_kw + kwh.sum() / QUARTER_H))
        followed.append(plan)
    return np.concatenate(followed)


def emhass_plan(problem: Problem, gap: float | None) -> tuple[Stretches, float, float]:
    """Returns its plan, the CPU seconds for that, and those for the same plan again on its kept model."""
    from site_emhass import Emhass

    began_s = time.process_time()
    emhass = Emhass(problem, QUARTERS, LIMIT_KW_PER_CAR * len(problem.cars), gap)
    plan_kw = emhass.plan_kw()
    first_s = time.process_time() - began_s
    car, quarter = np.nonzero(plan_kw > 1e-5)
    plan = stretches_from(car, STARTS_S[quarter], STARTS_S[quarter] + QUARTER_S, plan_kw[car, quarter])
    return plan, first_s, cpu_seconds(emhass.plan_kw)


def against_emhass(seeds: int, gap: float | None) -> None:
    warm_up = day_problem(2, 0, peak_per_kw=1, min_current_a=0)
    warm_up.cars["left_kwh"] = 1
    schedule(warm_up)
    emhass_plan(warm_up, gap)
    print("20 cars. EMHASS's second time is for the same plan again, with its model kept.")
    print("| least current, A | seed | plan | cost | peak, kW | short, kWh | over, kW | faults | CPU, ms |")
    for min_current_a in MIN_CURRENTS_A:
        scores, times_s = [], []
        for seed in range(1, seeds + 1):
            problem = day_problem(20, seed, PEAK_PRICES_PER_KW[seed % 2], min_current_a)
            assert not fits(charge_alone(problem), problem), "the limit must bind"
            ours_s = cpu_seconds(partial(schedule, problem), repeats=5)
            theirs, first_s, again_s = emhass_plan(problem, gap)
            plans = {
                "EMHASS": (theirs, f"{1000 * first_s:.0f}, {1000 * again_s:.0f}"),
                "ours": (schedule(problem).stretches, f"{1000 * ours_s:.1f}"),
                "ours, replanned": (replanned(problem), ""),
            }
            scores.append([score(problem, plan) for plan, _ in plans.values()])
            times_s.append((ours_s, first_s, again_s))
            for (name, (_, time_ms)), result in zip(plans.items(), scores[-1], strict=True):
                figures = " | ".join(f"{figure:.3f}" for figure in result[:-1])
                print(
                    f"| {min_current_a} | {seed} | {name} | {figures} | {result.faults} | {time_ms} |",
                    flush=True,
                )
        for column, name in ((1, "ours"), (2, "ours, replanned")):
            more = [100 * (row[column].cost / row[0].cost - 1) for row in scores]
            short_kwh = np.mean([row[column].short_kwh for row in scores])
            print(
                f"{name}: costs {np.mean(more):+.3f} % more ({min(more):+.3f} to {max(more):+.3f}),"
                f" and leaves {short_kwh:.2f} kWh a day short"
            )
        ours_s, first_s, again_s = np.transpose(times_s)
        for name, ratios in (("its first plan", first_s / ours_s), ("its kept model", again_s / ours_s)):
            print(
                f"{name}: a median of {np.median(ratios):.0f} times our CPU, and at least {ratios.min():.0f}"
            )


def off_the_quarters(problem: Problem, seed: int) -> Problem:
    """Real cars come and go at any second."""
    rng = np.random.default_rng(seed)
    cars = problem.cars.copy()
    cars["arrival_s"] += rng.integers(0, QUARTER_S, len(cars)) * (cars["arrival_s"] > 0)
    cars["departure_s"] -= rng.integers(0, QUARTER_S, len(cars))
    cars["due_s"] = cars["departure_s"]
    return problem._replace(cars=cars)


def in_the_market(problem: Problem, seed: int) -> Problem:
    """All are plugged in. A market wants 70 % of them on in this quarter-hour, more than the limit allows."""
    rng = np.random.default_rng(seed)
    cars = problem.cars.copy()
    cars["arrival_s"] = 0
    cars["hold_s"] = QUARTER_S
    wanted = np.flatnonzero(rng.random(len(cars)) < 0.7)
    start_s = rng.integers(0, QUARTER_S, len(wanted)) * rng.integers(0, 2, len(wanted))
    wishes = stretches_from(wanted, start_s, cars["hold_s"][wanted], cars["max_kw"][wanted])
    return problem._replace(cars=cars, wishes=wishes, prices=None)


def overloaded(problem: Problem) -> Problem:
    return problem._replace(room_kw=problem.room_kw._replace(values=problem.room_kw.values / 3))


def scaling(seeds: int, counts: list[int]) -> None:
    def day(count: int, seed: int, peak_per_kw: float = PEAK_PRICES_PER_KW[1]) -> Problem:
        return off_the_quarters(day_problem(count, seed, peak_per_kw, min_current_a=6), seed)

    kinds = {
        "tariff, a month's peak charge": day,
        "tariff, a day's peak charge": lambda count, seed: day(count, seed, PEAK_PRICES_PER_KW[0]),
        "tariff, too little room for all": lambda count, seed: overloaded(day(count, seed)),
        "market wishes": lambda count, seed: in_the_market(day(count, seed), seed),
    }
    print(
        f"CPU ms for a new plan: the mean of {seeds} seeds (the slowest), and its ratio to the size before."
    )
    print("| cars | " + " | ".join(f"{count:,}" for count in counts) + " |")
    for name, pose in kinds.items():
        schedule(pose(20, 0))
        cells, before_ms = [], None
        for count in counts:
            problems = [pose(count, seed) for seed in range(1, seeds + 1)]
            assert not any(fits(charge_alone(p), p) for p in problems), "the limit must bind"
            times_ms = 1000 * np.array([cpu_seconds(partial(schedule, p)) for p in problems])
            ratio = f", {times_ms.mean() / before_ms:.1f} times" if before_ms else ""
            cells.append(f"{times_ms.mean():.0f} ({times_ms.max():.0f}){ratio}")
            before_ms = times_ms.mean()
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="of emhass and scaling; by default both")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--cars", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--gap", type=float, help="where EMHASS's solver may stop; its default is 0.01")
    options = parser.parse_args()
    parts = {
        "emhass": lambda: against_emhass(options.seeds, options.gap),
        "scaling": lambda: scaling(options.seeds, options.cars),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
