"""Draws the answers of `plan`, `reserve` and `bid`."""

import math
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fleetvpp.agents.quarter_limits import limit_by_quarter
from fleetvpp.console.drawing.axes import count_axis, time_axis
from fleetvpp.console.drawing.charts import PALETTE, Series, chart, timeline
from fleetvpp.console.drawing.depot import KINDS, depot_rows
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import Html, card, figures, number, table, tag
from fleetvpp.console.wording import counted, dated, sentence
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, local_time, quarter_start, quarters_touched

if TYPE_CHECKING:  # Each loads a solver that the other commands do not need.
    from fleetvpp.agents.planning.planner import Schedule
    from fleetvpp.agents.planning.regulation_split import PeriodSplit, Split
    from fleetvpp.agents.planning.situation import Situation
    from fleetvpp.optimizers.bidding.answer import Answer
    from fleetvpp.optimizers.bidding.problem import Problem

MOST_DAYS_DRAWN = 14


def draw_plan(path: Path, situation: "Situation", schedule: "Schedule") -> None:
    depot, zone = situation.depot, situation.zone
    periods = [*schedule.trips, *schedule.charges]
    start = min((period.start for period in periods), default=situation.now)
    end = max((period.end for period in periods), default=start + HOUR)
    quarters = quarters_touched(start, end)
    start, end = quarter_start(quarters.start), quarter_start(quarters.stop)
    rows = [((c.start - start) / HOUR, (c.end - start) / HOUR, c.power_kw) for c in schedule.charges]
    start_h, end_h, power_kw = np.array(rows).reshape(-1, 3).T
    load_kw = energy_by_step(start_h, end_h, power_kw, len(quarters)) / QUARTER_H
    limit_kw = limit_by_quarter(quarters, math.inf, depot.limits)
    load = [
        Series("Charging", load_kw.tolist(), "teal", "area"),
        Series("The site's limit", _finite(limit_kw.tolist()), "red"),
    ]
    days = sorted({period.start.astimezone(zone).date() for period in periods})
    vehicles = [vehicle.vehicle_id for vehicle in depot.vehicles]
    bars = depot_rows(vehicles, schedule.trips, schedule.charges, situation.closures(start, end), zone)
    timelines = [
        card(
            f"{day:%A} {dated(day)}",
            timeline(
                "Routes and charging",
                time_axis(local_time(day, zone), local_time(day + timedelta(1), zone), zone),
                bars,
                KINDS,
            ),
        )
        for day in days[:MOST_DAYS_DRAWN]
    ]
    unserved = [(route_id, sentence(reason)) for route_id, reason in schedule.unserved.items()]
    write_document(
        path,
        "A depot's plan",
        f"{counted(len(vehicles), 'vehicle')}, {counted(len(depot.drivers), 'driver')}"
        f" and {counted(len(depot.plugs), 'plug')}.",
        figures(
            (
                "Routes served",
                f"{len(depot.routes) - len(unserved):,} of {len(depot.routes):,}",
                f"{len(unserved):,} unserved",
            ),
            ("Charging", number(energy_of(schedule.charges), 0, "kWh"), "at the plugs"),
            ("Peak load", number(float(load_kw.max()), 0, "kW"), "as a quarter-hour's mean"),
        ),
        card("Unserved routes", table(("Route", "Why"), unserved)) if unserved else None,
        card("Load", chart("The depot's load", "kW", time_axis(start, end, zone), load)),
        timelines,
        tag("p.note", f"The first {MOST_DAYS_DRAWN} of {len(days)} days.")
        if len(days) > MOST_DAYS_DRAWN
        else None,
    )


def _finite(values: Sequence[float]) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values]


