from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fleetvpp.cli import file_options
from fleetvpp.cli.options import Broker, Headless, InProcess, Out, Timezone, date_option
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.protocol.scenario.files import ActivationFile, PriceFile

FirstDay = Annotated[datetime | None, date_option(help="That file's day that plays the replay's first.")]


def replay(
    source: Annotated[Path, typer.Argument(help="A run's folder, its events.jsonl, or a log of sessions.")],
    out: Out = None,
    start: Annotated[
        datetime | None, date_option("--from", help="A log's first day; earlier is history.")
    ] = None,
    days: Annotated[int | None, typer.Option(min=1, max=3660, help="How many days; by default all.")] = None,
    timezone: Timezone = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A changed scenario: what if?")
    ] = None,
    departures: Annotated[
        Literal["stated", "learned"] | None,
        typer.Option(help="For a log: know each departure and need at plug-in, or guess them from history."),
    ] = None,
    broker: Broker = None,
    headless: Headless = False,
    in_process: InProcess = False,
    prices: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Real day-ahead prices, for a log.")
    ] = None,
    price_zone: file_options.PriceZone = None,
    prices_from: FirstDay = None,
    activations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Real activations of reserve, for a log.")
    ] = None,
    activations_from: FirstDay = None,
    activation_share: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="The largest call over the fleet's mean power; by default 0.26."),
    ] = None,
    columns: file_options.Columns = None,
    units: file_options.Units = None,
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    sheet: file_options.SheetName = None,
    limit_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="The site's connection, for a log; by default ample.")
    ] = None,
    tariff: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A tariff's keys, in TOML: what would I have saved?")
    ] = None,
    building: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The load and solar behind the same connection.")
    ] = None,
    sweep_limit: Annotated[
        bool, typer.Option("--sweep-limit", help="Also find the smallest connection that serves everyone.")
    ] = False,
) -> None:
    """Play a recorded run, or a real log of charging sessions, to fresh agents."""
    from fleetvpp.cli.replaying import replay_log, replay_run
    from fleetvpp.cli.running import open_runner
    from fleetvpp.studies.replay.session_log import Sources
    from fleetvpp.studies.replay.simulated import is_run

    if limit_kw is not None and not 0 < limit_kw <= 1e9:
        raise InputError(f"--limit-kw: {limit_kw:g} is not above 0 and at most 1e9")
    if sweep_limit and not tariff:
        raise InputError("--sweep-limit needs --tariff")
    sources = Sources(
        file_options.hints_from(columns, units, date_order, decimal, encoding, sheet),
        _price_file(prices, price_zone, _day(prices_from)),
        _activation_file(activations, _day(activations_from), activation_share),
        tariff=tariff,
        building=building,
        limit_kw=limit_kw,
    )
    with open_runner(out, broker, headless, in_process) as runner:
        if is_run(source):
            if sources != Sources():
                raise InputError(
                    "--tariff, --limit-kw, --prices, --activations and --columns etc. apply to a log;"
                    " use --scenario"
                )
            if timezone or departures:
                raise InputError("--timezone and --departures apply to a log; change a run with --scenario")
            replay_run(source, runner, _day(start), days, scenario)
        elif scenario:
            raise InputError(
                "--scenario applies to a recorded run; a scenario that names a log runs with `up`"
            )
        else:
            replay_log(
                source, runner, _day(start), days, timezone, departures or "stated", sources, sweep_limit
            )


def _day(moment: datetime | None) -> date | None:
    return moment.date() if moment else None


def _price_file(file: Path | None, zone: str | None, first_day: date | None) -> "PriceFile | None":
    from fleetvpp.protocol.scenario.files import PriceFile

    if file:
        return PriceFile(file=str(file), price_zone=zone, first_day=first_day)
    if zone or first_day:
        raise InputError("--price-zone and --prices-from need --prices")
    return None


def _activation_file(
    file: Path | None, first_day: date | None, share: float | None
) -> "ActivationFile | None":
    from fleetvpp.protocol.scenario.files import ActivationFile

    if not file:
        if first_day or share is not None:
            raise InputError("--activations-from and --activation-share need --activations")
        return None
    if share is None:
        return ActivationFile(file=str(file), first_day=first_day)
    if not 0 < share <= 10:
        raise InputError(f"--activation-share: {share} is not above 0 and at most 10")
    return ActivationFile(file=str(file), first_day=first_day, largest_share=share)
