"""Builds each agent's role from a setup, and the hosts that run it."""

import asyncio
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, cast

from fleetvpp.agents.recorder.recording import RECORDING_FILE
from fleetvpp.agents.recorder.segments import setup_digest
from fleetvpp.agents.runtime.clock import Clock
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.pacing import InRounds, OnArrival, wall_time
from fleetvpp.agents.runtime.parents import parents_of
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.deploy.local.changed_setup import close_journal
from fleetvpp.protocol.scenario.names import CLOCK, RECORDER, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError

STATE_FOLDER = "state"
# On the wall clock, the time that the last turns get to reach the recorder.
WIND_DOWN = timedelta(seconds=2)


def state_file(run: Path, participant: str) -> Path:
    return run / STATE_FOLDER / f"{participant}.sqlite"


def make_role(name: str, setup: Setup, run: Path) -> Role[Any]:
    """Each role is imported here, so that a process loads only the libraries that its own needs."""
    scenario = setup.scenario
    match scenario.roles.get(name):
        case "simulator":
            from fleetvpp.simulator.role import Simulator

            return Simulator(setup)
        case "recorder":
            from fleetvpp.agents.recorder.role import Recorder

            return Recorder(setup, run / RECORDING_FILE)
        case "gateway":
            from fleetvpp.gateways.role import Gateway

            return Gateway(name, scenario)
        case "feed":
            from fleetvpp.gateways.feeds.role import Feed

            return Feed(name, scenario)
        case "aggregator":
            from fleetvpp.agents.aggregator.role import Aggregator

            return Aggregator(scenario)
        case "evpp":
            from fleetvpp.agents.grid.evpp import Evpp

            return Evpp(scenario)
        case "dvpp":
            from fleetvpp.agents.grid.dvpp.role import Dvpp

            return Dvpp(name, scenario)
        case "rvpp":
            from fleetvpp.agents.grid.rvpp import Rvpp

            return Rvpp(name, scenario)
        case "community":
            from fleetvpp.agents.community.operator import CommunityOperator

            return CommunityOperator(setup)
        case "member":
            from fleetvpp.simulator.community import SimulatedMember

            return SimulatedMember(name, setup)
        case _:
            from fleetvpp.agents.site.role import Site

            return Site(name, setup)


def make_hosts(name: str, setup: Setup, run: Path, connect: Callable[[str], Transport]) -> list[Host]:
    """An agent's host; on simulated time the simulator also hosts the clock."""
    scenario = setup.scenario
    if name not in scenario.roles:
        raise InputError(f"the scenario has no agent named {name!r}; it has {', '.join(scenario.roles)}")
    live = scenario.clock == "wall"

    def settings(participant: str) -> HostSettings:
        # On simulated time outsiders are heard only where they cannot upset the order of the rounds.
        outsiders = scenario.outsiders if live or participant in (SIMULATOR, CLOCK) else ()
        peers = [*scenario.roles, *outsiders, *([] if live else [CLOCK])]
        return HostSettings(
            setup.plant,
            peers,
            state_file(run, participant),
            live,
            parents=parents_of(participant, scenario),
            setup_digest=setup_digest(setup, participant),
            outsiders=scenario.outsiders,
        )

    if live:
        close_journal(name, setup, state_file(run, name), lambda earlier: make_role(name, earlier, run))
    if name in scenario.gateway:
        from fleetvpp.gateways.host import GatewayHost

        return [GatewayHost(name, scenario, settings(name), connect(name), run)]
    if name in scenario.feed:
        from fleetvpp.gateways.feeds.host import FeedHost

        return [FeedHost(name, scenario, settings(name), connect(name))]
    role = partial(make_role, name, setup, run)
    hosts = [Host(role, settings(name), connect(name), OnArrival() if live else InRounds())]
    if name == SIMULATOR and not live and setup.ends_at:
        agents, patience_s = list(scenario.roles), scenario.simulator.patience_s
        clock = partial(Clock, agents, scenario.begins_at, setup.ends_at, patience_s)
        hosts.append(Host(clock, settings(CLOCK), connect(CLOCK), OnArrival()))
        cast(Clock, hosts[-1].agent.role).renew_patience(wall_time())
    return hosts


async def serve(hosts: list[Host], setup: Setup, stop: asyncio.Event, on_ready: Callable[[], None]) -> None:
    """Runs the hosts until the scenario ends or `stop` is set."""
    scenario = setup.scenario

    async def announce() -> None:
        for host in hosts:
            await host.connected.wait()
        on_ready()

    async def stop_when_told() -> None:
        await stop.wait()
        for host in hosts:
            host.stop()

    async def stop_at_the_end(host: Host) -> None:
        if scenario.clock == "wall" and scenario.ends_at:
            end = scenario.ends_at + scenario.live_margin + WIND_DOWN * (2 if host.name == RECORDER else 1)
            await asyncio.sleep((end - wall_time()).total_seconds())
            host.stop()

    helpers = [
        asyncio.create_task(job) for job in (announce(), stop_when_told(), *map(stop_at_the_end, hosts))
    ]
    running = [asyncio.create_task(host.run()) for host in hosts]
    try:
        await asyncio.wait(running, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        for host in hosts:
            host.stop()
        for helper in helpers:
            helper.cancel()
        await asyncio.wait(running)
    for error in [task.exception() for task in running]:
        if error:
            raise error
