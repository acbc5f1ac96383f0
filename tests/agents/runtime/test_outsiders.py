"""What a host does for those without one of their own, and for its own sockets."""

import asyncio
import json
from datetime import timedelta

import pytest

from faulty_plant import Socket
from fleetvpp.agents.runtime import courier
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from fleetvpp.protocol.scenario.names import OUTSIDERS
from fleetvpp.tables.errors import InputError
from toy_hosts import Toy, Toys, at_once


def answers(mail):
    return {m.header.correlation_id: m.reply for m in mail if m.header.correlation_id}


def words(mail):
    return [m.payload.closed[0] for m in mail if isinstance(m.payload, FlexibleSessions)]


@pytest.mark.parametrize("outsider", OUTSIDERS)
@at_once
async def test_an_unnumbered_message_is_answered_recorded_and_obeyed_once(outsider, tmp_path):
    toys = Toys(tmp_path)
    mail = toys.listen_as(outsider)
    toys.start("recorder")
    for _ in range(2):
        toys.start("a")
        await toys.wait(1)
        toys.write_as(outsider, "good", {"closed": ["once"], "unknown": float("nan")})
        toys.write_as(outsider, "bad", {"closed": 7})
        toys.write_as(outsider, "late", {"closed": ["late"]}, expires="2020-01-01T00:00:00Z")
        mail.clear()
        await toys.wait(1)
        assert toys.heard("a") == ["once"]
        assert {key: reply.result for key, reply in answers(mail).items()} == {
            "good": "OK",
            "bad": "FAILED",
            "late": "FAILED",
        }
        await toys.kill("a")
    assert [m["payload"] for m in toys.recorded("FlexibleSessions")] == [
        {"closed": ["once"], "unknown": None}
    ]


@at_once
async def test_a_failed_message_that_comes_twice_in_one_turn_fails_twice(tmp_path):
    toys = Toys(tmp_path)
    mail = toys.listen_as("operator")
    toys.start("a")
    await toys.wait(1)
    for _ in range(2):
        toys.write_as("operator", "late", {"closed": ["late"]}, expires="2020-01-01T00:00:00Z")
    await toys.wait(1)
    assert [m.reply.result for m in mail if m.header.correlation_id] == ["FAILED", "FAILED"]


@at_once
async def test_size_nesting_and_rate_are_refused_with_the_reason(tmp_path):
    toys = Toys(tmp_path)
    mail, host = toys.listen_as("operator"), toys.start("a")
    toys.start("recorder")
    await toys.wait(1)
    toys.write_as("operator", "large", {"closed": ["x"], "more": "x" * 2**20})
    toys.write_as("operator", "deep", {"closed": ["x"], "more": json.loads("[" * 31 + "]" * 31)})
    toys.write_as("operator", "fits", {"closed": ["[" * 99], "more": json.loads("[" * 30 + "]" * 30)})
    await toys.wait(1)
    assert "may send at most 1,048,576" in answers(mail)["large"].errors[0]
    assert "nested more than 32" in answers(mail)["deep"].errors[0]
    assert toys.heard("a") == ["[" * 99]

    for number in range(2500):
        toys.write_as("operator", f"m{number}", {"closed": ["flood"]})
    toys.write_as("console", "other", {"closed": ["other"]})
    await toys.wait(1)
    assert (toys.heard("a").count("flood"), toys.heard("a").count("other")) == (2000, 1)
    assert any("more than 200 messages a second" in "".join(r.errors) for r in answers(mail).values())
    assert host.health().set_aside == 502
    assert len(toys.recorded("SetAside")) == 102


@at_once
async def test_mail_to_an_outsider_is_repeated_until_acknowledged_or_stale(tmp_path, monkeypatch):
    now = wall_time()
    monkeypatch.setattr(courier, "wall_time", lambda: now)
    toys = Toys(tmp_path)
    mail, host = toys.listen_as("market"), toys.start("a")
    toys.start("recorder")
    toys.say("a", "market", "taken", "ignored")
    await toys.wait(1)
    host.agent.role.expires = now + timedelta(minutes=10)
    toys.say("a", "market", "urgent")
    toys.write_as("market", "k", {"sequence": 1}, "Acknowledgement")
    for minutes, repeated in ((5, ["ignored", "urgent"]), (11, ["ignored"]), (62, [])):
        await toys.wait(1)
        now = wall_time() + timedelta(minutes=minutes)
        mail.clear()
        await toys.wait(20)
        assert sorted(set(words(mail))) == repeated
        assert host.health().outbox_messages == len(repeated)
    assert host.health().dropped == 2
    await toys.kill("a")
    assert toys.start("a").health().outbox_messages == 0


class Guard(Toy):
    records_idle_turns = False


class NoBroker(Socket):
    refusals = 3

    async def run(self, deliver, connected):
        if self.refusals:
            self.refusals -= 1
            await asyncio.sleep(5)
            raise InputError("cannot use the MQTT broker")
        await super().run(deliver, connected)


@at_once
async def test_own_mail_is_served_without_a_broker_and_only_what_comes_of_it_is_recorded(tmp_path):
    toys, orders = Toys(tmp_path), []
    toys.start("recorder")
    toys.start("b")
    host = toys.start("a", Guard, NoBroker(toys.network, "a"))
    host.on_own_mail = orders.append
    for number in range(300):
        toys.say("a", "a", str(number))
        await toys.wait(0.04)
        assert orders[-1].closed == [str(number)]
    toys.say("a", "b", "reading")
    await toys.wait(1)
    assert (host.health().connected, host.health().turns, host.urls) == (False, 301, {})
    await toys.wait(10)
    assert host.health().connected and toys.heard("b") == ["reading"]
    turns = [turn for turn in toys.hosts["recorder"].agent.role.state.turns if turn.record.agent == "a"]
    assert [(len(turn.written), turn.snapshot, turn.record.consumed) for turn in turns] == [
        (0, None, []),
        (1, None, []),
    ]


@at_once
async def test_an_agent_without_sockets_gives_up_on_a_broker_that_never_answered(tmp_path):
    toys = Toys(tmp_path)
    toys.start("a", transport=NoBroker(toys.network, "a"))
    with pytest.raises(InputError, match="broker"):
        await toys.wait(6)
