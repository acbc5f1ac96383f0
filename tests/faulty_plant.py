"""A whole plant in one process, on a network that misbehaves, with agents that can be made to fail.

On simulated time the rounds wait for whatever is missing. On the wall clock the time is ours to move: it
jumps to the next timer when the agents that can be reached have nothing left to do.
"""

import asyncio
import contextlib
import json
import random
import selectors
import sqlite3
import time
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import pairwise
from unittest.mock import patch

from fleetvpp.agents.recorder import opening
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.recorder.summary import peak_kw
from fleetvpp.agents.runtime import host as host_module
from fleetvpp.agents.runtime.pacing import OnArrival
from fleetvpp.agents.runtime.transport import MemoryBus
from fleetvpp.deploy.local import hosting
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.market import Settlement
from fleetvpp.protocol.messages.runtime import SetAside
from fleetvpp.protocol.topics import address_of
from support import copy_small

LATENCY_S = 0.002
FAULTS = ("kill", "partition", "broker", "disk")


class _Impatient(selectors.DefaultSelector):
    seconds = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "nothing will ever happen"
        self.seconds += timeout
        return []


async def _inline(function, *arguments):
    return function(*arguments)


def without_waiting(coroutine):
    """Runs it with timeouts that pass at once, so the real ones can be used and a seed gives one course."""
    selector = _Impatient()
    with (
        patch.object(time, "monotonic", lambda: selector.seconds),
        patch.object(asyncio, "to_thread", _inline),
        asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner,
    ):
        return runner.run(coroutine)


class Network(MemoryBus):
    def __init__(self, chance, noise):
        super().__init__()
        self.chance, self.noise = chance, noise
        self.cut_off, self.on_connected, self.published = Counter(), {}, 0

    def reaches(self, name):
        return not (self.cut_off[name] or self.cut_off["broker"])

    def publish(self, topic, body):
        """With the chance `noise` each, a message is lost, repeated or overtaken."""
        source, destination, noun = address_of(topic)
        self.published += noun != "Acknowledgement"
        if not (self.reaches(source) and self.reaches(destination)):
            return
        luck, loop = self.chance.random(), asyncio.get_running_loop()
        if luck >= 2 * self.noise:
            loop.call_later(LATENCY_S, super().publish, topic, body)
        if self.noise <= luck < 3 * self.noise:
            loop.call_later(self.chance.random() * 3, super().publish, topic, body)

    def mend(self, name):
        self.cut_off[name] -= 1
        for participant, connected in self.on_connected.items():
            if name in ("broker", participant):
                connected()


@dataclass
class Socket:
    network: Network
    name: str

    async def run(self, deliver, connected):
        self.network.listeners[self.name], self.network.on_connected[self.name] = deliver, connected
        try:
            connected()
            await asyncio.Future()
        finally:
            del self.network.listeners[self.name], self.network.on_connected[self.name]

    def publish(self, topic, body):
        self.network.publish(topic, body)


def _timer(host):
    wake_at = host.agent.role.state.wake_at
    return wake_at and max(wake_at, host.agent.timer_rests_until or wake_at)


class Plant:
    def __init__(self, setup, run, seed=0, noise=0.0, now=None):
        self.setup, self.run, self.chance = setup, run, random.Random(seed)
        self.network = Network(self.chance, noise)
        self.now = now or setup.scenario.begins_at
        self.running, self.stalled = {}, set()  # Each agent's hosts and their tasks.

    @contextlib.asynccontextmanager
    async def started(self):
        with contextlib.ExitStack() as stack:
            if self.setup.scenario.clock == "wall":
                stack.enter_context(patch.object(hosting, "OnArrival", lambda: OnArrival(lambda: self.now)))
                stack.enter_context(patch.object(host_module, "wall_time", lambda: self.now))
            self.run.mkdir(exist_ok=True)
            try:
                for name in self.setup.scenario.roles:
                    self.start(name)
                yield self
            finally:
                for name in list(self.running):
                    await self.kill(name)

    def start(self, name):
        hosts = hosting.make_hosts(name, self.setup, self.run, partial(Socket, self.network))
        self.running[name] = [(host, asyncio.create_task(host.run())) for host in hosts]

    def host(self, name):
        return self.running[name][0][0]

    async def kill(self, name):
        """No snapshot and no last acknowledgement, as with kill -9."""
        await asyncio.sleep(0)
        for _, task in self.running.pop(name):
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    def cut_last_write(self):
        """As if the recorder had died in the middle of it."""
        with contextlib.closing(sqlite3.connect(self.run / "state" / "recorder.sqlite")) as database:
            row = database.execute("SELECT value FROM facts WHERE key = 'snapshot'").fetchone()
        state = json.loads(row[0]) if row else {"steps": []}
        if [(s["kind"], s["segment"]) for s in state["steps"]] == [("write", state.get("segment"))]:
            (step,) = state["steps"]
            with (self.run / "events.jsonl").open("r+b") as file:
                file.truncate(step["offset"] + self.chance.randrange(len(step["text"])))

    @contextlib.asynccontextmanager
    async def fault(self, kind, name):
        if kind == "kill":
            await self.kill(name)
            if name == "recorder":
                self.cut_last_write()
            yield
            self.start(name)
        elif kind == "disk":
            self._forbid_writing(name, "ON")
            self.stalled.add(name)
            yield
            self.stalled.remove(name)
            self._forbid_writing(name, "OFF")
        else:
            name = "broker" if kind == "broker" else name
            self.network.cut_off[name] += 1
            yield
            self.network.mend(name)

    def _forbid_writing(self, name, setting):
        with contextlib.suppress(sqlite3.ProgrammingError):  # It has finished.
            self.host(name)._store._db.execute(f"PRAGMA query_only = {setting}")

    async def until(self, condition, seconds=300):
        async with asyncio.timeout(seconds):
            while not condition():
                for _, task in (pair for hosts in self.running.values() for pair in hosts):
                    if task.done():
                        task.result()
                await asyncio.sleep(0.05)

    def _is_settled(self):
        hosts = {name: self.host(name) for name in self.running if name not in self.stalled}
        reached = {name: host for name, host in hosts.items() if self.network.reaches(name)}
        has_work = any(h.health().fault or (_timer(h) and _timer(h) <= self.now) for h in hosts.values())
        return not has_work and not any(h._courier.has_mail_for(p) for h in reached.values() for p in reached)

    async def live_until(self, end):
        while True:
            for name in self.running:
                self.host(name)._hurry()
            await asyncio.sleep(0)
            await self.until(self._is_settled)
            if self.now >= end:
                return
            timers = (_timer(self.host(name)) for name in self.running)
            self.now = min([end, *(timer for timer in timers if timer and timer > self.now)])


