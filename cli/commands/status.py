import json
from pathlib import Path
from typing import Annotated

import typer

from fleetvpp.cli.options import Json
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import aligned


def status(
    where: Annotated[
        list[str], typer.Argument(metavar="RUN", help="A run's folder, or agents' http://HOST:PORT.")
    ],
    as_json: Json = False,
) -> None:
    """Show how each agent of a run is. The exit code is 1 if any needs attention."""
    from fleetvpp.deploy.monitoring.status import GOOD_STATES, run_status, url_status

    with working("Asking the agents"):
        agents = [agent for run in where if "://" not in run for agent in run_status(Path(run))]
        agents += url_status([url for url in where if "://" in url])
    healthy = all(agent["state"] in GOOD_STATES for agent in agents)
    if as_json:
        print(json.dumps({"healthy": healthy, "agents": agents}, indent=2))
    else:
        rows = [["agent", "state", "turns", "unacknowledged", "set aside", ""]]
        for agent in agents:
            cells = [agent.get(key, "") for key in ("name", "state", "turns", "outbox_messages", "set_aside")]
            rows.append([*cells, agent.get("fault") or ", ".join(agent.get("silent_parents", []))])
        print(*aligned(rows), sep="\n")
    raise typer.Exit(0 if healthy else 1)
