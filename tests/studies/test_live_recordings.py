"""A live plant's recording: its segments, its replay, and restarts with another scenario or without state."""

import asyncio
import json
import re
import shutil
import tarfile
from datetime import timedelta

import pytest

from faulty_plant import Plant, live_setup, payloads, read_ledger, without_waiting
from fleetvpp.agents.recorder.recording import Recording, Tail
from fleetvpp.agents.recorder.segments import SegmentFiles
from fleetvpp.deploy.local.setup_share import share_of
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.runtime import SetAside
from fleetvpp.studies.replay.live import replay_live
from support import FIXTURES, at, fleetvpp

pytestmark = pytest.mark.slow

CAP = {"restriction_id": "ems", "start": at(1).isoformat(), "end": at(9).isoformat(), "limit_kw": 12}


def restrict(plant):
    header = {"verb": "execute", "noun": "Restrictions", "revision": 1, "timestamp": at(0).isoformat()}
    header |= {"source": "operator", "destination": "evpp", "message_id": "1"}
    body = json.dumps({"header": header, "payload": {"imposed": [CAP]}}).encode()
    plant.network.publish("fleetvpp/v1/small/operator/evpp/Restrictions", body)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """From midnight to half past one, with an operator's restriction, a kill and two rotations."""
    run = tmp_path_factory.mktemp("night") / "run"
    setup, followed = live_setup(run.with_name("s"), recording="segment_hours = 0.6"), []
    tail = Tail(run / "events.jsonl", [followed.append])

    async def play():
        async with Plant(setup, run, now=at(0)).started() as plant:
            for quarter in range(1, 7):
                await plant.live_until(at(quarter / 4))
                if quarter in (1, 2, 6):
                    tail.read_on()
                if quarter == 1:
                    restrict(plant)
                if quarter == 2:
                    await plant.kill("vans")
                    plant.start("vans")

    without_waiting(play())
    assert followed == list(Recording(run / "events.jsonl").entries())
    return run


@pytest.fixture
def run(night, tmp_path):
    return shutil.copytree(night, tmp_path / "run")


def segments(run):
    return [*sorted(run.glob("segments/*")), run / "events.jsonl"]


def replayed(path):
    result = replay_live(Recording(path))
    assert (result.difference, result.unchecked) == (None, {})
    return result.same


def test_each_segment_begins_with_snapshots_and_replays_by_itself(night, tmp_path):
    same = []
    for segment in segments(night):
        firsts = {}
        for line in map(json.loads, segment.read_text().splitlines()[1:]):
            firsts.setdefault(line.get("turn", {}).get("agent"), "snapshot" in line)
        assert all(
            firsts.get(agent, segment == segments(night)[0]) for agent in ("vans", "evpp", "grid", "retail")
        )
        same.append(replayed(shutil.copy(segment, tmp_path / "alone.jsonl")))
    assert len(same) == 3 and same[0] > 20
    printed = fleetvpp("replay", night, "--out", tmp_path / "again").stdout
    assert f"All {sum(same)} decisions are the same" in printed and "Not checked" not in printed
    assert (tmp_path / "again" / "meters.csv").exists()
    assert "displace" in fleetvpp("replay", segments(night)[0], "--out", night, expect=2).stderr


def test_a_changed_input_names_the_first_decision_that_differs(run):
    first = segments(run)[0]
    first.write_text(first.read_text().replace('"limit_kw":12}', '"limit_kw":11}', 1))
    printed = fleetvpp("replay", run, expect=1).stdout
    assert "by evpp at 2026-06-02 00:30:00" in printed and "differs" in printed


def test_a_difference_is_found_where_each_agent_had_only_its_share_of_the_scenario(tmp_path):
    """As under Compose."""
    setup, run = live_setup(tmp_path / "s"), tmp_path / "run"

    class Shared(Plant):
        def start(self, name):
            self.setup = share_of(setup, name)
            super().start(name)
            self.setup = setup

    async def play():
        async with Shared(setup, run, now=at(0)).started() as plant:
            await plant.live_until(at(0.25))
            restrict(plant)
            await plant.live_until(at(0.5))

    without_waiting(play())
    recording = run / "events.jsonl"
    assert replayed(recording) > 20
    recording.write_text(recording.read_text().replace('"limit_kw":12}', '"limit_kw":11}', 1))
    assert "by evpp" in fleetvpp("replay", run, expect=1).stdout


def test_inputs_may_stand_after_the_turn_that_consumed_them(run, tmp_path):
    header, *turns = re.split(rb'(?m)^(?=\{"turn")', segments(run)[0].read_bytes())
    turns.sort(key=lambda turn: json.loads(turn.splitlines()[0])["turn"]["agent"])
    (tmp_path / "sorted.jsonl").write_bytes(b"".join([header, *turns]))
    assert replayed(tmp_path / "sorted.jsonl") == replayed(segments(run)[0])


def test_a_recording_without_snapshots_replays_from_the_agents_first_state(run, tmp_path):
    """As the first release wrote it."""
    header, *lines = segments(run)[0].read_text().splitlines(keepends=True)
    bare = (
        f'{{"turn":{json.dumps(json.loads(x)["turn"])}}}\n' if x.startswith('{"turn"') else x for x in lines
    )
    (tmp_path / "bare.jsonl").write_text("".join([header, *bare]))
    assert replayed(tmp_path / "bare.jsonl") == replayed(segments(run)[0])


