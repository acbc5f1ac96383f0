"""Draws the answer of `bid`."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fleetvpp.console.drawing.axes import count_axis, time_axis
from fleetvpp.console.drawing.charts import PALETTE, Series, chart
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import card, figures, number, tag
from fleetvpp.console.wording import counted
from fleetvpp.optimizers.bidding.answer import Answer
from fleetvpp.optimizers.bidding.problem import Problem


def draw_bids(path: Path, problem: Problem, answer: Answer) -> None:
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
