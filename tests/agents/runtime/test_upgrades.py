"""State of version 1 is upgraded once, on both clocks, whenever a crash comes."""

import asyncio
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from functools import partial

import pytest

from fleetvpp.agents.runtime.clock import Clock
from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.pacing import InRounds, OnArrival, wall_time
from fleetvpp.agents.runtime.role import Outgoing, Role, RoleState
from fleetvpp.agents.runtime.snapshots import load_recorded_snapshot, snapshot_for_recording
from fleetvpp.agents.runtime.store import JournalEntry, Store
from fleetvpp.agents.runtime.transport import MemoryBus, MemoryTransport
from fleetvpp.deploy.local.changed_setup import close_journal
from fleetvpp.deploy.local.hosting import make_hosts, state_file
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from support import SMALL, at


class Words(RoleState):
    words: list[str] = []
    upgraded_at: list[datetime] = []


class Renamed(Role):
    """Version 1 kept its words under another key."""

    def __init__(self, name="a"):
        super().__init__(name, Words())
        self.on(FlexibleSessions, ["b"], lambda message: self.state.words.extend(message.payload.closed))

    def upgraded_state(self, stored):
        return {"words": stored["old_words"]}

    def after_upgrade(self):
        self.state.upgraded_at.append(self.now)
        self.wake_by(self.now)


def version_1_file(path, snapshot, journalled=(), **facts):
    with closing(Store(path, survive_power_loss=False)) as store:
        for key, value in {"snapshot": json.dumps(snapshot, default=str), "links": "{}", **facts}.items():
            store.set_fact(key, value)
        for word in journalled:
            letter = envelop("b", at(7), Outgoing("a", FlexibleSessions(closed=[word])), word, 1)
            store.append(JournalEntry(at(7), False, [letter]))
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 1")
    return path


def opened_state(path):
    with closing(Store(path, survive_power_loss=False)) as store:
        return DurableRole(Renamed, store).role.state


def version_of(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_snapshot_is_reshaped_and_its_journal_taken_again_once(tmp_path):
    path = version_1_file(tmp_path / "a.sqlite", {"old_words": ["stored"]}, ["journalled"])
    expected = Words(words=["stored", "journalled"], upgraded_at=[at(7)], wake_at=at(7))
    assert opened_state(path) == expected
    assert version_of(path) == 2
    assert opened_state(path) == expected


def test_a_new_file_is_not_upgraded(tmp_path):
    assert opened_state(tmp_path / "a.sqlite") == Words()
    assert version_of(tmp_path / "a.sqlite") == 2


@pytest.mark.parametrize("refused", [sqlite3.SQLITE_DELETE, sqlite3.SQLITE_PRAGMA, "COMMIT"])
def test_an_upgrade_that_is_cut_short_leaves_version_1_whole(tmp_path, refused):
    path = version_1_file(tmp_path / "a.sqlite", {"old_words": ["stored"]}, ["journalled"])
    with closing(Store(path, survive_power_loss=False)) as store:
        store._db.set_authorizer(lambda action, word, *_: int(refused in (action, word)))
        with pytest.raises(sqlite3.DatabaseError):
            DurableRole(Renamed, store)
    assert version_of(path) == 1
    state = opened_state(path)
    assert (state.words, state.upgraded_at) == (["stored", "journalled"], [at(7)])


def test_a_changed_plant_is_upgraded_under_the_setup_that_stored_it(tmp_path):
    earlier = load_setup(SMALL)
    path = version_1_file(tmp_path / "a.sqlite", {"old_words": ["x"]}, built_from=earlier.model_dump_json())
    plants = []

    def make_role(setup):
        plants.append(setup.plant)
        return Renamed()

    close_journal("a", earlier.model_copy(update={"plant": "changed"}), path, make_role)
    assert (plants, version_of(path)) == ([earlier.plant], 2)
    state = opened_state(path)
    assert (state.words, state.upgraded_at) == (["x"], [datetime(1970, 1, 1, tzinfo=UTC)])


def test_only_a_recorded_snapshot_of_version_1_is_reshaped():
    old, new = Renamed(), Renamed()
    load_recorded_snapshot(old, {"old_words": ["x"]})
    load_recorded_snapshot(new, json.loads(snapshot_for_recording(old)))
    assert new.state == old.state == Words(words=["x"])


def test_timers_that_an_upgrade_set_fire_in_order_before_simulated_time_moves(tmp_path):
    agents = ["c", "a", "b"]
    woken = []

    class Waking(Renamed):
        def wake(self):
            woken.append((self.name, self.now))

    def host(name, make_role, pacing):
        settings = HostSettings("p", [*agents, "clock"], tmp_path / f"{name}.sqlite", resend_s=0.05)
        return Host(make_role, settings, MemoryTransport(bus, name), pacing)

    async def run():
        hosts = [host(name, lambda name=name: Waking(name), InRounds()) for name in agents]
        hosts.append(host("clock", lambda: Clock(agents, at(0), at(24), 60), OnArrival()))
        await asyncio.gather(*(each.run() for each in hosts))

    bus = MemoryBus()
    for name in agents:
        version_1_file(tmp_path / f"{name}.sqlite", {"old_words": []})
    stopped = {"time": at(9), "introduced": True, "timers": {"a": at(12)}, "wake_at": at(0)}
    version_1_file(tmp_path / "clock.sqlite", stopped)
    asyncio.run(run())
    assert woken == [(name, at(9)) for name in agents]


def test_a_run_that_stood_for_long_still_waits_for_the_agent_whose_turn_it_was(tmp_path):
    stopped = {"time": at(9), "introduced": True, "awaited": ["vans"], "wake_at": at(0)}
    version_1_file(state_file(tmp_path, "clock"), stopped)
    hosts = make_hosts("simulator", load_setup(SMALL), tmp_path, partial(MemoryTransport, MemoryBus()))
    clock = hosts[-1].agent.role
    clock.turn(wall_time(), may_wake=True)
    assert (clock.state.awaited, clock.state.missing) == (["vans"], [])
    for host in hosts:
        host.stop()
        asyncio.run(host.run())
