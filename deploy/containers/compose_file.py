"""The text of a Compose file, for both `docker compose` and docker-compose 1.29."""

import json
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from textwrap import indent
from typing import Any

from fleetvpp.deploy.containers.deployment import (
    BROKER,
    CONSOLE_PORT,
    DATA_FOLDER,
    FEED_FOLDER,
    GIVEN_FOLDER,
    METRICS_PORT,
    OCPP_FOLDER,
    OCPP_PORT,
    Deployment,
)
from fleetvpp.protocol.scenario.names import CONSOLE, RECORDER
from fleetvpp.protocol.setup import Setup

PLAN_FOLDER = "plan"
OWN_SERVICES = ("prepare", "status")
# The Dockerfile makes this many folders under /volumes. A new volume takes its owner from the folder that
# it is mounted on, so without them `prepare` would have to be root.
MOST_CONTAINERS = 256
_SOURCE = Path(__file__).resolve().parents[2]

_SHARED = """\
x-environment: &environment
  FLEETVPP_LOG_FORMAT: ${{FLEETVPP_LOG_FORMAT:-{log_format}}}
  FLEETVPP_BROKER: file:{given}/broker.url
  FLEETVPP_METRICS: 0.0.0.0:{metrics_port}

x-container: &container
  image: ${{FLEETVPP_IMAGE:-fleetvpp:{release}}}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: ${{FLEETVPP_RESTART:-on-failure}}
  stop_grace_period: 20s
  environment: *environment
  logging: {{driver: json-file, options: {{max-size: 10m, max-file: "3"}}}}{labels}

x-agent: &agent
  <<: *container
  networks: [bus]
  healthcheck:
    test: [CMD, fleetvpp-health, "{metrics_port}", /health]
    <<: &pace {{interval: 10s, timeout: 5s, retries: 3, start_period: 2m}}
  # Compose stops them in the opposite order, so the recorder takes everyone's last turns.
  depends_on:
    prepare: &done {{condition: service_completed_successfully}}
    recorder: &started {{condition: service_started}}
"""

_NETWORKS = """\
networks:
  bus: {internal: true}  # The agents and the broker, with no way out.
  desk: {}  # The console shows every company, so no agent can reach it.
"""


def compose_text(setup: Setup, deployment: Deployment, plan_id: str | None = None) -> str:
    """Without a `plan_id` it is the demo's, for the repository's root."""
    return "\n".join(_ComposeFile(setup, deployment, plan_id).parts())