def live_setup(folder, *changes, recording="segment_hours = 5"):
    live = [('"simulated"', '"wall"'), ("[market]", f"[recording]\n{recording}\n[market]")]
    return load_setup(copy_small(folder, *live, *changes))


def read_ledger(run):
    return opening.read_ledger(Recording(run / "events.jsonl"))


def payloads(run, noun):
    return [m.payload for m in Recording(run / "events.jsonl").messages() if isinstance(m.payload, noun)]


def meters_and_settlements(run):
    write_results(run, read_ledger(run))
    return (run / "meters.csv").read_bytes(), payloads(run, Settlement)


async def run_while_time_waits(setup, run, seed=None):
    """Without a seed nothing fails. Returns the faults."""
    faults = []
    async with Plant(setup, run, seed, noise=0 if seed is None else 0.005).started() as plant:
        chance, names = random.Random(seed), list(setup.scenario.roles)

        def is_over():
            return all(host.agent.links.finished for hosts in plant.running.values() for host, _ in hosts)

        for after in sorted(chance.sample(range(1500), 0 if seed is None else 8)):
            await plant.until(lambda after=after: plant.network.published >= after or is_over())
            if not is_over():
                faults.append((chance.choice(FAULTS), chance.choice(names)))
                async with plant.fault(*faults[-1]):
                    await asyncio.sleep(chance.random() * 10)
        await plant.until(is_over)
    return faults


async def run_while_time_runs_on(setup, run, seed):
    """Three outages of up to three hours. Returns them, and what the aggregator has counted."""
    chance, scenario, outages = random.Random(seed), setup.scenario, []
    async with Plant(setup, run, seed, noise=0.01).started() as plant:
        for third in range(3):
            start = scenario.starts_at + timedelta(minutes=third * 420 + 120 + chance.randrange(240))
            end = start + timedelta(minutes=chance.randrange(20, 180))
            # The simulator is the world, and the world does not stop.
            kind, name = chance.choice(FAULTS), chance.choice([n for n in scenario.roles if n != "simulator"])
            outages.append((kind, name, start, end))
            await plant.live_until(start)
            async with plant.fault(kind, name):
                await plant.live_until(end)
        await plant.live_until(scenario.ends_at + scenario.live_margin)
        return outages, sum(plant.host("aggregator").agent.role.state.trading.position.metered_kwh.values())


def broken_promises(run, counted_kwh):
    """What must hold through any outage, judged from the recording alone."""
    ledger, broken = read_ledger(run), []
    scenario = ledger.scenario
    for company, config in scenario.sbvpp.items():
        if (kw := peak_kw(ledger.readings[company])) > config.limit_kw + 1e-6:
            broken.append(f"{company} drew {kw} kW")
    for owner, readings in ledger.readings.items():
        for one, other in pairwise(sorted(readings, key=lambda r: (r.charger_id, r.start))):
            if one.charger_id == other.charger_id and one.end > other.start:
                broken.append(f"{owner}'s {one.charger_id} was metered twice at {other.start}")
    metered_kwh = sum(energy_of(ledger.readings[company]) for company in scenario.market_companies)
    if abs(metered_kwh - counted_kwh) > 1e-6:
        broken.append(f"the aggregator counted {counted_kwh} kWh of {metered_kwh}")
    entries = list(Recording(run / "events.jsonl").entries())
    expires = {m.header.message_id: m.header.expires for m in entries if isinstance(m, Message)}
    handled = Counter()
    for turn in (entry for entry in entries if not isinstance(entry, Message)):
        handled.update(turn.consumed)
        broken += [
            f"{key} was obeyed late" for key in turn.consumed if expires[key] and expires[key] <= turn.time
        ]
    broken += [f"{key} was handled twice" for key, count in handled.items() if count > 1]
    return broken


def over_restriction_kw(run):
    """The most by which the plant exceeded a restriction."""
    ledger = read_ledger(run)
    readings = [reading for readings in ledger.readings.values() for reading in readings]
    return max(peak_kw(clip(readings, r.start, r.end)) - r.limit_kw for r in ledger.restrictions.values())


def hides_the_restriction(outages, setup):
    """Whether its way down was cut from its announcement until it began, so that no site could know of it."""
    (cap,) = setup.scenario.simulator.restrictions
    return any(
        start <= cap.announced
        and end > cap.start
        and (kind == "broker" or name in ("evpp", "grid", *setup.scenario.sbvpp))
        for kind, name, start, end in outages
    )


def expired(run):
    return sum("expired" in note.reason for note in payloads(run, SetAside))
