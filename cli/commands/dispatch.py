from pathlib import Path
from typing import Annotated

import typer

from fleetvpp.cli import file_options, studies
from fleetvpp.cli.options import Out, Seed, Timezone
from fleetvpp.cli.progress import working
from fleetvpp.tables.errors import InputError


def dispatch(
    sessions: Annotated[Path, typer.Argument(help="A log of sessions.")],
    request: Annotated[Path, typer.Argument(help="time,baseline_kw,activation_kw for each quarter-hour.")],
    out: Out = None,
    solver: studies.Solver = "lookahead",
    deadlines: studies.Deadlines = "hard",
    control: studies.Control = "start",
    window_hours: studies.Window = 1,
    min_current_a: studies.MinCurrent = 0,
    max_pauses: studies.MaxPauses = None,
    limit_kw: studies.Limit = None,
    site_limit: Annotated[
        list[str] | None, typer.Option(metavar="SITE=KW", help="A limit for one site_id of the log.")
    ] = None,
    timezone: Timezone = None,
    seed: Seed = 1,
    columns: file_options.Columns = None,
    units: file_options.Units = None,
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    sheet: file_options.SheetName = None,
) -> None:
    """Follow a given request, seeing each session from its arrival and each activation 15 minutes ahead."""
    site_kw = dict(map(_site_limit, site_limit or []))
    hints = file_options.hints_from(columns, units, date_order, decimal, encoding, sheet)
    with working(f"Reading {sessions}"):
        from fleetvpp.deploy.local.run_folder import refuse_own_folder
        from fleetvpp.studies.dispatch.cases import request_case

        for source in (sessions, request):
            refuse_own_folder(source, out)
        options = studies.study_options(
            deadlines,
            min_current_a,
            limit_kw,
            site_kw,
            seed,
            solver=solver,
            control=control,
            window_hours=window_hours,
            max_pauses=max_pauses,
        )
        case = request_case(sessions, request, options, timezone, hints)
    studies.run_study(case, out)


def _site_limit(pair: str) -> tuple[str, float]:
    site, _, text = pair.rpartition("=")
    if (limit_kw := studies.number("--site-limit", text)) < 0 or not site:
        raise InputError(f"--site-limit: {pair!r} is not SITE=KW")
    return site, limit_kw
