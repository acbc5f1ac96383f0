"""The `community` command."""

import json
import logging
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.options import Draw, Json, date_option
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError

DEFAULT_SECONDS = {"heuristic": 20.0, "optimal": 60.0}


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
    from fleetvpp.cli import community_text
    from fleetvpp.inputs.community_file import CommunityFile
    from fleetvpp.optimizers.community.programme import Effort
    from fleetvpp.studies.community_results import statements_csv, write_day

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
    optimal = assignment == "optimal"
    seconds = DEFAULT_SECONDS[assignment] if time_limit is None else time_limit
    size = f"{len(given.members):,} members and {sum(len(m.requests) for m in given.members):,} requests"
    logs.say(f"Clearing {size} in {steps.count:,} steps; searches stop after {seconds:g} s.")
    try:
        with working("Clearing") as task:
            effort = Effort(seconds, None if optimal else MOST_NODES)
            cleared = clear_day(given.prices, given.members, steps, optimal, effort, task.describe)
    except ArithmeticError as error:
        raise InputError(
            f"{file}: its numbers differ too much in size; check their units ({error})"
        ) from None

    for warning in community_text.warnings(cleared, seconds):
        logs.say(printable(f"Warning: {warning}."), logging.WARNING)
    if out:
        write_day(out, cleared, given, steps)
        logs.say(f"The statements, plans and prices are in {out}.")
    if draw:
        from fleetvpp.console.drawing.community import draw_community

        draw_community(draw, cleared, steps)
    if as_json:
        print(json.dumps(community_text.answer(cleared, steps.labels()), allow_nan=False))
    elif as_csv:
        print(statements_csv(cleared.statements), end="")
    else:
        print("\n".join(map(printable, community_text.lines(cleared))))
