"""Runs a setup from start to results, as separate processes or in this one."""

import asyncio
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fleetvpp.agents.recorder.recording import Entry
from fleetvpp.agents.runtime.host import Host
from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
from fleetvpp.agents.runtime.transport import MemoryBus, MemoryTransport, Transport
from fleetvpp.console.service import Console
from fleetvpp.deploy.local import run_folder
from fleetvpp.deploy.local.agent_process import urls_of
from fleetvpp.deploy.local.broker import embedded_broker
from fleetvpp.deploy.local.hosting import make_hosts, serve
from fleetvpp.deploy.local.run_results import RunResults
from fleetvpp.deploy.local.stopping import StopRequest, stages, stop_request
from fleetvpp.deploy.local.supervisor import Supervisor
from fleetvpp.deploy.monitoring.server import monitored
from fleetvpp.protocol.scenario.names import CONSOLE
from fleetvpp.protocol.setup import Setup


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any] | None  # None if it was stopped before anything was recorded.
    interrupted: bool


def launch(
    setup: Setup,
    run: Path,
    broker_url: str | None = None,
    in_process: bool = False,
    watch: Callable[[Entry], None] = lambda _: None,
    console: Console | None = None,
) -> Outcome:
    """`watch` is shown each entry of the recording as it is written."""
    if broker_url:
        asyncio.run(BrokerAddress.parse(broker_url).check())
    with stop_request() as request, run_folder.locked(run), ExitStack() as stack:
        setup = run_folder.prepare(run, setup)
        if not broker_url and not in_process:
            broker_url = stack.enter_context(embedded_broker())
        results = RunResults(setup, run, watch)
        interrupted = asyncio.run(_run(setup, run, broker_url, in_process, results, request, console))
        return Outcome(results.finish(), interrupted)


async def _run(
    setup: Setup,
    run: Path,
    broker_url: str | None,
    in_process: bool,
    results: RunResults,
    request: StopRequest,
    console: Console | None,
) -> bool:
    agents, broker = list(setup.scenario.roles), BrokerAddress.parse(broker_url) if broker_url else None
    stop, bus = request.event(), MemoryBus()
    urls: dict[str, dict[str, str]] = {}

    def on_ready(pids: dict[str, int]) -> None:
        results.pids = dict(pids)
        served = urls | ({CONSOLE: {"console": console.url}} if console else {})
        run_folder.write_endpoints(run, setup, str(broker) if broker else None, pids, served)

    def connect(name: str) -> Transport:
        if broker is None:
            return MemoryTransport(bus, name)
        return MqttTransport(broker, setup.plant, name, outsiders=setup.scenario.outsiders)

    async with results.followed(), console.attending(setup, run, connect) if console else nullcontext():
        if broker_url and not in_process:
            supervisor = Supervisor(agents, run, broker_url, on_ready, setup.scenario.gateway)
            urls = supervisor.urls
            await supervisor.supervise(stop)
        else:
            hosts = {name: make_hosts(name, setup, run, connect) for name in agents}

            def on_connected() -> None:
                urls.update({name: urls_of(own) for name, own in hosts.items()})
                on_ready(dict.fromkeys(agents, os.getpid()))

            async with monitored([host for own in hosts.values() for host in own], setup.plant):
                await _serve_in_stages(hosts, setup, stop, on_connected)
    return stop.is_set()


async def _serve_in_stages(
    hosts: Mapping[str, list[Host]], setup: Setup, stop: asyncio.Event, on_ready: Callable[[], None]
) -> None:
    """As `serve`, but each stage is stopped only when the one before it has ended."""
    groups = [[h for name in stage for h in hosts[name]] for stage in stages(hosts, setup.scenario.gateway)]
    stops, unready = [asyncio.Event() for _ in groups], len(groups)

    def on_stage_ready() -> None:
        nonlocal unready
        unready -= 1
        if not unready:
            on_ready()

    serving = [
        asyncio.create_task(serve(group, setup, own_stop, on_stage_ready))
        for group, own_stop in zip(groups, stops, strict=True)
    ]
    told = asyncio.create_task(stop.wait())
    ended = asyncio.create_task(asyncio.wait(serving, return_when=asyncio.FIRST_EXCEPTION))
    try:
        await asyncio.wait([told, ended], return_when=asyncio.FIRST_COMPLETED)
    finally:
        told.cancel()
        for own_stop, task in zip(stops, serving, strict=True):
            own_stop.set()
            await asyncio.wait([task])
    await asyncio.gather(ended, *serving)
