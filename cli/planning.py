"""The `plan` command."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from fleetvpp.cli import file_options
from fleetvpp.cli.reporting import Draw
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
    seed: Annotated[int, typer.Option(min=0)] = 1,
    local_search: Annotated[
        int | None,
        typer.Option(
            min=0, max=100_000, help="Its generations, after the algorithm; 0 for the paper's alone."
        ),
    ] = None,
    timezone: Annotated[
        str, typer.Option(metavar="ZONE", help="For times without an offset, and the plan's.")
    ] = "UTC",
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    draw: Draw = None,
) -> None:
    """Assign all of a depot's routes, with their drivers and plugs."""
    from zoneinfo import ZoneInfo

    from fleetvpp.cli.options import checked_zone
    from fleetvpp.cli.progress import counting
    from fleetvpp.cli.summary_text import printable
    from fleetvpp.deploy import depot_plan, run_folder
    from fleetvpp.deploy.depot_folder import read_depot
    from fleetvpp.optimizers.prioritisers import load
    from fleetvpp.optimizers.prioritisers.search import Settings
    from fleetvpp.protocol.messages.devices import energy_of
    from fleetvpp.protocol.scenario import DepotSearchConfig

    if not folder.exists():
        raise InputError(f"{folder}: there is no such folder or workbook")
    zone = ZoneInfo(checked_zone(timezone) or "UTC")
    hints = file_options.hints_from(date_order=date_order, decimal=decimal, encoding=encoding)
    assumptions: list[str] = []
    depot, out = read_depot(folder, zone, hints, assumptions), out or run_folder.new_folder("plan")
    for assumption in assumptions:
        print(f"{assumption} --timezone names another zone.", file=sys.stderr)
    if depot.settings.outside_charging:
        print("outside_charging needs a DVPP to book a plug, so this plan does without it.", file=sys.stderr)
    settings = Settings(
        **dict(DepotSearchConfig()) | ({} if local_search is None else {"local_search": local_search})
    )
    with counting("routes", len(depot.routes)) as advance:
        search = depot_plan.searcher(
            load(algorithm), seed, settings, lambda result: advance(len(result.order))
        )
        situation = depot_plan.fresh_situation(depot, zone)
        schedule = depot_plan.plan_depot(situation, search)
    out.mkdir(parents=True, exist_ok=True)
    run_folder.make_room(out, depot_plan.PLAN_FILES)
    depot_plan.write_plan(out, schedule, zone)
    if draw:
        from fleetvpp.console.drawing.answers import draw_plan

        draw_plan(draw, situation, schedule)

    served = len(depot.routes) - len(schedule.unserved)
    kwh = energy_of(schedule.charges)
    print(f"Served {served:,} of {len(depot.routes):,} routes, with {kwh:,.0f} kWh of charging.")
    for route_id, reason in list(schedule.unserved.items())[:MOST_REASONS_SHOWN]:
        print(printable(f"  {route_id}: {reason}."))
    print(f"The plan is in {out}, with times in {zone}.")
