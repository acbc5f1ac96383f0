"""Real live hosts around a role that does as it is told."""

import asyncio
import contextlib
import functools
import json
import random

from faulty_plant import Network, Socket, without_waiting
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.pacing import OnArrival, wall_time
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.messages.runtime import Turn
from fleetvpp.protocol.scenario.names import OUTSIDERS

PEERS = ("a", "b", "recorder", *OUTSIDERS)


class Heard(RoleState):
    words: list[str] = []
    turns: list[Turn] = []


class Toy(Role):
    """Its own mail is "DESTINATION WORD", which it sends on. It keeps the words that others send."""

    expires = None

    def __init__(self, name):
        super().__init__(name, Heard())
        self.on(FlexibleSessions, PEERS, self.hear)
        self.on(FlexibleSessions, [name], self.pass_on)
        self.on(GridLimits, PEERS, lambda m: self.state.words.extend(m.payload.limits))
        self.on(GridLimits, [name], lambda m: self.send("b", m.payload))
        self.on(Turn, PEERS, lambda m: self.state.turns.append(m.payload))

    def hear(self, message):
        self.state.words += message.payload.closed

    def pass_on(self, message):
        destination, word = message.payload.closed
        self.send(destination, FlexibleSessions(closed=[word]), expires=self.expires)


class Toys:
    def __init__(self, folder, seed=0, noise=0):
        self.folder, self.network = folder, Network(random.Random(seed), noise)
        self.hosts, self.tasks = {}, {}

    def start(self, name, role=Toy, transport=None, **settings):
        settings = HostSettings(
            "p", state_file=self.state_file(name), **{"peers": PEERS, "live": True} | settings
        )
        host = Host(lambda: role(name), settings, transport or Socket(self.network, name), OnArrival())
        self.hosts[name], self.tasks[name] = host, asyncio.create_task(host.run())
        return host

    def state_file(self, name):
        return self.folder / f"{name}.sqlite"

    async def kill(self, name):
        await asyncio.sleep(0)
        self.tasks[name].cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self.tasks.pop(name)

    def say(self, source, destination, *words):
        for word in words:
            self.hosts[source].post(FlexibleSessions(closed=[destination, word]))

    def heard(self, name):
        return self.hosts[name].agent.role.state.words

    def recorded(self, noun):
        turns = self.hosts["recorder"].agent.role.state.turns
        return [m for turn in turns for m in turn.written if m["header"]["noun"] == noun]

    async def wait(self, seconds):
        await asyncio.sleep(seconds)
        for task in self.tasks.values():
            if task.done():
                task.result()

    def listen_as(self, outsider):
        mail = []
        self.network.listeners[outsider] = lambda _, body: mail.append(decode(body))
        return mail

    def write_as(self, source, message_id, payload, noun="FlexibleSessions", **more):
        header = {"verb": "changed", "noun": noun, "revision": 1, "timestamp": wall_time().isoformat()}
        header |= {"source": source, "destination": "a", "message_id": message_id, **more}
        body = json.dumps({"header": header, "payload": payload}).encode()
        self.network.publish(f"fleetvpp/v1/p/{source}/a/{noun}", body)


def at_once(test):
    """Makes a test of a coroutine, whose waits take no time."""

    @functools.wraps(test)
    def run(**fixtures):
        without_waiting(test(**fixtures))

    return run
