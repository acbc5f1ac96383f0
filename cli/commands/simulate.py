from typing import Annotated, Literal

import typer

from fleetvpp.cli import studies
from fleetvpp.cli.options import Out, Seed
from fleetvpp.cli.progress import working
from fleetvpp.tables.errors import InputError


def simulate(
    vehicles: Annotated[int, typer.Option(min=1, max=1_000_000)] = 1600,
    days: Annotated[int, typer.Option(min=1, max=3660, help="After two weeks of warm-up.")] = 30,
    seed: Seed = 1,
    out: Out = None,
    solver: studies.Solver = "lookahead",
    deadlines: studies.Deadlines = "hard",
    control: studies.Control = "start",
    baseline: Annotated[
        Literal["learned", "persistence"],
        typer.Option(help="`persistence` buys the load of two days before."),
    ] = "learned",
    hourly_prices: Annotated[
        str | None, typer.Option(metavar="P0,...,P23", help="Day-ahead prices per MWh; by default all 50.")
    ] = None,
    window_hours: studies.Window = 1,
    min_current_a: studies.MinCurrent = 0,
    max_pauses: studies.MaxPauses = None,
    limit_kw: studies.Limit = None,
) -> None:
    """Run a carsharing fleet, the aggregator and the market in one process."""
    prices = _prices(hourly_prices) if hourly_prices else None
    with working(f"Making the rentals of {vehicles:,} cars"):
        from fleetvpp.studies.dispatch.cases import carsharing_case

        options = studies.study_options(
            deadlines,
            min_current_a,
            limit_kw,
            {},
            seed,
            baseline=baseline,
            solver=solver,
            control=control,
            window_hours=window_hours,
            max_pauses=max_pauses,
        )
        case = carsharing_case(vehicles, days, options, prices)
    studies.run_study(case, out)


def _prices(text: str) -> list[float]:
    prices = [studies.number("--hourly-prices", price) for price in text.split(",")]
    if len(prices) != 24:
        raise InputError(f"--hourly-prices: give 24 prices, not {len(prices)}")
    return prices
