"""Live hosts through lost state, full disks, silent peers and failing timers."""

import resource
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

from fleetvpp.agents.runtime import courier, links
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.tables.errors import InputError
from toy_hosts import PEERS, Toy, Toys, at_once


async def talking(folder, seed=0, noise=0):
    toys = Toys(folder, seed, noise)
    for name in ("a", "b", "recorder"):
        toys.start(name)
    toys.say("a", "b", "1", "2", "3")
    toys.say("b", "a", "1", "2", "3")
    await toys.wait(30)
    return toys


@pytest.mark.parametrize("seed", range(6))
@at_once
async def test_after_a_lost_state_file_mail_flows_both_ways_and_limits_are_said_again(seed, tmp_path):
    toys = await talking(tmp_path, seed, noise=0.1 * bool(seed))
    toys.hosts["a"].post(GridLimits(limits={"limit": []}))
    await toys.wait(30)
    await toys.kill("b")
    toys.state_file("b").unlink()
    toys.say("a", "b", "meanwhile")
    await toys.wait(1)
    toys.start("b")
    toys.say("b", "a", "4", "5")
    await toys.wait(60)
    assert toys.heard("a") == ["1", "2", "3", "4", "5"]
    assert (toys.heard("b")[0], set(toys.heard("b")[1:])) == ("meanwhile", {"limit"})
    assert [host.health().outbox_messages for host in toys.hosts.values()] == [0, 0, 0]
    await toys.kill("a")
    toys.start("a")
    toys.say("b", "a", "6")
    await toys.wait(60)
    assert toys.heard("a") == ["1", "2", "3", "4", "5", "6"]


@at_once
async def test_a_state_file_from_a_backup_gets_back_in_step(tmp_path):
    toys = await talking(tmp_path)
    await toys.kill("b")
    shutil.copy(toys.state_file("b"), tmp_path / "backup")
    for word in ("forgotten", "after"):
        toys.start("b")
        await toys.wait(1)
        toys.say("b", "a", word)
        toys.say("a", "b", word)
        await toys.wait(20)
        heard = toys.heard("b")
        await toys.kill("b")
        shutil.copy(tmp_path / "backup", toys.state_file("b"))
    assert (toys.heard("a")[3:], heard[3:]) == (["forgotten", "after"], ["after"])


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE facts SET value = '{' WHERE key = 'links'",
        "INSERT OR REPLACE INTO facts VALUES ('snapshot', '{')",
        "UPDATE journal SET mail = '['",
        "DROP TABLE outbox",
    ],
)
@at_once
async def test_a_damaged_state_file_is_refused_by_name(damage, tmp_path):
    toys = await talking(tmp_path)
    await toys.kill("b")
    with closing(sqlite3.connect(toys.state_file("b"), isolation_level=None)) as database:
        database.execute(damage)
    with pytest.raises(InputError, match=r"b\.sqlite: "):
        toys.start("b")


@at_once
async def test_the_queue_for_a_dead_agent_is_bounded_and_it_gets_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(courier, "MOST_QUEUED_BYTES", 10_000)
    toys = await talking(tmp_path)
    await toys.kill("b")
    for number in range(100):
        toys.say("a", "b", f"late {number}")
        await toys.wait(0.5)
    await toys.wait(1)
    health = toys.hosts["a"].health()
    assert 20 < health.outbox_messages == 100 - health.dropped < 40
    assert health.outbox_age_s == pytest.approx(51, abs=1) and health.heard_ago_s["b"] > 50
    toys.start("b")
    await toys.wait(10)
    assert toys.heard("b")[3:] == [f"late {number}" for number in range(health.dropped, 100)]


@at_once
async def test_an_agent_that_is_removed_and_comes_back_wedges_no_one(tmp_path):
    toys = await talking(tmp_path)
    await toys.kill("b")
    toys.say("a", "b", "queued")
    await toys.wait(1)
    await toys.kill("a")
    host = toys.start("a", peers=[peer for peer in PEERS if peer != "b"], setup_digest="without")
    toys.say("a", "b", "to nobody")
    await toys.wait(5)
    assert host.health().outbox_messages == 0
    await toys.kill("a")
    toys.start("a", setup_digest="with")
    toys.start("b")
    toys.say("a", "b", "welcome")
    await toys.wait(10)
    assert toys.heard("b") == ["1", "2", "3", "welcome"]


