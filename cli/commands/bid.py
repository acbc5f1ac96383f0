"""The `bid`, `bid-problem` and `bid-curves` commands."""

import json
import logging
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.options import Draw, Seed, Timezone, date_option, finite
from fleetvpp.cli.progress import working
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.inputs.bids.history import History
    from fleetvpp.optimizers.bidding import Answer
    from fleetvpp.tables.series.prices.omie_offers import Offers


Steps = Annotated[int, typer.Option(min=1, max=10_000, help="The most steps of a curve made from offers.")]
AsOffered = Annotated[
    bool, typer.Option("--as-offered", help="Start curves where all offers cross, not where they cleared.")
]


def bid(
    source: Annotated[Path, typer.Argument(metavar="PROBLEM", help="The fleet and each scenario's curves.")],
    out: Annotated[Path, typer.Option(metavar="BIDS", help="The JSON file to write.")],
    solver: Annotated[
        Literal["descent", "milp", "ga", "milp-ga"],
        typer.Option(help="Ours, the paper's MILP, its GA, or its GA started from the MILP."),
    ] = "descent",
    self_schedule: Annotated[bool, typer.Option("--self-schedule", help="Bid energy with no price.")] = False,
    beta: Annotated[
        float | None,
        typer.Option(min=0, max=1, callback=finite, help="The weight of the CVaR, in place of the file's."),
    ] = None,
    effort: Annotated[
        float, typer.Option(min=0, max=1000, callback=finite, help="Scales the solver's work.")
    ] = 1.0,
    time_limit: Annotated[
        float | None,
        typer.Option(min=0, metavar="SECONDS", callback=finite, help="Stop searching after this long."),
    ] = None,
    seed: Seed = 1,
    draw: Draw = None,
) -> None:
    """Choose day-ahead price and energy bids, for a fleet that may move the price."""
    from fleetvpp.inputs.bids import files as bid_files
    from fleetvpp.optimizers.bidding import Infeasible, NoBidsFound, Problem, solve

    with working(f"Reading {source}"):
        problem = bid_files.read_document(source, Problem)
    bid_files.check_destination(out, [source])
    if beta is not None:
        problem.risk.beta = beta
    logs.say(f"Bidding for {problem.periods} periods in {len(problem.scenarios)} scenarios.")
    try:
        with working("Bidding", total=1) as task:
            answer = solve(
                problem,
                solver=solver,
                self_schedule=self_schedule,
                seed=seed,
                effort=effort,
                time_limit_s=time_limit,
                on_progress=task.reach,
            )
    except Infeasible as error:
        raise InputError(f"{source}: {error}") from None
    except NoBidsFound as error:
        advice = "" if solver == "descent" else "; raise --effort or --time-limit, or leave out --solver"
        logs.say(f"fleetvpp: {source}: {error}{advice}", logging.ERROR)
        raise typer.Exit(1) from None
    with working("Writing the bids"):
        bid_files.write_bids(out, problem, answer, solver)
        if draw:
            from fleetvpp.console.drawing.bids import draw_bids

            draw_bids(draw, problem, answer)
    if answer.stopped_by_clock:
        logs.say("The time limit ended the search, so another run may give other bids.", logging.WARNING)
    print(*_answer_lines(answer, problem.risk.alpha), f"The bids are in {out}.", sep="\n")


def _answer_lines(answer: "Answer", alpha: float) -> Iterator[str]:
    amounts = [bid.energy_mwh for bid in answer.bids if bid.energy_mwh]
    yield f"Bid for {sum(amounts):,.3f} MWh in {len(amounts)} of {len(answer.bids)} periods."
    yield (
        f"Expected cost {answer.expected_cost:,.2f};"
        f" in the dearest {100 * (1 - alpha):.3g} % of outcomes (CVaR), {answer.cvar:,.2f}."
    )
    yield f"Objective {answer.objective:,.2f}; no bids can do better than {answer.lower_bound:,.2f}."


def _read_prices(files: list[Path], timezone: str | None, price_zone: str | None) -> "History":
    from fleetvpp.inputs.bids.history import price_history

    with working("Reading price files", len(files)) as task:
        return price_history(files, timezone, price_zone, task.advance)


def _read_offers(files: list[Path], price_zone: str | None) -> list["Offers"]:
    from fleetvpp.inputs.bids.history import read_all_offers
    from fleetvpp.tables.series.prices.omie_offers import AREAS

    if (area := (price_zone or AREAS[0]).upper()) not in AREAS:
        raise InputError(f"--price-zone: OMIE's offers are for {' or '.join(AREAS)}, not {price_zone!r}")
    with working("Reading offer files", len(files)) as task:
        return read_all_offers(files, area, task.advance)


