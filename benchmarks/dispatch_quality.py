"""How well the defaults do on the carsharing fleet, and what guessing departures costs on a real log."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from pathlib import Path

import numpy as np

from fleetvpp.agents.recorder.summary import summarise
from fleetvpp.deploy.launch import launch
from fleetvpp.studies.dispatch.cases import StudyOptions, carsharing_case
from fleetvpp.studies.replay.session_log import COMPANY, setup_for_log


def simulate(seed: int) -> tuple[float, ...]:
    case = carsharing_case(1600, 30, StudyOptions(seed=seed))
    ledger = case.ledger(case.run())
    summary = summarise(ledger, ledger.shortfalls_kwh())
    activated_percent = 100 * summary["activated_kwh"] / summary["account"]["energy_kwh"]
    return (
        summary["imbalance_percent"],
        activated_percent,
        summary["cost_saving_percent"],
        summary["sessions"]["short_kwh"],
    )


def replay(log: Path, start: date, days: int, caution: float | None) -> str:
    setup, _ = setup_for_log(log, start, days, None, "learned" if caution else "stated")
    setup.scenario.sbvpp[COMPANY].caution = caution or 1
    with tempfile.TemporaryDirectory() as folder:
        summary = launch(setup, Path(folder), in_process=True).summary
    sessions = summary["sessions"]
    return (
        f"| {f'learned, caution {caution}' if caution else 'stated'} | {summary['imbalance_percent']:.1f}"
        f" | {summary['cost_saving_percent']:.1f} | {sessions['left_short']} of {sessions['arrived']}"
        f" | {100 * sessions['short_kwh'] / sessions['wanted_kwh']:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3, 4, 5])
    parser.add_argument("--log", type=Path, help="a session log, such as Caltech's from ACN-Data")
    parser.add_argument("--from", dest="start", type=date.fromisoformat, default=date(2019, 10, 1))
    parser.add_argument("--days", type=int, default=7)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        if results := list(pool.map(simulate, arguments.seeds)):
            print("| seed | imbalance, % | activated, % | saving, % | withheld, kWh |")
            for label, figures in zip(
                (*arguments.seeds, "mean"), (*results, np.mean(results, axis=0)), strict=True
            ):
                print(f"| {label} | " + " | ".join(f"{figure:.2f}" for figure in figures) + " |")
        if arguments.log:
            print("\n| departures | imbalance, % | saving, % | drivers short | energy short, % |")
            span = arguments.log, arguments.start, arguments.days
            for run in [pool.submit(replay, *span, caution) for caution in (None, 0.5, 0.8, 0.95)]:
                print(run.result())


if __name__ == "__main__":
    main()