@at_once
async def test_on_a_full_disk_nothing_is_acknowledged_and_nothing_lost(tmp_path):
    toys = await talking(tmp_path)
    mail, limits = toys.listen_as("operator"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        toys.write_as("operator", "m", {"closed": ["kept"]})
        await toys.wait(20)
        fault, answers = toys.hosts["a"].health().fault, list(mail)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"cannot write to {tmp_path}" in fault and answers == []
    await toys.wait(2)
    assert toys.hosts["a"].health().fault is None and [m.reply.result for m in mail] == ["OK"]
    await toys.kill("a")
    toys.start("a")
    assert toys.heard("a") == ["1", "2", "3", "kept"]
    assert [m["header"]["source"] for m in toys.recorded("FlexibleSessions")].count("operator") == 1


@at_once
async def test_an_agent_that_is_stopped_on_a_full_disk_says_why(tmp_path):
    toys = await talking(tmp_path)
    toys.hosts["b"]._store._db.execute("PRAGMA query_only = ON")
    toys.say("a", "b", "kept")
    await toys.wait(5)
    toys.hosts["b"].stop()
    with pytest.raises(InputError, match="b: it cannot write"):
        await toys.tasks.pop("b")
    toys.start("b")
    await toys.wait(5)
    assert toys.heard("b") == ["1", "2", "3", "kept"]


@at_once
async def test_a_silent_parent_is_noted_once_and_so_is_its_return(tmp_path, caplog):
    toys = Toys(tmp_path)
    toys.start("a")
    toys.start("recorder")
    toys.start("b", parents=["a"])
    await toys.wait(120)
    await toys.kill("a")
    await toys.wait(20)
    assert toys.recorded("Silence") == []
    await toys.wait(25)
    assert "b hears nothing from a, and serves on under the last restriction" in caplog.text
    await toys.kill("b")
    host = toys.start("b", parents=["a"])
    await toys.wait(60)
    assert host.health().silent_parents == ["a"]
    toys.start("a")
    await toys.wait(6)
    assert [(m["payload"]["peer"], m["payload"]["ended"]) for m in toys.recorded("Silence")] == [
        ("a", False),
        ("a", True),
    ]
    assert host.health().silent_parents == []


class Broken(Toy):
    def __init__(self, name):
        super().__init__(name)
        self.state.wake_at = wall_time() - timedelta(hours=1)

    def wake(self):
        self.state.words.append("half done")
        raise KeyError("van-7")


@at_once
async def test_a_live_agent_whose_timer_fails_says_so_and_still_takes_mail(tmp_path):
    toys = Toys(tmp_path)
    host = toys.start("b", Broken)
    toys.start("a")
    toys.say("a", "b", "heard")
    await toys.wait(5)
    assert toys.heard("b") == ["heard"]
    assert host.health().fault == "its timed work fails: KeyError: 'van-7'" and host.health().turns < 5


@at_once
async def test_a_stopped_agent_hands_its_last_turn_over_in_parts_if_it_is_large(tmp_path, monkeypatch):
    monkeypatch.setattr(links, "TURN_PART_BYTES", 700)
    toys = await talking(tmp_path)
    toys.say("a", "b", *"uvwxyz")
    await toys.wait(0.001)
    toys.hosts["a"].stop()
    await toys.tasks["a"]
    assert toys.hosts["a"]._courier.has_mail_for("recorder") is False
    turns = [t for t in toys.hosts["recorder"].agent.role.state.turns if t.record.agent == "a"][-3:]
    assert [turn.continued for turn in turns] == [False, True, True]
    assert [m["payload"]["closed"][0] for turn in turns for m in turn.written] == list("uvwxyz")