def bid_problem(
    fleet: Annotated[Path, typer.Argument(metavar="FLEET", help="The fleet's usual day, in TOML or JSON.")],
    out: Annotated[Path, typer.Option(metavar="PROBLEM", help="The JSON file to write.")],
    prices: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="A file of past day-ahead prices or a folder of them."),
    ] = None,
    offers: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="An OMIE offer file or a folder of them, for a price-maker."),
    ] = None,
    adjustment_prices: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Past intraday prices.")
    ] = None,
    balancing_prices: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Past balancing prices.")
    ] = None,
    day: Annotated[datetime | None, date_option(help="By default the day after the history.")] = None,
    days: Annotated[int, typer.Option(min=1, max=3660, help="How many past days become scenarios.")] = 30,
    same_kind: Annotated[
        bool, typer.Option("--same-kind", help="Only weekdays for a weekday, and weekends for a weekend.")
    ] = False,
    period_minutes: Annotated[
        Literal["15", "60"] | None, typer.Option(help="By default that of the latest history.")
    ] = None,
    timezone: Timezone = None,
    price_zone: Annotated[
        str | None, typer.Option(metavar="NAME", help="A bidding zone, such as ES.")
    ] = None,
    steps: Steps = 8,
    as_offered: AsOffered = False,
) -> None:
    """Make a PROBLEM for `bid`, with past market days as its scenarios."""
    from fleetvpp.inputs.bids import files as bid_files
    from fleetvpp.inputs.bids import history as bid_history
    from fleetvpp.inputs.bids.problem import UsualDay, build_problem

    if bool(prices) == bool(offers):
        raise InputError("give either --prices or --offers")
    if day and not 1970 <= day.year < 2200:
        raise InputError("--day: the year must be between 1970 and 2199")
    usual = bid_files.read_document(fleet, UsualDay)
    files = bid_history.files_in(prices or offers or [])
    given = {"adjustment": adjustment_prices, "balancing": balancing_prices}
    later_files = {market: bid_history.files_in([path]) for market, path in given.items() if path}
    bid_files.check_destination(out, chain([fleet], files, *later_files.values()))
    if prices:
        history = _read_prices(files, timezone, price_zone)
    elif timezone not in (None, "Europe/Madrid"):
        raise InputError("--timezone: OMIE's offers are always in Europe/Madrid")
    else:
        history = bid_history.offer_history(files, _read_offers(files, price_zone), steps, as_offered)
    later = {market: _read_prices(own, history.zone.key, price_zone) for market, own in later_files.items()}
    minutes = int(period_minutes or history.minutes)
    with working("Making the scenarios") as task:
        markets = [history, *later.values()]
        target, past = bid_history.past_days(markets, day.date() if day else None, days, same_kind)
        problem = build_problem(usual, history, later, target, past, minutes, task.advance)
        bid_files.write_problem(out, problem)
    print(f"{target} has {problem.periods} periods of {minutes} minutes in {history.zone}.")
    print(f"Scenarios: {len(past)}, from {past[0]} to {past[-1]}. The problem is in {out}.")


def bid_curves(
    offers: Annotated[list[Path], typer.Argument(help="OMIE offer files, or folders of them.")],
    up_to_mw: Annotated[
        float, typer.Option(min=0.001, callback=finite, metavar="MW", help="The most that the fleet draws.")
    ] = 1000.0,
    price_zone: Annotated[str | None, typer.Option(metavar="NAME", help="ES, the default, or PT.")] = None,
    steps: Steps = 8,
    as_offered: AsOffered = False,
) -> None:
    """Print the price-quota curve of each period in OMIE's offer files, as JSON."""
    from fleetvpp.inputs.bids.history import files_in
    from fleetvpp.optimizers.bidding.quota_curves import Auction, quota_curve
    from fleetvpp.tables.series.prices.omie_offers import MARKET_ZONE

    periods, lines = _read_offers(files_in(offers), price_zone), []
    with working("Making curves", len(periods)) as task:
        for period in periods:
            start = period.start.astimezone(MARKET_ZONE).isoformat()
            curve = quota_curve([Auction(*period.sides)], up_to_mw, period.minutes / 60, steps, as_offered)
            lines.append(f"  {json.dumps({'start': start, 'minutes': period.minutes, 'curve': curve})}")
            task.advance()
    print("[", ",\n".join(lines), "]", sep="\n")