class _ComposeFile:
    def __init__(self, setup: Setup, deployment: Deployment, plan_id: str | None) -> None:
        self._scenario = setup.scenario
        self._deployment = deployment
        self._plan_id = plan_id
        self._live = setup.scenario.clock == "wall"
        self._agents = deployment.agents(setup.scenario)
        self._gateways = [name for name in self._agents if name in setup.scenario.gateway]
        feeds = setup.scenario.feed
        self._outward_feeds = [name for name in self._agents if name in feeds and feeds[name].reaches_out]
        self._containers = deployment.containers(setup.scenario)
        self._published_port = f"${{FLEETVPP_MQTT_PORT:-{deployment.published_port}}}"
        # The two demos share a project, and each keeps its own state.
        self._prefix = "live." if self._live and not plan_id else ""

    def parts(self) -> Iterator[str]:
        author = "fleetvpp deploy" if self._plan_id else "make compose"
        yield f"# Written by `{author}`. Put changes of your own in docker-compose.override.yml.\n"
        yield _SHARED.format(
            log_format="json" if self._live else "text",
            given=GIVEN_FOLDER,
            metrics_port=METRICS_PORT,
            release=version("fleetvpp"),
            # Compose replaces a container whose settings differ, so a changed plan reaches them all.
            labels=f'\n  labels: {{fleetvpp.plan: "{self._plan_id}"}}' if self._plan_id else "",
        )
        services = [self._prepare(), self._broker(), *map(self._agent, self._agents), self._console()]
        yield "services:\n" + indent("\n".join([*services, self._status()]), "  ")
        field = "  field: {}  # The gateways' way to their devices.\n" if self._gateways else ""
        outside = "  outside: {}  # The feeds' way to their sources.\n" if self._outward_feeds else ""
        yield _NETWORKS + field + outside
        volumes = [
            "credentials",
            *(f"{n}.given" for n in self._containers),
            *(f"{n}.data" for n in self._agents),
        ]
        yield "volumes:\n" + "".join(f"  {self._prefix}{volume}: {{}}\n" for volume in volumes)

    def _mounts(self, name: str) -> list[str]:
        data = [f"{self._prefix}{name}.data:{DATA_FOLDER}"] if name in self._agents else []
        return [f"{self._prefix}{name}.given:{GIVEN_FOLDER}:ro", *data]

    def _prepare(self) -> str:
        plan = [f"./{PLAN_FOLDER}:/plan:ro"] if self._plan_id else []
        source = "/plan" if self._plan_id else "live-demo" if self._live else "demo"
        given = [f"{self._prefix}{name}.given:/volumes/{n}" for n, name in enumerate(self._containers)]
        build = ""
        if not self._plan_id or (_SOURCE / "Dockerfile").exists():
            context = _quoted(_SOURCE) if self._plan_id else "."
            build = f"build: {{context: {context}, args: [BASE_IMAGE]}}"
        return "# Makes the credentials at first start, and gives each container only its own.\n" + _service(
            "prepare",
            "<<: *container",
            build,
            f'command: [container, prepare, {source}, --published-port, "{self._published_port}"]',
            'restart: "no"',
            "network_mode: none",
            _listed("volumes", [*plan, f"{self._prefix}credentials:/credentials", *given]),
        )

    def _broker(self) -> str:
        port = self._deployment.broker_port
        return _service(
            BROKER,
            "<<: *container",
            f"entrypoint: [mosquitto, -c, {GIVEN_FOLDER}/mosquitto.conf]",
            "command: []",
            "networks: [bus, desk]",
            f'ports: ["${{FLEETVPP_MQTT_BIND:-127.0.0.1}}:{self._published_port}:{port}"]',
            f"volumes: {json.dumps(self._mounts(BROKER))}",
            "depends_on: {prepare: *done}",
            "# It listens, and no connection is left waiting. A test connection would fill its log.",
            "healthcheck:\n  <<: *pace",
            f'  test: [CMD, grep, -q, ":{port:04X} 0*:0000 0A 0*:0* ", /proc/net/tcp]',
        )

    def _agent(self, name: str) -> str:
        lines = ["<<: *agent", f"command: [container, agent, {_quoted(name)}]"]
        if name in self._gateways:
            return _service(name, *lines, *self._gateway(name))
        if name in self._scenario.feed:
            return _service(name, *lines, *self._feed(name))
        lines += ["depends_on: {prepare: *done, broker: *started}"] if name == RECORDER else []
        return _service(name, *lines, f"volumes: {json.dumps(self._mounts(name))}")

    def _gateway(self, name: str) -> Iterator[str]:
        config = self._scenario.gateway[name]
        yield "networks: [bus, field]"
        if config.has_ocpp:
            port = str(config.ocpp.port or "") if self._plan_id else f"${{FLEETVPP_OCPP_PORT:-{OCPP_PORT}}}"
            yield f'ports: ["${{FLEETVPP_OCPP_BIND:-127.0.0.1}}:{port}:{OCPP_PORT}"]'
        files = [_bound(Path(path), f"{OCPP_FOLDER}/{key}") for key, path in config.ocpp.files.items()]
        yield _listed("volumes", [*self._mounts(name), *files])
        devices: list[Any] = [*config.chargers.values(), *(site.meter for site in config.sites.values())]
        if variables := sorted({d.broker_variable for d in devices if d and d.broker_variable}):
            yield _passing_on(variables)
        owners = {self._scenario.owner_of(site) for site in config.sites}
        takers = "".join(f", {_quoted(agent)}: *started" for agent in self._agents if agent in owners)
        yield f"depends_on: {{prepare: *done, recorder: *started{takers}}}"

    def _feed(self, name: str) -> Iterator[str]:
        config = self._scenario.feed[name]
        if name in self._outward_feeds:
            yield "networks: [bus, outside]"
        files = [_bound(Path(config.token_file), f"{FEED_FOLDER}/token")] if config.token_file else []
        # A mounted file would stay as it was when a new one is moved into its place.
        files += [_bound(Path(config.file).parent, FEED_FOLDER)] if config.file else []
        yield _listed("volumes", [*self._mounts(name), *files])
        if variable := config.token_variable or config.broker_variable:
            yield _passing_on([variable])

    def _console(self) -> str:
        mounts = [*self._mounts(CONSOLE), f"{self._prefix}{RECORDER}.data:{DATA_FOLDER}:ro"]
        return _service(
            CONSOLE,
            "<<: *container",
            "command: [container, console]",
            "networks: [desk]",
            f'ports: ["127.0.0.1:${{FLEETVPP_CONSOLE_PORT:-{CONSOLE_PORT}}}:{CONSOLE_PORT}"]',
            f"volumes: {json.dumps(mounts)}",
            "depends_on: {prepare: *done, recorder: *started}",
            f'healthcheck: {{<<: *pace, test: [CMD, fleetvpp-health, "{CONSOLE_PORT}", /healthz]}}',
        )

    def _status(self) -> str:
        return "# Not started by `up`. Use `docker compose run --rm status`.\n" + _service(
            "status",
            "<<: *container",
            "profiles: [tools]",
            f"command: [status, {DATA_FOLDER}]",
            'restart: "no"',
            "networks: [bus]",
            f'volumes: ["{self._prefix}{RECORDER}.data:{DATA_FOLDER}:ro"]',
        )


def _service(name: str, *lines: str) -> str:
    return f"{_quoted(name)}:\n" + indent("\n".join(filter(None, lines)), "  ") + "\n"


def _bound(source: Path, target: str) -> str:
    return f"{{type: bind, source: {_quoted(source.absolute())}, target: {target}, read_only: true}}"


def _passing_on(variables: list[str]) -> str:
    """Compose takes their values from its own environment, so no file of ours holds them."""
    return "environment: {<<: *environment" + "".join(f", {_quoted(name)}: null" for name in variables) + "}"


def _listed(key: str, items: list[str]) -> str:
    return f"{key}:" + "".join(f"\n  - {item}" for item in items)


def _quoted(value: str | Path) -> str:
    """A user's text stays text: YAML would read `no` or `1e3` as something else, and Compose fills in `$`."""
    text = str(value)
    if re.fullmatch(r"[a-z][a-z0-9_-]{3,}", text) and text not in ("true", "false", "null"):
        return text
    return json.dumps(text.replace("$", "$$"), ensure_ascii=False)
