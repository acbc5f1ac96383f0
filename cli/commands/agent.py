from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.options import broker_option
from fleetvpp.cli.progress import working


def agent(
    name: str,
    scenario: Annotated[Path, typer.Option(metavar="FILE", help="The scenario that all the agents share.")],
    broker: Annotated[str, broker_option()],
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="Folder for its state; by default runs/ and the scenario's name."),
    ] = None,
) -> None:
    """Run one agent of a scenario."""
    from fleetvpp.agents.runtime.mqtt import BrokerAddress
    from fleetvpp.deploy.local.agent_process import is_supervised, run_agent
    from fleetvpp.deploy.local.changed_setup import claim_state
    from fleetvpp.deploy.local.hosting import state_file
    from fleetvpp.inputs.scenario_file import load_setup

    logs.log_as(name)
    # A supervisor shows progress for all its agents, on the same terminal.
    with nullcontext() if is_supervised() else working(f"Reading {scenario}"):
        setup = load_setup(scenario)
    address, run = BrokerAddress.parse(broker), out or Path("runs") / setup.scenario.name
    if name in setup.scenario.roles and not is_supervised():  # A supervisor has cleared the folder.
        claim_state(setup, state_file(run, name))
    run_agent(name, setup, address, run)
