"""One agent as a process of its own, as the supervisor or a container runs it."""

import asyncio
import contextlib
import json
import logging
import math
import os
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fleetvpp.agents.runtime.host import Host
from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
from fleetvpp.deploy.local.hosting import make_hosts, serve
from fleetvpp.deploy.local.stopping import StopRequest, stop_request
from fleetvpp.deploy.monitoring.server import monitored
from fleetvpp.protocol.scenario.names import RECORDER
from fleetvpp.protocol.setup import Setup

log = logging.getLogger(__name__)
log.setLevel(logging.INFO)

SUPERVISED_VARIABLE = "FLEETVPP_SUPERVISED"
RESTARTED = "again"  # Its value once the broker has worked, so that an outage is waited out.
ORPHAN_GRACE_S = 2.0
# Begins the line that tells the supervisor that an agent is connected. Its URLs follow, as JSON.
READY_MARK = "ready "
# Tells the supervisor that a signal ended the agent, and not the scenario.
STOPPED_EXIT = 143


def is_supervised() -> bool:
    return SUPERVISED_VARIABLE in os.environ


def urls_of(hosts: Iterable[Host]) -> dict[str, str]:
    return {kind: url for host in hosts for kind, url in host.urls.items()}


def run_agent(
    name: str, setup: Setup, broker: BrokerAddress, run: Path, first_contact_s: float = 5.0
) -> dict[str, Any] | None:
    """A recorder on its own also writes the results, and returns their summary."""
    supervised = is_supervised()
    if os.environ.get(SUPERVISED_VARIABLE) == RESTARTED:
        first_contact_s = math.inf
    results = None
    if name == RECORDER and not supervised:
        from fleetvpp.deploy.local.run_results import RunResults

        results = RunResults(setup, run)
        results.pids[RECORDER] = os.getpid()

    async def main(request: StopRequest) -> None:
        hosts = make_hosts(
            name,
            setup,
            run,
            lambda participant: MqttTransport(
                broker, setup.plant, participant, first_contact_s, setup.scenario.outsiders
            ),
        )

        def on_ready() -> None:
            if supervised:
                print(READY_MARK + json.dumps(urls_of(hosts)), flush=True)
            else:
                serves = "".join(f", and serves {kind} at {url}" for kind, url in urls_of(hosts).items())
                log.info("%s is connected to %s%s", name, broker, serves)

        async with monitored(hosts, setup.plant), results.followed() if results else contextlib.nullcontext():
            await serve(hosts, setup, request.event(), on_ready)

    with stop_request() as request:
        if supervised:
            threading.Thread(target=_leave_with_the_supervisor, args=[request], daemon=True).start()
        asyncio.run(main(request))
        if supervised:
            # Everything is stored, and unloading the numeric libraries takes most of a second.
            os._exit(STOPPED_EXIT if request.is_made else 0)
        return results.finish() if results else None


def _leave_with_the_supervisor(request: StopRequest) -> None:
    """Its pipe closes however it dies, so no agent is ever left behind."""
    while os.read(0, 1):
        pass
    request.make()
    time.sleep(ORPHAN_GRACE_S)
    os._exit(1)
