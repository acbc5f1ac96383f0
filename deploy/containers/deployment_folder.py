"""The folder that `fleetvpp deploy` writes: a Compose file, and the plan from which logins are made."""

import json
from pathlib import Path

from pydantic import ValidationError

from fleetvpp.deploy.containers.broker_access import ACL_FILE, SETTINGS_FILE, acl_text, settings_text
from fleetvpp.deploy.containers.compose_file import MOST_CONTAINERS, OWN_SERVICES, PLAN_FOLDER, compose_text
from fleetvpp.deploy.containers.deployment import METRICS_PORT, Deployment
from fleetvpp.deploy.local.plant_name import fingerprint, with_plant
from fleetvpp.deploy.local.run_folder import SETUP_FILE, TARGETS_FILE, make_room, targets_text, write_whole
from fleetvpp.inputs.scenario_file import load_demo, load_setup
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.scenario.names import RECORDER
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError

COMPOSE_FILE = "docker-compose.yml"
DEPLOYMENT_FILE = "deployment.json"


def write_deployment(scenario_file: Path, folder: Path | None, deployment: Deployment) -> Path:
    """A file in the way that differs may hold the user's edits, so it is moved to earlier-N."""
    setup = with_plant(load_setup(scenario_file))
    _check(scenario_file, setup, deployment)
    folder = folder or Path(f"{setup.scenario.name}-compose")
    if (folder / "Dockerfile").exists():
        raise InputError(f"{folder} holds a Dockerfile, and a deployment needs a folder of its own")
    try:
        _check_gateway_files(setup, deployment)
        _check_feeds(setup, deployment, scenario_file)
        plan = plan_files(setup, deployment)
    except InputError as error:
        raise InputError(f"{scenario_file}: {error}") from None
    compose = compose_text(setup, deployment, fingerprint(*plan.values()))
    targets = targets_text(setup.plant, metrics_urls(setup, deployment))
    _write(folder / PLAN_FOLDER, plan)
    _write(folder, {COMPOSE_FILE: compose, TARGETS_FILE: targets})
    return folder


def _check(scenario_file: Path, setup: Setup, deployment: Deployment) -> None:
    roles = setup.scenario.roles
    for name in deployment.remote:
        if name not in roles:
            raise InputError(f"--remote: {scenario_file} has no agent {name!r}; it has {', '.join(roles)}")
    if RECORDER in deployment.remote:
        raise InputError("--remote: the recorder must stay, since the console reads its files")
    if deployment.remote and not deployment.has_tls:
        raise InputError(
            "--remote needs --security tls or certificates, or its password would travel in the clear"
        )
    for name in deployment.agents(setup.scenario):
        if name in OWN_SERVICES or name.isdigit():
            raise InputError(f"{scenario_file}: {name!r} cannot be a container's name; rename that agent")
    if len(deployment.containers(setup.scenario)) > MOST_CONTAINERS:
        raise InputError(f"{scenario_file}: a host takes {MOST_CONTAINERS} containers; make some --remote")


def _check_gateway_files(setup: Setup, deployment: Deployment) -> None:
    for name, gateway in setup.scenario.gateway.items():
        for key, path in gateway.ocpp.files.items():
            if name not in deployment.remote and not Path(path).is_file():
                raise InputError(f"gateway.{name}.ocpp.{key}: there is no file {path}")


def _check_feeds(setup: Setup, deployment: Deployment, scenario_file: Path) -> None:
    for name, feed in setup.scenario.feed.items():
        if name in deployment.remote:
            continue
        if feed.is_on_loopback:
            raise InputError(f"feed.{name}.url: in a container, loopback is the container itself")
        for key, path in feed.files.items():
            if not Path(path).is_file():
                raise InputError(f"feed.{name}.{key}: there is no such file")
        if feed.file and scenario_file.resolve().is_relative_to(Path(feed.file).parent.resolve()):
            raise InputError(f"feed.{name}.file: its container sees its whole folder; give it one of its own")


def plan_files(setup: Setup, deployment: Deployment) -> dict[str, str]:
    return {
        SETUP_FILE: setup.model_dump_json(),
        DEPLOYMENT_FILE: json.dumps(deployment.model_dump(), indent=2) + "\n",
        SETTINGS_FILE: settings_text(deployment),
        ACL_FILE: acl_text(setup),
    }


def metrics_urls(setup: Setup, deployment: Deployment) -> dict[str, dict[str, str]]:
    agents = deployment.agents(setup.scenario)
    return {name: {"metrics": f"http://{name}:{METRICS_PORT}/metrics"} for name in agents}


def demo_setup(live: bool) -> Setup:
    return with_plant(load_demo(live))


def write_demo_plan(plan: Path, live: bool) -> None:
    _write(plan, plan_files(demo_setup(live), Deployment()))


def read_plan(plan: Path) -> tuple[Setup, Deployment]:
    try:
        deployment = Deployment.model_validate_json((plan / DEPLOYMENT_FILE).read_bytes())
    except ValidationError as error:
        raise InputError(f"{plan / DEPLOYMENT_FILE}: {explain(error)}") from None
    return load_setup(plan / SETUP_FILE), deployment


def _write(folder: Path, files: dict[str, str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    differing = [
        n for n, text in files.items() if (folder / n).exists() and (folder / n).read_bytes() != text.encode()
    ]
    make_room(folder, differing, "files")
    for name, text in files.items():
        write_whole(folder / name, text)
    if folder.name == PLAN_FOLDER:
        # A container reads the plan as another user, whatever our umask. It holds no credentials.
        folder.chmod(0o755)
        for name in files:
            (folder / name).chmod(0o644)


if __name__ == "__main__":
    for name, live in ((COMPOSE_FILE, False), ("docker-compose.live.yml", True)):
        Path(name).write_text(compose_text(demo_setup(live), Deployment()), encoding="utf-8")