def test_a_recording_cut_anywhere_shows_no_false_difference(run, tmp_path):
    data, cut = segments(run)[0].read_bytes(), tmp_path / "cut.jsonl"
    for found in list(re.finditer(rb'"noun":"(DepotPlan|GridLimits|Records)"', data))[::4]:
        cut.write_bytes(data[: found.start()])
        assert replay_live(Recording(cut)).difference is None


def test_turns_after_a_gap_are_not_checked_and_that_is_said(run):
    header, *turns = re.split(rb'(?m)^(?=\{"turn")', segments(run)[0].read_bytes())
    del turns[[n for n, turn in enumerate(turns) if turn.startswith(b'{"turn":{"agent":"aggregator"')][1]]
    segments(run)[0].write_bytes(b"".join([header, *turns]))
    assert re.search(r"Not checked: \d+ turns of aggregator", fleetvpp("replay", run).stdout)


def carry_on(setup, run, hours=2):
    async def play():
        async with Plant(setup, run, now=at(1.5)).started() as plant:
            await plant.live_until(at(hours))
            return {name: plant.host(name) for name in plant.running}

    hosts = without_waiting(play())
    assert [host.health().fault for host in hosts.values() if host.health().fault] == []
    assert payloads(run, SetAside) == []
    return {name: host.agent.role.state for name, host in hosts.items()}


def test_a_changed_scenario_begins_a_segment_and_keeps_the_restriction(run, tmp_path):
    changes = [("[sbvpp.office]", "[sbvpp.shop]"), ("fleets.office", "fleets.shop"), ('"public"', '"other"')]
    live_setup(tmp_path / "s", *changes)
    vehicles = tmp_path / "s" / "vans" / "vehicles.csv"
    vehicles.write_text(vehicles.read_text().replace("van-2", "van-3"))
    plugs = vehicles.with_name("plugs.csv")
    plugs.write_text(plugs.read_text().replace("yard,yard", "gate,yard"))
    states = carry_on(load_setup(tmp_path / "s"), run)
    assert len(segments(run)) == 4 and "shop" in Recording(run / "events.jsonl").setup.scenario.sbvpp
    assert states["shop"].room.limits and max(limit.limit_kw for limit in states["shop"].room.limits) <= 12
    assert {trip.vehicle_id for trip in states["vans"].depot.log.trips} == {"van-1", "van-3"}
    assert replayed(run / "events.jsonl") > sum(map(replayed, segments(run)[:-1]))


@pytest.mark.parametrize("mishap", ["recorder.sqlite", "office.sqlite", "cut", "deleted"])
def test_a_lost_file_overwrites_nothing_and_stops_no_one(mishap, run, tmp_path):
    newest = run / "events.jsonl"
    if mishap == "cut":
        newest.write_bytes(newest.read_bytes()[: newest.read_bytes().index(b"\n") + 50])
    else:
        (newest if mishap == "deleted" else run / "state" / mishap).unlink()
    before = [path.read_bytes() for path in segments(run) if path.exists()]
    states = carry_on(live_setup(tmp_path / "s", recording="segment_hours = 0.6"), run, 1.75)
    assert all(path.read_bytes().startswith(data) for path, data in zip(segments(run), before, strict=False))
    assert states["office"].room.limits and read_ledger(run).restrictions
    assert max(e.time for e in Recording(newest).entries() if not isinstance(e, Message)) == at(1.75)
    assert replay_live(Recording(newest)).difference is None


def test_a_live_run_of_the_release_that_brought_segments_opens_whole_and_carries_on(tmp_path):
    """The fixture is `night` as it was then. It is never regenerated."""
    with tarfile.open(FIXTURES / "live-run-v1.tar.xz") as archive:
        archive.extractall(tmp_path / "run", filter="data")
    stored = list(Recording(tmp_path / "run" / "events.jsonl").entries())
    states = carry_on(live_setup(tmp_path / "s"), tmp_path / "run", 1.75)
    entries = list(Recording(tmp_path / "run" / "events.jsonl").entries())
    assert len(stored) == 182 < len(entries) and entries[: len(stored)] == stored
    assert states["evpp"].restrictions["ems"].limit_kw == 12


def test_old_segments_go_only_if_asked(run, tmp_path):
    carry_on(live_setup(tmp_path / "s", recording="keep_segments = 1"), run, 1.75)
    assert [path.name for path in segments(run)] == ["events-000003.jsonl", "events.jsonl"]
    assert replayed(run / "events.jsonl")


def test_a_recorder_that_dies_at_any_step_records_each_turn_once(tmp_path, monkeypatch):
    setup, make, steps = live_setup(tmp_path / "s", recording="segment_mb = 0.02"), SegmentFiles.make, []

    def dying(files, step):
        make(files, step)
        if step not in steps:
            steps.append(step)
            raise OSError("No space left on device")

    monkeypatch.setattr(SegmentFiles, "make", dying)

    async def play():
        async with Plant(setup, tmp_path / "run", now=at(0)).started() as plant:
            for _ in range(12):
                plant.now += timedelta(minutes=5)
                await asyncio.sleep(0.5)
                await plant.kill("recorder")
                plant.start("recorder")
            await plant.live_until(plant.now + timedelta(minutes=15))

    without_waiting(play())
    ids = [m.header.message_id for m in Recording(tmp_path / "run" / "events.jsonl").messages()]
    assert len(ids) == len(set(ids)) and len(segments(tmp_path / "run")) > 2
    assert replayed(tmp_path / "run" / "events.jsonl")
