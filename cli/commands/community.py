"""The `community` command."""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fleetvpp.cli.options import Draw, Json, date_option
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.agents.community.cleared_day import ClearedDay

DEFAULT_SECONDS = {"heuristic": 20.0, "optimal": 60.0}
MOST_ASSIGNMENTS_SHOWN = 40


def community(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The prices and the members, as TOML.")],
    assignment: Annotated[
        Literal["heuristic", "optimal"], typer.Option(help="How requests get their vehicles.")
    ] = "heuristic",
    as_json: Json = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print the statements, as CSV.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write statements, plans and prices there, as CSV."),
    ] = None,
    day: Annotated[datetime | None, date_option("--date", help="In place of the file's date.")] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="For searching among binaries: 60 if optimal, else 20."),
    ] = None,
    draw: Draw = None,
) -> None:
    """Clear and settle a day of an energy community."""
    from fleetvpp.agents.community.cleared_day import MOST_NODES, clear_day
    from fleetvpp.deploy.community_file import CommunityFile
    from fleetvpp.deploy.community_results import statements_csv, write_day
    from fleetvpp.optimizers.community.programme import Effort

    if as_json and as_csv:
        raise InputError("--json and --csv both use standard output; choose one, or add --out")
    if time_limit is not None and not time_limit >= 0:
        raise InputError("--time-limit: give a number of seconds, zero or more")
    if day and not 1971 <= day.year < 2150:
        raise InputError("--date: the year must be between 1971 and 2149")
    try:
        source = CommunityFile(file)
        date = day.date() if day else source.date
        given, steps = source.read(date), source.steps(date)
    except InputError as error:
        raise InputError(printable(str(error))) from None
    if not given.members:
        raise InputError(f"{file}: members: give at least one, under [[members]]")
    if out:
        out.mkdir(parents=True, exist_ok=True)
    effort = Effort(DEFAULT_SECONDS[assignment] if time_limit is None else time_limit)
    effort.nodes = MOST_NODES if assignment == "heuristic" else None
    size = f"{len(given.members):,} members and {sum(len(m.requests) for m in given.members):,} requests"
    print(
        f"Clearing {size} in {steps.count:,} steps; searches stop after {effort.seconds:g} s.",
        file=sys.stderr,
    )
    try:
        with working("Clearing"):
            cleared = clear_day(given.prices, given.members, steps, assignment == "optimal", effort)
    except ArithmeticError as error:
        raise InputError(
            f"{file}: its numbers differ too much in size; check their units ({error})"
        ) from None

    for warning in _warnings(cleared, effort.seconds):
        print(printable(f"Warning: {warning}."), file=sys.stderr)
    if out:
        write_day(out, cleared, given, steps)
        print(f"The statements, plans and prices are in {out}.", file=sys.stderr)
    if draw:
        from fleetvpp.console.drawing.community import draw_community

        draw_community(draw, cleared, steps)
    if as_json:
        print(json.dumps(_answer(cleared, steps.labels()), allow_nan=False))
    elif as_csv:
        print(statements_csv(cleared.statements), end="")
    else:
        print("\n".join(map(printable, _lines(cleared))))


def _warnings(cleared: "ClearedDay", seconds: float) -> Iterator[str]:
    for own in cleared.schedules:
        yield from (
            f"request {left.request} of {own.name} is not served: {left.reason}" for left in own.unserved
        )
    if cleared.timed_out:
        yield f"a search used up its part of the {seconds:g} s; a longer --time-limit may find a better plan"
        if cleared.gap_percent is None:
            yield "there is no lower bound yet, and so no gap to report"


def _assignment(cleared: "ClearedDay") -> dict[str, str]:
    """A request's id is its member's own, so one that two members use becomes MEMBER/ID."""
    uses = Counter(
        r for own in cleared.schedules for r in (*own.assignment, *(x.request for x in own.unserved))
    )
    return {
        request if uses[request] == 1 else f"{own.name}/{request}": vehicle
        for own in cleared.schedules
        for request, vehicle in own.assignment.items()
    }


def _answer(cleared: "ClearedDay", times: list[str]) -> dict[str, Any]:
    whole = {key: value for key, value in vars(cleared).items() if key not in ("schedules", "statements")}
    return whole | {
        "times": times,
        "total_cents": sum(statement.cost_cents for statement in cleared.statements),
        "assignment": _assignment(cleared),
        "unserved": [{"member": own.name} | dict(left) for own in cleared.schedules for left in own.unserved],
        "members": [
            own.model_dump() | {"statement": statement.model_dump(exclude={"name", "remark"})}
            for own, statement in zip(cleared.schedules, cleared.statements, strict=True)
        ],
    }


def _lines(cleared: "ClearedDay") -> Iterator[str]:
    from fleetvpp.agents.community.statements import as_money

    rows = [
        (
            s.name,
            s.grid_bought_cents + s.grid_sold_cents,
            s.community_bought_cents + s.community_sold_cents,
            *(s.fee_cents, s.own_cents, s.share_cents, s.cost_cents, s.standalone_cents),
            s.standalone_cents - s.cost_cents,
        )
        for s in cleared.statements
    ]
    names, *columns = zip(*rows, strict=True)
    headings = ("grid", "community", "fee", "own costs", "share", "cost", "alone", "gain")
    table = [["member", *names, "total"]] + [
        [heading, *(f"{as_money(cents):,}" for cents in (*column, sum(column)))]
        for heading, column in zip(headings, columns, strict=True)
    ]
    widths = [max(map(len, column)) for column in table]
    for name, *cells in zip(*table, strict=True):
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    yield ""
    gain = (
        "" if cleared.gain_percent is None else f", a gain of {cleared.gain_percent:.1f} % on each cost alone"
    )
    yield f"The day costs {cleared.total_cost:,.3f} together and {cleared.standalone_cost:,.3f} apart{gain}."
    yield f"The peak is {cleared.peak_kw:,.1f} kW, and the reserve {cleared.reserve_kw:,.1f} kW."
    if cleared.gap_percent is not None:
        yield f"The gap to the lower bound of {cleared.lower_bound:,.3f} is {cleared.gap_percent:.2f} %."
    if served := list(_assignment(cleared).items()):
        yield ""
        yield from (f"{request} takes {vehicle}" for request, vehicle in served[:MOST_ASSIGNMENTS_SHOWN])
    if len(served) > MOST_ASSIGNMENTS_SHOWN:
        yield f"... and {len(served) - MOST_ASSIGNMENTS_SHOWN:,} more; --json and --out have them all."
    for own in cleared.schedules:
        yield from (f"{left.request} of {own.name} is not served: {left.reason}." for left in own.unserved)
