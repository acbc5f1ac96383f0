"""The `dispatch` and `simulate` commands."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fleetvpp.cli import file_options
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.deploy.studies import Case, StudyOptions

Out = Annotated[
    Path | None, typer.Option(metavar="RUN", help="Folder for the results; by default under runs/.")
]
Solver = Annotated[
    Literal["lookahead", "habc", "abc", "exact", "none"], typer.Option(help="`none` charges on arrival.")
]
Deadlines = Annotated[Literal["hard", "soft"], typer.Option(help="`soft` lets a charge be late, at a price.")]
Control = Annotated[
    Literal["start", "power"], typer.Option(help="One stretch at full power, or modulation and pauses.")
]
Window = Annotated[float, typer.Option(min=0.25, max=24, help="How far each decision looks ahead.")]
MinCurrent = Annotated[float, typer.Option(min=0, max=100, help="Below it a charger pauses; most need 6.")]
MaxPauses = Annotated[int | None, typer.Option(min=0, help="For each session; by default no cap.")]
Limit = Annotated[
    float | None, typer.Option(min=0.001, max=1e9, help="The feeder's limit, for all sessions.")
]
Seed = Annotated[int, typer.Option(min=0)]


def dispatch(
    sessions: Annotated[Path, typer.Argument(help="A log of sessions.")],
    request: Annotated[Path, typer.Argument(help="time,baseline_kw,activation_kw for each quarter-hour.")],
    out: Out = None,
    solver: Solver = "lookahead",
    deadlines: Deadlines = "hard",
    control: Control = "start",
    window_hours: Window = 1,
    min_current_a: MinCurrent = 0,
    max_pauses: MaxPauses = None,
    limit_kw: Limit = None,
    site_limit: Annotated[
        list[str] | None, typer.Option(metavar="SITE=KW", help="A limit for one site_id of the log.")
    ] = None,
    timezone: Annotated[str | None, typer.Option(metavar="ZONE", help="For times without an offset.")] = None,
    seed: Seed = 1,
    columns: file_options.Columns = None,
    units: file_options.Units = None,
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    sheet: file_options.SheetName = None,
) -> None:
    """Follow a given request, seeing each session from its arrival and each activation 15 minutes ahead."""
    from fleetvpp.cli.options import checked_zone
    from fleetvpp.deploy.studies import request_case

    site_kw = {}
    for pair in site_limit or []:
        site, _, number = pair.rpartition("=")
        site_kw[site] = _number("--site-limit", number)
        if not site or site_kw[site] < 0:
            raise InputError(f"--site-limit: {pair!r} is not SITE=KW")
    config = {"solver": solver, "control": control, "window_hours": window_hours, "max_pauses": max_pauses}
    options = _options(config, deadlines, min_current_a, limit_kw, site_kw, seed)
    hints = file_options.hints_from(columns, units, date_order, decimal, encoding, sheet)
    _run(
        request_case(sessions, request, options, checked_zone(timezone), hints),
        out,
        inputs=[sessions, request],
    )


def simulate(
    vehicles: Annotated[int, typer.Option(min=1, max=1_000_000)] = 1600,
    days: Annotated[int, typer.Option(min=1, max=3660, help="After two weeks of warm-up.")] = 30,
    seed: Seed = 1,
    out: Out = None,
    solver: Solver = "lookahead",
    deadlines: Deadlines = "hard",
    control: Control = "start",
    baseline: Annotated[
        Literal["learned", "persistence"],
        typer.Option(help="`persistence` buys the load of two days before."),
    ] = "learned",
    hourly_prices: Annotated[
        str | None, typer.Option(metavar="P0,...,P23", help="Day-ahead prices per MWh; by default all 50.")
    ] = None,
    window_hours: Window = 1,
    min_current_a: MinCurrent = 0,
    max_pauses: MaxPauses = None,
    limit_kw: Limit = None,
) -> None:
    """Run a carsharing fleet, the aggregator and the market in one process."""
    from fleetvpp.deploy.studies import carsharing_case

    prices = (
        [_number("--hourly-prices", text) for text in hourly_prices.split(",")] if hourly_prices else None
    )
    if prices and len(prices) != 24:
        raise InputError(f"--hourly-prices: give 24 prices, not {len(prices)}")
    config = {"solver": solver, "control": control, "window_hours": window_hours, "max_pauses": max_pauses}
    options = _options(config | {"baseline": baseline}, deadlines, min_current_a, limit_kw, {}, seed)
    _run(carsharing_case(vehicles, days, options, prices), out, inputs=[])


def _number(option: str, text: str | float) -> float:
    try:
        if abs(float(text)) <= 1e9:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option}: {text!r} is not a usable number")


def _options(
    config: Mapping[str, object],
    deadlines: str,
    min_current_a: float,
    limit_kw: float | None,
    site_kw: dict[str, float],
    seed: int,
) -> "StudyOptions":
    from fleetvpp.deploy.studies import StudyOptions
    from fleetvpp.protocol.scenario import AggregatorConfig
    from fleetvpp.simulator.study import Grid

    _number("--window-hours", str(config["window_hours"]))
    feeder_kw = math.inf if limit_kw is None else _number("--limit-kw", limit_kw)
    grid = Grid(feeder_kw, site_kw, _number("--min-current-a", min_current_a))
    return StudyOptions(
        AggregatorConfig.model_validate(config), grid=grid, soft_deadlines=deadlines == "soft", seed=seed
    )


def _run(case: "Case", out: Path | None, inputs: list[Path]) -> None:
    from fleetvpp.agents.recorder.results import write_results
    from fleetvpp.cli.options import refuse_own_folder
    from fleetvpp.cli.progress import counting
    from fleetvpp.cli.running import print_summary
    from fleetvpp.deploy import run_folder

    run = out or run_folder.new_folder(case.setup.scenario.name)
    for path in inputs:
        refuse_own_folder(path, run)
    with run_folder.locked(run):
        with counting("quarter-hours", len(case.quarters)) as advance:
            charging = case.run(advance)
        run_folder.make_room(run)
        print_summary(write_results(run, case.ledger(charging)), run)
