"""The `fleetvpp` command. Each of its commands is the function of that name in commands/."""

import gc
import logging
import sys
from collections.abc import Collection
from importlib import import_module

import typer

from fleetvpp.cli import logs
from fleetvpp.tables.errors import BAD_INPUT_EXIT, InputError

# With the line that --help shows for each. One without a line is hidden.
COMMANDS = {
    "demo": "Run the built-in scenario.",
    "init": "Write the built-in scenario, as a start for your own.",
    "up": "Run and supervise a scenario.",
    "agent": "Run one agent of a scenario.",
    "replay": "Play a recorded run, or a log of sessions, to fresh agents.",
    "charger": "Be an OCPP charger with one car.",
    "tell": "Check, trace or command a real charger.",
    "deploy": "Write the Compose and broker files for a scenario.",
    "status": "Show how each agent of a run is.",
    "plan": "Assign a depot's routes, with their drivers and plugs.",
    "dispatch": "Make a log of sessions follow a given request.",
    "simulate": "Run a carsharing fleet in the markets.",
    "bid": "Choose day-ahead price and energy bids.",
    "bid-problem": "Make a problem for `bid` from past market days.",
    "bid-curves": "Print the price-quota curves of OMIE's offer files.",
    "reserve": "Choose how many vehicles to park for regulation.",
    "inspect": "Show how a file of sessions, prices or activations is read.",
    "report": "Write a run's cost, imbalance and service as one HTML page.",
    "explain": "Say why a car is charging or not.",
    "console": "Serve the console for a run, finished or running.",
    "community": "Clear and settle a day of an energy community.",
    "container": "",
}


def make_app(loaded: Collection[str]) -> typer.Typer:
    """The other commands are only listed, since loading them all would take as long as the rest of --help."""
    app = typer.Typer(
        help="An open virtual power plant for electric-vehicle fleets.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, line in COMMANDS.items():
        if name not in loaded:
            app.command(name, short_help=line, hidden=not line)(lambda: None)
            continue
        module = import_module(f"fleetvpp.cli.commands.{name.partition('-')[0]}")
        command = getattr(module, name.replace("-", "_"))
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, hidden=not line)
        else:
            app.command(name, short_help=line)(command)
    return app


def main() -> None:
    # Messages make many small objects and few cycles; by default a fifth of the time goes to collecting.
    gc.set_threshold(100_000, 20, 50)
    logs.start_logging()
    named = [word for word in sys.argv[1:] if not word.startswith("-")][:1]
    try:
        make_app(named)(prog_name="fleetvpp")
    except InputError as error:
        logs.say(f"fleetvpp: {error}", logging.ERROR)
        sys.exit(BAD_INPUT_EXIT)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        logs.say(f"fleetvpp: {cause}", logging.ERROR)
        sys.exit(BAD_INPUT_EXIT if error.filename else 1)
