"""Opens the console beside a run, and the `console` command."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fleetvpp.cli import logs
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.console.service import Console

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")]


def _has_person() -> bool:
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout, sys.stderr))


@contextmanager
def console_beside(headless: bool) -> Iterator["Console"]:
    """For a person, but not for a script, it opens a browser, paces simulated time and outstays the run."""
    from fleetvpp.console.service import Console

    watched = not headless and _has_person()
    with Console(None, "watched" if watched else "full", lambda c: _announce(c, watched)) as opened:
        yield opened
        if watched and opened.is_open:
            import signal

            print(f"\nThe console stays open at {opened.url}. Press Ctrl-C to close it.", file=sys.stderr)
            with suppress(KeyboardInterrupt):
                while True:
                    signal.pause()


def _announce(opened: "Console", watched: bool) -> None:
    access, link = opened.access, f"{opened.url}/#token={opened.access.token}"
    if access.is_given:
        logs.say(f"The console is at {opened.url}", logging.INFO)
    elif access.token_file and not watched:  # A log is no place for a token.
        logs.say(f"The console is at {opened.url}, and its token is in {access.token_file}", logging.INFO)
    else:
        logs.say(f"The console is at {link}", logging.INFO)
    # Without a display, Python would start a text browser on our terminal.
    if watched and (
        sys.platform == "darwin" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"}
    ):
        import threading
        import webbrowser

        threading.Thread(target=webbrowser.open, args=(link,), daemon=True).start()


def console(
    run: RunFolder,
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL", envvar="FLEETVPP_BROKER", help="The run's broker; needed for actions."),
    ] = None,
    address: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="By default any free port on 127.0.0.1.")
    ] = None,
    headless: Annotated[bool, typer.Option("--headless", help="Open no browser.")] = False,
) -> None:
    """Serve the console for a run, finished or running, until stopped."""
    import asyncio
    from functools import partial

    from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
    from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
    from fleetvpp.console.service import Console
    from fleetvpp.deploy.agent_process import stop_on_signals

    bus, path = BrokerAddress.parse(broker) if broker else None, run / RECORDING_FILE

    async def attend(opened: Console) -> None:
        stop = stop_on_signals()
        if bus and not path.exists():
            logs.say(f"Waiting for the recorder to begin {path}.", logging.INFO)
            while not (path.exists() or stop.is_set()):
                await asyncio.sleep(0.2)
        if not stop.is_set():
            setup = Recording(path).setup
            async with opened.attending(
                setup, run, partial(MqttTransport, bus, setup.plant) if bus else None
            ):
                await stop.wait()

    if run.is_file():
        raise InputError(f"{run}: give the run's folder, not a file")
    with Console(address, "as it is", lambda c: _announce(c, not headless and _has_person())) as opened:
        asyncio.run(attend(opened))
