import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from fleetvpp.cli.progress import working
from fleetvpp.tables.errors import InputError


def deploy(
    scenario: Path,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default the scenario's name and -compose.")
    ] = None,
    security: Annotated[
        Literal["passwords", "tls", "certificates"],
        typer.Option(help="Passwords; passwords inside TLS; or TLS with a certificate for each client."),
    ] = "passwords",
    host: Annotated[
        str, typer.Option(metavar="NAME", help="The broker's name or address, as other machines know it.")
    ] = "127.0.0.1",
    remote: Annotated[
        list[str] | None, typer.Option(metavar="AGENT", help="An agent that runs elsewhere. May be repeated.")
    ] = None,
) -> None:
    """Write the Compose and broker files that run a scenario with each agent in a container."""
    from pydantic import ValidationError

    from fleetvpp.deploy.containers.deployment import Deployment
    from fleetvpp.deploy.containers.deployment_folder import write_deployment
    from fleetvpp.protocol.base import explain

    try:
        deployment = Deployment(security=security, host=host, remote=remote or [])
    except ValidationError as error:
        raise InputError(f"--{explain(error)}") from None
    with working(f"Reading {scenario}"):
        folder = write_deployment(scenario, out, deployment)
    print(f"Wrote {folder}. Start it with: cd {shlex.quote(str(folder))} && docker compose up")
