"""Saving, imbalance and shortfall of `fleetvpp simulate` as its limit falls to the fleet's mean load.

    python benchmarks/tight_limit.py [--vehicles 1600] [--days 7] [--limits-kw 900 ...]

The first run has no limit. The command's own saving is against charging on arrival with no limit, which a
tight site could not do. So each run is also set against charging on arrival under its own limit: first come,
first served, having bought the load of two days before.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from fleetvpp.agents.aggregator.position import PERSISTENCE_QUARTERS
from fleetvpp.agents.recorder.summary import summarise
from fleetvpp.optimizers.settlement import lost_rentals, settle
from fleetvpp.protocol.quarters import QUARTER_S
from fleetvpp.studies.dispatch.cases import PAPER_PRICE_PER_MWH, Case, StudyOptions, carsharing_case
from fleetvpp.studies.dispatch.study import Grid

STEP_S = 60
FIRST_LIMIT_KW_PER_VEHICLE = 900 / 1600
# The default limits, as shares of the way from the mean load up to the first limit.
SHARES = (1, 0.7, 0.5, 0.35, 0.2, 0.1, 0)


class Outcome(NamedTuple):
    """The cost counts lost rentals, and energy that was put off or withheld as if it had been bought."""

    cost: float
    imbalance_percent: float
    short_percent: float


class Run(NamedTuple):
    limit_kw: float
    mean_kw: float
    printed_saving_percent: float
    scheduled: Outcome
    on_arrival: Outcome

    @property
    def saving_percent(self) -> float:
        return 100 * (1 - self.scheduled.cost / self.on_arrival.cost)


def first_come_first_served(case: Case, limit_kw: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the energy by quarter-hour from two days before the start, and by session what it lacks."""
    arrival_s = np.array([session.arrival.timestamp() for session in case.sessions])
    departure_s = np.array([session.departure.timestamp() for session in case.sessions])
    power_kw = np.array([session.max_power_kw for session in case.sessions])
    left_kwh = np.array([session.energy_kwh for session in case.sessions])
    load_kwh = []
    # A day more, for the queue to build up.
    for time_s in range((case.quarters.start - 3 * 96) * QUARTER_S, case.quarters.stop * QUARTER_S, STEP_S):
        cars = np.flatnonzero((arrival_s < time_s + STEP_S) & (departure_s > time_s))
        seconds = np.minimum(departure_s[cars], time_s + STEP_S) - np.maximum(arrival_s[cars], time_s)
        wanted_kwh = np.minimum(left_kwh[cars], power_kw[cars] * seconds / 3600)
        ahead_kwh = np.cumsum(wanted_kwh) - wanted_kwh
        given_kwh = np.clip(limit_kw * STEP_S / 3600 - ahead_kwh, 0, wanted_kwh)
        left_kwh[cars] -= given_kwh
        load_kwh.append(given_kwh.sum())
    has_left = (departure_s > case.quarters.start * QUARTER_S) & (
        departure_s <= case.quarters.stop * QUARTER_S
    )
    return np.reshape(load_kwh, (-1, QUARTER_S // STEP_S)).sum(axis=1)[96:], left_kwh[has_left]


def on_arrival(case: Case, limit_kw: float, wanted_kwh: float) -> Outcome:
    market = case.options.market
    load_kwh, lack_kwh = first_come_first_served(case, limit_kw)
    free_load_kwh, free_lack_kwh = first_come_first_served(case, np.inf)
    account = settle(
        metered_kwh=load_kwh[PERSISTENCE_QUARTERS:],
        baseline_kwh=load_kwh[:-PERSISTENCE_QUARTERS],
        activation_kwh=np.zeros(len(case.quarters)),
        price_per_mwh=np.full(len(case.quarters), PAPER_PRICE_PER_MWH),
        imbalance_fee_per_mwh=market.imbalance_fee_per_mwh,
        reserve_price_per_mwh=market.reserve_price_per_mwh,
    )
    deferred_kwh = free_load_kwh[PERSISTENCE_QUARTERS:].sum() - account.energy_kwh
    rent = market.rental_price_per_min
    lost = lost_rentals(lack_kwh, rent) - lost_rentals(free_lack_kwh, rent)
    return Outcome(
        cost=account.total_cost + deferred_kwh * PAPER_PRICE_PER_MWH / 1000 + lost,
        imbalance_percent=account.imbalance_percent,
        short_percent=100 * (lack_kwh - free_lack_kwh).sum() / wanted_kwh,
    )


def simulate(vehicles: int, days: int, seed: int, limit_kw: float) -> Run:
    case = carsharing_case(vehicles, days, StudyOptions(grid=Grid(feeder_kw=limit_kw), seed=seed))
    ledger = case.ledger(case.run())
    summary = summarise(ledger, ledger.shortfalls_kwh())
    sessions = summary["sessions"]
    scheduled = Outcome(
        cost=summary["account"]["total_cost"] + summary["deferred"]["cost"] + summary["lost_rentals"],
        imbalance_percent=summary["imbalance_percent"],
        short_percent=100 * sessions["short_kwh"] / sessions["wanted_kwh"],
    )
    run = Run(
        limit_kw=limit_kw,
        mean_kw=summary["account"]["energy_kwh"] / (24 * days),
        printed_saving_percent=summary["cost_saving_percent"],
        scheduled=scheduled,
        on_arrival=on_arrival(case, limit_kw, sessions["wanted_kwh"]),
    )
    print(
        f"| {limit_kw:.0f} | {run.printed_saving_percent:.1f} | {run.saving_percent:.1f}"
        f" | {scheduled.imbalance_percent:.1f}, {run.on_arrival.imbalance_percent:.1f}"
        f" | {scheduled.short_percent:.2f}, {run.on_arrival.short_percent:.2f} |",
        flush=True,
    )
    return run


def draw(free: Run, runs: list[Run], drawing: Path) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    saving, imbalance, short = figure.subplots(1, 3)
    limits_kw = [run.limit_kw for run in runs]
    saving.plot(limits_kw, [run.saving_percent for run in runs], marker="o")
    saving.axhline(free.saving_percent, color="grey", linestyle="--", label="no limit")
    saving.axhline(0, color="black", linewidth=0.5)
    for axes, field in ((imbalance, "imbalance_percent"), (short, "short_percent")):
        axes.plot(limits_kw, [getattr(run.scheduled, field) for run in runs], marker="o", label="scheduled")
        axes.plot(limits_kw, [getattr(run.on_arrival, field) for run in runs], marker="s", label="on arrival")
    for axes, title in ((saving, "Saving, %"), (imbalance, "Imbalance, %"), (short, "Energy short, %")):
        axes.set(title=title, xlabel=f"Limit, kW (mean load {free.mean_kw:.0f})")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        axes.legend()
    drawing.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fleetvpp"}):
        figure.savefig(drawing, metadata={"Date": None})
    print(f"The drawing is in {drawing}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=1600)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--limits-kw", type=float, nargs="+", help="by default seven, down to the mean load")
    parser.add_argument("--drawing", type=Path, default=Path("runs/tight-limit.svg"))
    options = parser.parse_args()
    fleet = options.vehicles, options.days, options.seed
    print("In %. Pairs are scheduled, and on arrival under the same limit.")
    print("| limit, kW | saving as printed | saving under that limit | imbalance | energy short |")
    free = simulate(*fleet, np.inf)
    spare_kw = FIRST_LIMIT_KW_PER_VEHICLE * options.vehicles - free.mean_kw
    limits_kw = options.limits_kw or [round(free.mean_kw + share * spare_kw) for share in SHARES]
    draw(free, [simulate(*fleet, limit_kw) for limit_kw in limits_kw], options.drawing)


if __name__ == "__main__":
    main()
