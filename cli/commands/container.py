"""What the containers of a Compose file run. Only Compose files call these."""

import math
import os
import sys
import tempfile
from pathlib import Path

import typer

from fleetvpp.cli import logs

container = typer.Typer(rich_markup_mode=None)


@container.command()
def prepare(plan: str, published_port: int = 0) -> None:
    from fleetvpp.deploy.containers.deployment_folder import write_demo_plan
    from fleetvpp.deploy.containers.logins import hand_out

    logs.log_as("prepare")
    with tempfile.TemporaryDirectory() as scratch:
        if plan in ("demo", "live-demo"):
            write_demo_plan(Path(scratch), live=plan == "live-demo")
            plan = scratch
        logins = hand_out(Path(plan), Path("/credentials"), Path("/volumes"), published_port)
    logs.say(f"{len(logins)} logins are ready, in /credentials/logins.")


@container.command()
def agent(name: str) -> None:
    from fleetvpp.agents.runtime.mqtt import BrokerAddress
    from fleetvpp.deploy.containers.container import adopt, use_compiled_solvers
    from fleetvpp.deploy.containers.deployment import DATA_FOLDER, GIVEN_FOLDER
    from fleetvpp.deploy.local.agent_process import run_agent

    logs.log_as(name)
    use_compiled_solvers()
    broker, data = BrokerAddress.parse(os.environ["FLEETVPP_BROKER"]), Path(DATA_FOLDER)
    summary = run_agent(name, adopt(Path(GIVEN_FOLDER), data), broker, data, first_contact_s=math.inf)
    if summary and not logs.as_json():
        from fleetvpp.cli.summary_text import summary_lines

        print(*summary_lines(summary), "\nFor the results: docker compose cp recorder:/data run", sep="\n")


@container.command()
def console() -> None:
    from fleetvpp.console.access import TOKEN_FILE, TOKEN_VARIABLE
    from fleetvpp.deploy.containers.container import wait_for_plant
    from fleetvpp.deploy.containers.deployment import CONSOLE_PORT, DATA_FOLDER, GIVEN_FOLDER, PLANT_FILE

    logs.log_as("console")
    given = Path(GIVEN_FOLDER)
    wait_for_plant(Path(DATA_FOLDER), (given / PLANT_FILE).read_text(encoding="utf-8"))
    os.environ.setdefault(TOKEN_VARIABLE, (given / TOKEN_FILE).read_text(encoding="utf-8").strip())
    logs.say(f"For the console's token: docker compose exec console cat {given / TOKEN_FILE}")
    command = ["console", DATA_FOLDER, "--address", f"0.0.0.0:{CONSOLE_PORT}", "--headless"]
    os.execv(sys.executable, [sys.executable, "-P", "-m", "fleetvpp.cli", *command])
