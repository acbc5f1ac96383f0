import logging
from pathlib import Path
from typing import Annotated, Literal

import typer

from fleetvpp.cli import file_options, logs
from fleetvpp.cli.options import Draw, Seed, Timezone
from fleetvpp.cli.progress import counting, working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError

MOST_REASONS_SHOWN = 10


def plan(
    folder: Annotated[
        Path, typer.Argument(metavar="DEPOT", help="A folder with depot.toml and its tables, or a workbook.")
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="PLAN", help="By default a new folder under runs/.")
    ] = None,
    algorithm: Literal["ga", "gaec", "pso"] = "pso",
    seed: Seed = 1,
    local_search: Annotated[
        int | None,
        typer.Option(
            min=0, max=100_000, help="Its generations, after the algorithm; 0 for the paper's alone."
        ),
    ] = None,
    timezone: Timezone = "UTC",
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    draw: Draw = None,
) -> None:
    """Assign all of a depot's routes, with their drivers and plugs. The plan's times are in --timezone."""
    if not folder.exists():
        raise InputError(f"{folder}: there is no such folder or workbook")
    hints = file_options.hints_from(date_order=date_order, decimal=decimal, encoding=encoding)
    assumptions: list[str] = []
    with working(f"Reading {folder}"):
        from zoneinfo import ZoneInfo

        from fleetvpp.deploy.local import run_folder
        from fleetvpp.inputs.depot_folder import read_depot
        from fleetvpp.protocol.messages.devices import energy_of
        from fleetvpp.studies import depot_plan

        zone = ZoneInfo(timezone or "UTC")
        depot = read_depot(folder, zone, hints, assumptions)
    for assumption in assumptions:
        logs.say(f"{assumption} --timezone names another zone.", logging.WARNING)
    if depot.settings.outside_charging:
        logs.say(
            "outside_charging needs a DVPP to book a plug, so this plan does without it.", logging.WARNING
        )
    out = out or run_folder.new_folder("plan")
    situation = depot_plan.fresh_situation(depot, zone)
    with counting("routes", len(depot.routes)) as task:
        search = depot_plan.depot_searcher(algorithm, seed, local_search, task.advance)
        schedule = depot_plan.plan_depot(situation, search)
    out.mkdir(parents=True, exist_ok=True)
    run_folder.make_room(out, depot_plan.PLAN_FILES)
    depot_plan.write_plan(out, schedule, zone)
    if draw:
        from fleetvpp.console.drawing.plan import draw_plan

        draw_plan(draw, situation, schedule)

    served = len(depot.routes) - len(schedule.unserved)
    kwh = energy_of(schedule.charges)
    print(f"Served {served:,} of {len(depot.routes):,} routes, with {kwh:,.0f} kWh of charging.")
    for route_id, reason in list(schedule.unserved.items())[:MOST_REASONS_SHOWN]:
        print(printable(f"  {route_id}: {reason}."))
    print(f"The plan is in {out}, with times in {zone}.")