def draw_reserve(path: Path, split: "Split") -> None:
    periods, vehicles = split.periods, len(split.periods[0].revenue) - 1
    chosen = [
        (p.period.label, p.parked, p.revenue[p.parked], p.cost[p.parked], p.wait_minutes[p.parked])
        for p in periods
    ]
    rows = [
        (label, f"{parked:,}", number(revenue, 2), number(cost, 2), number(_finite([wait])[0]))
        for label, parked, revenue, cost, wait in chosen
    ]
    write_document(
        path,
        "Vehicles to park for regulation",
        "Weights: revenue {:.2f}, cost {:.2f}, waiting {:.2f}.".format(*split.weights),
        [tag("p.verdict.wary", sentence(warning)) for warning in split.warnings],
        figures(
            ("Revenue", number(sum(row[2] for row in chosen), 2), "over the day"),
            ("Cost", number(sum(row[3] for row in chosen), 2), "over the day"),
            ("Most parked", f"{max(row[1] for row in chosen):,} of {vehicles:,}", "in any period"),
        ),
        card("The choice", table(("Period", "#Parked", "#Revenue", "#Cost", "#Wait, min"), rows)),
        map(_alternatives, periods),
    )


def _alternatives(split: "PeriodSplit") -> Html:
    axis, mark = count_axis(0, len(split.revenue) - 1, "Vehicles parked"), (split.parked, "chosen")
    money = [
        Series("Revenue", split.revenue.tolist(), "teal", "curve"),
        Series("Cost", split.cost.tolist(), "rose", "curve"),
    ]
    wait = [
        Series("Wait, where the queue is stable", _finite(split.wait_minutes.tolist()), "violet", "curve")
    ]
    drawings = [
        chart("Revenue and cost", "in the prices' currency", axis, money, height=130, mark=mark),
        chart("Wait", "minutes", axis, wait, height=130, mark=mark),
    ]
    return card(f"{split.period.label}: park {split.parked:,}", tag("div.columns", drawings))


def draw_bids(path: Path, problem: "Problem", answer: "Answer") -> None:
    periods, scenarios = len(answer.bids), answer.scenarios
    start, end = problem.start_of(0), problem.start_of(periods)
    hours = periods * problem.period_minutes / 60
    axis = (
        time_axis(start, end, start.tzinfo) if start and end else count_axis(0, hours, "Hours from the start")
    )
    names = [scenario.name or f"Scenario {n}" for n, scenario in enumerate(problem.scenarios, 1)]

    def spread(values: Callable[[int], Sequence[float]]) -> list[Series]:
        by_scenario = np.array([values(index) for index in range(len(scenarios))])
        if len(scenarios) <= len(PALETTE):
            return [Series(names[n], row.tolist(), PALETTE[n]) for n, row in enumerate(by_scenario)]
        return [
            Series("The most in any scenario", by_scenario.max(axis=0).tolist(), "blue"),
            Series("The least", by_scenario.min(axis=0).tolist(), "teal"),
        ]

    def later_mwh(index: int) -> list[float]:
        s = scenarios[index]
        return [a + b - c for a, b, c in zip(s.adjustment_mwh, s.balancing_mwh, s.sold_mwh, strict=True)]

    energy = [Series("Bid", [bid.energy_mwh for bid in answer.bids], "grey", "fill")]
    energy += spread(lambda index: scenarios[index].day_ahead_mwh)
    prices = [
        Series("Bid price", [bid.price if bid.energy_mwh else None for bid in answer.bids], "violet", "fill")
    ]
    is_priced = any(value is not None for value in prices[0].values)
    stored = spread(lambda index: scenarios[index].stored_mwh)
    write_document(
        path,
        "Day-ahead bids",
        f"{counted(periods, 'period')} and {counted(len(scenarios), 'scenario')}. Money"
        " is in the prices' currency.",
        figures(
            (
                "Objective",
                number(answer.objective, 2),
                f"no bids can do better than {number(answer.lower_bound, 2)}",
            ),
            ("Expected cost", number(answer.expected_cost, 2), f"CVaR {number(answer.cvar, 2)}"),
            (
                "Energy bid",
                number(sum(bid.energy_mwh for bid in answer.bids), 1, "MWh"),
                "with prices" if is_priced else "without prices",
            ),
        ),
        card(
            "Energy bid, and awarded in each scenario", chart("Energy bid and awarded", "MWh", axis, energy)
        ),
        card("The most that each bid pays", chart("Bid prices", "per MWh", axis, prices, height=130))
        if is_priced
        else None,
        tag(
            "div.columns",
            card(
                "Bought later, less what is sold",
                chart("Later markets", "MWh", axis, spread(later_mwh)),
            ),
            card("Energy in the fleet", chart("Stored energy", "MWh", axis, stored)),
        ),
    )
