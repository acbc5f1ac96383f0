"""The `fleetvpp` command. Commands import what they need when they run, so that --help is quick."""

import gc
import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from fleetvpp.cli import container, file_options, logs
from fleetvpp.cli.bidding import bid, bid_curves, bid_problem
from fleetvpp.cli.charging import charger
from fleetvpp.cli.community import community
from fleetvpp.cli.deploying import deploy, status
from fleetvpp.cli.inspecting import inspect
from fleetvpp.cli.planning import plan
from fleetvpp.cli.reporting import explain, report
from fleetvpp.cli.reserving import reserve
from fleetvpp.cli.studying import Out, dispatch, simulate
from fleetvpp.cli.viewing import console, console_beside
from fleetvpp.tables.errors import BAD_INPUT_EXIT, InputError

app = typer.Typer(
    help="An open virtual power plant for electric-vehicle fleets.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

BROKER_HELP = "MQTT broker, as mqtt://[USER:PASSWORD@]HOST:PORT or mqtts://."
Broker = Annotated[
    str | None,
    typer.Option(metavar="URL", envvar="FLEETVPP_BROKER", help=f"{BROKER_HELP} By default an embedded one."),
]
Headless = Annotated[
    bool, typer.Option("--headless", help="Open no browser, and exit when the scenario ends.")
]
InProcess = Annotated[bool, typer.Option("--in-process", help="Run every agent in this process.")]


@app.command()
def demo(
    out: Out = None,
    broker: Broker = None,
    headless: Headless = False,
    in_process: InProcess = False,
    live: Annotated[bool, typer.Option("--live", help="Follow the wall clock until stopped.")] = False,
) -> None:
    """Run the built-in scenario: two depots, a carsharing fleet and the levels above them, for one day."""
    from fleetvpp.cli import running

    with console_beside(headless) as shown:
        running.run_demo(running.Options(out, broker, in_process, shown), live)


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write the built-in scenario, with comments, as a start for your own."""
    from fleetvpp.deploy.demo_files import write_demo

    print(f"Wrote {write_demo(folder)}. Edit it, then run it with `fleetvpp up`.")


@app.command()
def up(
    scenario: Path,
    out: Out = None,
    broker: Broker = None,
    headless: Headless = False,
    in_process: InProcess = False,
) -> None:
    """Run and supervise a scenario."""
    from fleetvpp.cli import running
    from fleetvpp.deploy.scenario_file import load_setup

    with console_beside(headless) as shown:
        running.run_setup(load_setup(scenario), running.Options(out, broker, in_process, shown))


@app.command()
def agent(
    name: str,
    scenario: Annotated[Path, typer.Option(metavar="FILE", help="The scenario that all the agents share.")],
    broker: Annotated[str, typer.Option(metavar="URL", envvar="FLEETVPP_BROKER", help=BROKER_HELP)],
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="Folder for its state; by default runs/ and the scenario's name."),
    ] = None,
) -> None:
    """Run one agent of a scenario."""
    from fleetvpp.agents.runtime.mqtt import BrokerAddress
    from fleetvpp.deploy.agent_process import run_agent
    from fleetvpp.deploy.scenario_file import load_setup

    logs.log_as(name)
    setup = load_setup(scenario)
    run_agent(name, setup, BrokerAddress.parse(broker), out or Path("runs") / setup.scenario.name)


@app.command()
def replay(
    source: Annotated[Path, typer.Argument(help="A run's folder, its events.jsonl, or a log of sessions.")],
    out: Out = None,
    start: Annotated[
        datetime | None,
        typer.Option(
            "--from", formats=["%Y-%m-%d"], metavar="DATE", help="A log's first day; earlier is history."
        ),
    ] = None,
    days: Annotated[int | None, typer.Option(min=1, max=3660, help="How many days; by default all.")] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="A log's zone, such as Europe/Oslo.")
    ] = None,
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
    prices: file_options.Prices = None,
    price_zone: file_options.PriceZone = None,
    prices_from: file_options.FirstDay = None,
    activations: file_options.Activations = None,
    activations_from: file_options.FirstDay = None,
    activation_share: file_options.Share = None,
    columns: file_options.Columns = None,
    units: file_options.Units = None,
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    sheet: file_options.SheetName = None,
) -> None:
    """Play a recorded run, or a real log of charging sessions, to fresh agents."""
    from fleetvpp.cli import replaying, running

    hints = file_options.hints_from(columns, units, date_order, decimal, encoding, sheet)
    sources = replaying.sources_from(
        hints, prices, price_zone, prices_from, activations, activations_from, activation_share
    )
    with console_beside(headless) as shown:
        options, first_day = running.Options(out, broker, in_process, shown), start.date() if start else None
        if replaying.is_run(source):
            if sources:
                raise InputError("--prices, --activations and --columns etc. apply to a log; use --scenario")
            if timezone or departures:
                raise InputError("--timezone and --departures apply to a log; change a run with --scenario")
            replaying.replay_run(source, options, first_day, days, scenario)
        elif scenario:
            raise InputError(
                "--scenario applies to a recorded run; a scenario that names a log runs with `up`"
            )
        else:
            replaying.replay_log(source, options, first_day, days, timezone, departures or "stated", sources)


app.command()(charger)
app.command()(deploy)
app.command()(status)
app.add_typer(container.app, name="container", hidden=True)
app.command()(plan)
app.command()(dispatch)
app.command()(simulate)
app.command()(bid)
app.command()(bid_problem)
app.command()(bid_curves)
app.command()(reserve)
app.command()(inspect)
app.command()(report)
app.command()(explain)
app.command()(console)
app.command()(community)


def main() -> None:
    # Messages make many small objects and few cycles; by default a fifth of the time goes to collecting.
    gc.set_threshold(100_000, 20, 50)
    logs.start_logging()
    try:
        app(prog_name="fleetvpp")
    except InputError as error:
        logs.say(f"fleetvpp: {error}")
        sys.exit(BAD_INPUT_EXIT)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        logs.say(f"fleetvpp: {cause}")
        sys.exit(BAD_INPUT_EXIT if error.filename else 1)
