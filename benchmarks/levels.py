"""The upper levels against first come, first served, and the sweep of Guerrero et al. 2019 (its Table 5)."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.demo_files import DEMO
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.optimizers import contracted_power, load_shedding, plug_queue
from fleetvpp.optimizers.prioritisers import load, prioritise
from fleetvpp.optimizers.prioritisers.search import OrderProblem
from fleetvpp.protocol.messages.planning import Prioritisation

NAMES = ("ga", "gaec", "pso")
REQUESTS = 30
PAPER = {("ga",) * 4: (20, 5), ("gaec",) * 4: (17, 3), ("pso",) * 4: (17, 4), ("pso", *["gaec"] * 3): (12, 3)}


def contended_cases(seed: int) -> dict:
    """Each level's score of an order, from 0 to 1. Requests are numbered as they come, and not all fit."""
    rng = np.random.default_rng(seed)
    start, minutes = np.sort(rng.integers(0, 300, REQUESTS)), rng.integers(20, 70, REQUESTS)
    end = start + minutes + rng.integers(0, 120, REQUESTS)
    queue = plug_queue.QueueProblem(
        start=start,
        preferred_start=start,
        end=end,
        energy_kwh=minutes * 50 / 60,
        charge_kw=np.full((REQUESTS, 4), 50.0),
        plug_feeder=np.array([0, 0, 1, 1]),
        plug_free=np.ones((4, 500), np.bool_),
        headroom_kw=np.full((2, 500), 75.0),
        changeover_min=5,
    )
    contracts = contracted_power.ContractProblem(
        earliest_start=start,
        latest_start=end - minutes,
        duration=minutes,
        power_kw=rng.choice([11.0, 22.0, 50.0], REQUESTS),
        priority=rng.choice([1.0, 2.0, 3.0], REQUESTS),
        headroom_kw=np.full(500, 80.0),
        price_per_kwh=np.repeat([0.2, 0.4, 0.3, 0.4, 0.2], 100),
    )
    steps = np.arange(34)
    shedding = load_shedding.SheddingProblem(
        grid_point=rng.integers(0, 4, REQUESTS),
        energy_kwh=minutes * 50 / 60,
        most_kwh=12.5 * ((steps >= start[:, None] // 15) & (steps <= end[:, None] // 15)),
        priority=np.array([1.0, 2.0, 3.0, 4.0]),
        capacity_kwh=np.full((4, 34), 37.5),
        limit_kwh=np.full(34, 25.0),
    )
    return {
        "DVPP": lambda order: plug_queue.decode(queue, order)[0],
        "RVPP": lambda order: contracted_power.decode(contracts, order)[0],
        "EVPP": lambda order: load_shedding.decode(shedding, order)[0],
    }


def against_first_come(seeds: int = 10) -> None:
    print("| % of the best conceivable | first come | " + " | ".join(NAMES) + " | cases won by all three |")
    for level in ("DVPP", "RVPP", "EVPP"):
        rows = []
        for seed in range(seeds):
            score = contended_cases(seed)[level]
            orders = [
                prioritise(OrderProblem.of_shares(REQUESTS, score), load(name), seed).order for name in NAMES
            ]
            rows.append([100 * score(order) for order in (np.arange(REQUESTS), *orders)])
        wins = sum(min(row[1:]) > row[0] for row in rows)
        print(
            f"| {level} | "
            + " | ".join(f"{x:.1f}" for x in np.mean(rows, axis=0))
            + f" | {wins} of {seeds} |"
        )


def demo_under_strain(algorithms: tuple[str, ...]) -> tuple[int, int, int, int]:
    """The demo's depots, each a driver short, under a hard restriction: routes, slots, and generations."""
    setup = load_setup(DEMO)
    scenario = setup.scenario
    scenario.simulator.fleets, scenario.simulator.restrictions[0].limit_kw = {}, 30
    for depot in setup.depots.values():
        del depot.drivers[1]
    levels = (scenario.sbvpp.values(), scenario.dvpp.values(), scenario.rvpp.values(), [scenario.evpp])
    for level, algorithm in zip(levels, algorithms, strict=True):
        for config in level:
            config.prioritiser, config.search.local_search = algorithm, 0
    with tempfile.TemporaryDirectory() as folder:
        summary = launch(setup, Path(folder), in_process=True).summary
        runs = [
            m
            for m in Recording(Path(folder) / RECORDING_FILE).messages()
            if isinstance(m.payload, Prioritisation)
        ]

    def generations(moment) -> int:
        """The slowest of the searches at that moment, until it serves all that it ever will."""
        searches = [m.payload for m in runs if m.header.timestamp == moment]
        return max(
            int(np.argmax(np.array(s.best_fitness) >= s.best_fitness[-1] - 0.5 / s.requests))
            for s in searches
        )

    restricted_at = scenario.simulator.restrictions[0].announced
    driven = sum(depot["driven"] for depot in summary["depots"].values())
    return (
        driven,
        summary["public_charging"]["slots"],
        generations(scenario.starts_at),
        generations(restricted_at),
    )


def sweep() -> None:
    combinations = list(product(NAMES, repeat=4))
    with ProcessPoolExecutor() as pool:
        results = dict(zip(combinations, pool.map(demo_under_strain, combinations), strict=True))
    print("\n| SBVPP, DVPP, RVPP, EVPP | routes of 60 | slots | convergence | transient | the paper's |")
    for combination, figures in sorted(results.items(), key=lambda item: (-item[1][0], item[1][2:])):
        print(
            f"| {', '.join(combination)} | {' | '.join(map(str, figures))} | {PAPER.get(combination, '')} |"
        )


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    against_first_come()
    sweep()
