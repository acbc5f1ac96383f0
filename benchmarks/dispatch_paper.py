"""Our figures beside those of Falabretti and Gulotta 2022. `--quick` runs fewer days, as a check."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy.stats import wilcoxon

from fleetvpp.agents.recorder.summary import summarise
from fleetvpp.optimizers.dispatch.decision import pose, solve_slots
from fleetvpp.optimizers.dispatch.window import cost_and_gap
from fleetvpp.protocol.scenario.levels import AggregatorConfig, MarketConfig
from fleetvpp.simulator.carsharing import BATTERY_KWH
from fleetvpp.studies.dispatch.cases import StudyOptions, carsharing_case

# By fleet size: imbalance unscheduled and scheduled, then the bill, fees unscheduled and scheduled,
# reserve revenue, lost rentals and saving, each in % of the unscheduled cost.
PAPER = {
    800: (22.6, 1.4, 84.0, 16.0, 0.9, 3.1, 0.6, 17.7),
    1600: (17.3, 1.3, 87.7, 12.3, 0.9, 3.3, 0.4, 14.3),
    3200: (11.8, 1.4, 90.3, 9.7, 1.1, 3.6, 0.3, 12.1),
}
PAPER_LEVELS = {
    "on arrival": (90.1, 5.4, 2.4, 1.1, 0.5, 0, 0),
    "scheduled": (85.0, 6.5, 2.9, 1.3, 0.6, 0.04, 0.02),
}
THRESHOLDS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4)
CHANGES = (0.75, 0.85, 1, 1.15, 1.25)


def paper_options(seed: int = 1, fee: float = 40, rent: float = 0.28) -> StudyOptions:
    market = MarketConfig(imbalance_fee_per_mwh=fee, reserve_price_per_mwh=fee, rental_price_per_min=rent)
    aggregator = AggregatorConfig(solver="habc", baseline="persistence")
    return StudyOptions(aggregator, market, soft_deadlines=True, seed=seed)


def study(vehicles: int, days: int, options: StudyOptions) -> dict:
    case = carsharing_case(vehicles, days, options)
    ledger = case.ledger(case.run())
    short_kwh = ledger.shortfalls_kwh()
    summary = summarise(ledger, short_kwh)
    lack_kwh = np.array(
        [ledger.sessions[k].energy_kwh - ledger.sessions[k].reachable_kwh for k in ledger.controlled]
    )
    scheduled_lack_kwh = lack_kwh + [short_kwh.get(key, 0) for key in ledger.controlled]
    for name, lack in (("on arrival", lack_kwh), ("scheduled", scheduled_lack_kwh)):
        summary[name] = [
            100 * np.mean(lack < 0.01),
            *(100 * np.mean(1 - lack / BATTERY_KWH < x) for x in THRESHOLDS),
        ]
    return summary


def economics(summary: dict) -> list[float]:
    ours, unscheduled = summary["account"], summary["on_arrival_account"]
    money = (unscheduled["energy_cost"], unscheduled["imbalance_cost"], ours["imbalance_cost"])
    shares = [
        100 * x / unscheduled["total_cost"]
        for x in (*money, ours["reserve_revenue"], summary["lost_rentals"])
    ]
    imbalances = summary["on_arrival_imbalance_percent"], summary["imbalance_percent"]
    return [*imbalances, *shares, summary["cost_saving_percent"]]


def colonies(days: int) -> str:
    case, costs = carsharing_case(1600, days, paper_options()), []

    def compare(situation):
        window = pose(situation, case.options.policy, ~situation.plugged["is_charging"])
        costs.append(
            [cost_and_gap(window, solve_slots(window, name, len(costs)))[0] for name in ("abc", "habc")]
        )

    case.study.on_decision = compare
    case.run()
    abc, habc = np.array(costs).T
    test = wilcoxon(abc, habc, alternative="greater")
    ratio = np.mean(abc / np.maximum(np.minimum(abc, habc), 1e-9))
    return (
        f"{len(costs)} windows: mean objective ABC {abc.mean():.1f}, h-ABC {habc.mean():.1f} kWh;"
        f" mean ratio to the better {ratio:.1f} (paper: near 50);"
        f" h-ABC better in {100 * np.mean(habc < abc):.1f} %;"
        f" Wilcoxon p = {test.pvalue:.1e} (paper: under 1e-30)"
    )


def row(label: object, values, digits: int = 1) -> str:
    return f"| {label} | " + " | ".join(f"{value:.{digits}f}" for value in values) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    days, map_days = (2, 1) if parser.parse_args().quick else (30, 10)
    with ProcessPoolExecutor() as pool:
        comparison = pool.submit(colonies, map_days)
        papers = {size: pool.submit(study, size, days, paper_options()) for size in PAPER}
        defaults = {size: pool.submit(study, size, days, StudyOptions()) for size in PAPER}
        grid = {
            (fee, rent): pool.submit(study, 1600, map_days, paper_options(fee=40 * fee, rent=0.28 * rent))
            for fee, rent in product(CHANGES, CHANGES)
        }
        print("ABC against h-ABC,", comparison.result())

        print("\nTable 3, % of cars that leave | full | " + " | ".join(f"under {x}" for x in THRESHOLDS))
        for name, theirs in PAPER_LEVELS.items():
            print(
                row(f"paper, {name}", theirs, 2),
                row(f"ours, {name}", papers[1600].result()[name], 2),
                sep="\n",
            )

        print(
            "\nTables 4, 5 | imbalance before, after | bill | fees before, after | reserve | rentals | saving"
        )
        for size, theirs in PAPER.items():
            print(row(f"{size}, paper", theirs))
            print(row(f"{size}, its method", economics(papers[size].result())))
            print(row(f"{size}, our defaults", economics(defaults[size].result())))

        print(
            "\nSaving in % (paper: 8.5 to 16), by fee and by rental price "
            + str([round(0.28 * x, 2) for x in CHANGES])
        )
        for fee in CHANGES:
            print(row(40 * fee, [grid[fee, rent].result()["cost_saving_percent"] for rent in CHANGES]))


if __name__ == "__main__":
    main()
