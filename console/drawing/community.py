"""A community's day, as the console, the report and the `community` command show it."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from fleetvpp.console.drawing.axes import MOST_TICKS, Axis
from fleetvpp.console.drawing.charts import PALETTE, Series, chart
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import Html, card, figures, number, table, tag
from fleetvpp.console.wording import counted, sentence
from fleetvpp.protocol.community import DaySteps
from fleetvpp.protocol.messages.community import CommunityClearing, Statement

if TYPE_CHECKING:  # It loads the solver.
    from fleetvpp.agents.community.cleared_day import ClearedDay


def statements_card(title: str, statements: Sequence[Statement]) -> Html:
    amounts = ("Grid", "Community", "Fee", "Own costs", "Share", "Deviation", "Cost", "Payable", "Alone")
    headings = ["Member", *(f"#{amount}" for amount in amounts)]
    if any(statement.remark for statement in statements):
        headings.append("Remark")
    rows = []
    for s in statements:
        cents = (
            *(s.grid_cents, s.community_cents, s.fee_cents, s.own_cents, s.share_cents, s.deviation_cents),
            *(s.cost_cents, s.payable_cents, s.standalone_cents),
        )
        rows.append([s.name, *(number(amount / 100, 2) for amount in cents), s.remark][: len(headings)])
    total = number(sum(statement.cost_cents for statement in statements) / 100, 2)
    return card(
        title,
        table(headings, rows),
        note=f"The costs add up to {total}, in the prices' currency. What a member earns is negative."
        " Share is of the peak charge, the reserve and the gain. Payable leaves out own costs, and Alone is"
        " the planned cost outside the community.",
    )


def clearing_cards(
    day: "CommunityClearing | ClearedDay",
    axis: Axis,
    mark: tuple[float, str] | None = None,
    more: Iterable[Series] = (),
) -> list[Html]:
    load = [Series("The community", day.net_kw, "teal", "fill"), *more]
    prices = [Series("Between members, before the fee", day.prices_per_kwh, "violet")]
    return [
        figures(
            (
                "Planned cost",
                number(day.total_cost, 3),
                f"{number(day.standalone_cost, 3)} if each acted alone",
            ),
            ("Each member's gain", number(day.gain_percent, 1, "%"), "on its cost alone"),
            ("Planned peak", number(day.peak_kw, 1, "kW"), "drawn from the grid"),
            ("Reserve held", number(day.reserve_kw, 1, "kW"), "upward and downward"),
        ),
        tag(
            "div.columns",
            card("Planned net load", chart("Net load", "kW", axis, load, mark=mark)),
            card("Price", chart("Price", "per kWh", axis, prices, mark=mark)),
        ),
    ]


def draw_community(path: Path, cleared: "ClearedDay", steps: DaySteps) -> None:
    places = range(0, steps.count + 1, -(-steps.count // MOST_TICKS))
    ticks = [(float(step), steps.clock(step)) for step in places]
    axis = Axis(0, steps.count, ticks, "Local time", lambda step: steps.clock(round(step)))
    members, colours = cleared.schedules, [colour for colour in PALETTE if colour != "teal"]
    own = [Series(m.name, m.net_kw, c) for m, c in zip(members, colours, strict=False)]
    rentals = [(m.name, request, vehicle) for m in members for request, vehicle in m.assignment.items()]
    unserved = [(m.name, left.request, sentence(left.reason)) for m in members for left in m.unserved]
    write_document(
        path,
        "A community's day",
        f"{counted(len(members), 'member')}, in {counted(steps.count, 'step')}.",
        clearing_cards(cleared, axis, more=own if len(own) == len(members) else ()),
        card("Unserved requests", table(("Member", "Request", "Why"), unserved)) if unserved else None,
        statements_card("Statements", cleared.statements),
        card("Rentals", table(("Member", "Request", "Vehicle"), rentals)) if rentals else None,
    )
