"""Draws the answer of `reserve`."""

from pathlib import Path

from fleetvpp.agents.site.planning.regulation_split import PeriodSplit, Split
from fleetvpp.console.drawing.axes import count_axis
from fleetvpp.console.drawing.charts import Series, chart, finite
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import Html, card, figures, number, table, tag
from fleetvpp.console.wording import sentence


def draw_reserve(path: Path, split: Split) -> None:
    periods, vehicles = split.periods, len(split.periods[0].revenue) - 1
    chosen = [
        (p.period.label, p.parked, p.revenue[p.parked], p.cost[p.parked], p.wait_minutes[p.parked])
        for p in periods
    ]
    rows = [
        (label, f"{parked:,}", number(revenue, 2), number(cost, 2), number(finite([wait])[0]))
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


def _alternatives(split: PeriodSplit) -> Html:
    axis, mark = count_axis(0, len(split.revenue) - 1, "Vehicles parked"), (split.parked, "chosen")
    money = [
        Series("Revenue", split.revenue.tolist(), "teal", "curve"),
        Series("Cost", split.cost.tolist(), "rose", "curve"),
    ]
    wait = [Series("Wait, where the queue is stable", finite(split.wait_minutes.tolist()), "violet", "curve")]
    drawings = [
        chart("Revenue and cost", "in the prices' currency", axis, money, height=130, mark=mark),
        chart("Wait", "minutes", axis, wait, height=130, mark=mark),
    ]
    return card(f"{split.period.label}: park {split.parked:,}", tag("div.columns", drawings))
