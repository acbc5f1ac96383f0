"""`fleetvpp deploy` and `fleetvpp status`."""

import json
import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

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

    from fleetvpp.deploy.deployment import Deployment
    from fleetvpp.deploy.deployment_folder import write_deployment
    from fleetvpp.protocol.base import explain

    try:
        deployment = Deployment(security=security, host=host, remote=remote or [])
    except ValidationError as error:
        raise InputError(f"--{explain(error)}") from None
    folder = write_deployment(scenario, out, deployment)
    print(f"Wrote {folder}. Start it with: cd {shlex.quote(str(folder))} && docker compose up")


def status(
    where: Annotated[
        list[str], typer.Argument(metavar="RUN", help="A run's folder, or agents' http://HOST:PORT.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="All that each agent says, as JSON.")] = False,
) -> None:
    """Show how each agent of a run is. The exit code is 1 if any needs attention."""
    from fleetvpp.cli.summary_text import printable
    from fleetvpp.deploy.status import GOOD_STATES, run_status, url_status

    agents = [agent for run in where if "://" not in run for agent in run_status(Path(run))]
    agents += url_status([url for url in where if "://" in url])
    healthy = all(agent["state"] in GOOD_STATES for agent in agents)
    if as_json:
        print(json.dumps({"healthy": healthy, "agents": agents}, indent=2))
    else:
        rows = [["agent", "state", "turns", "unacknowledged", "set aside", ""]]
        for agent in agents:
            cells = [agent.get(key, "") for key in ("name", "state", "turns", "outbox_messages", "set_aside")]
            cause = agent.get("fault") or ", ".join(agent.get("silent_parents", []))
            rows.append([printable(str(cell)) for cell in (*cells, cause)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
    raise typer.Exit(0 if healthy else 1)
