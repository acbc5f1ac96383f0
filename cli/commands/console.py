from typing import Annotated

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.options import RunFolder, broker_option
from fleetvpp.tables.errors import InputError


def console(
    run: RunFolder,
    broker: Annotated[str | None, broker_option("It is needed for actions.")] = None,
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
    from fleetvpp.cli.console_link import announce, has_person
    from fleetvpp.console.service import Console
    from fleetvpp.deploy.local.stopping import stop_on_signals

    bus, path = BrokerAddress.parse(broker) if broker else None, run / RECORDING_FILE

    async def attend(opened: Console) -> None:
        stop = stop_on_signals()
        if bus and not path.exists():
            logs.say(f"Waiting for the recorder to begin {path}.")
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
    with Console(address, "as it is", partial(announce, watched=not headless and has_person())) as opened:
        asyncio.run(attend(opened))
