"""Recordings of release 0.2.0 open, report and replay, however differently this release decides."""

import json
from importlib.metadata import version

import pytest

from faulty_plant import Plant, live_setup, without_waiting
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.cli.main import make_app
from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.planning import Record, Records
from fleetvpp.protocol.messages.runtime import Acknowledgement, Silence
from fleetvpp.studies.replay.comparison import Comparison
from fleetvpp.studies.replay.live import replay_live
from support import at, fleetvpp, unpacked

OURS = version("fleetvpp")
BLAMED = f"by release 0.2.0, and this is {OURS}."
SLOW = pytest.mark.slow


def message(payload, to="b", lacking=None):
    body = json.loads(envelop("a", at(0), Outgoing(to, payload), "id", 1))
    body["payload"].pop(lacking, None)
    return decode(json.dumps(body))


def sent(lacking=None, **fields):
    return message(Acknowledgement(**{"sequence": 1} | fields), lacking=lacking)


def note(*ids, **actual):
    return message(Records(records=[Record(entity="e", id=own, actual=actual) for own in ids]), to=None)


def compared(release, recorded, replayed):
    comparison = Comparison(release)
    comparison.take(recorded, replayed)
    return comparison


OTHER_NOTE = message(Silence(peer="b", since=at(0)), to=None)


@pytest.mark.parametrize(
    ("recorded", "replayed", "added"),
    [
        ([sent(lacking="resend")], [sent(resend=True)], "Acknowledgement.resend"),
        ([sent()], [sent(epoch=5)], "Acknowledgement.epoch"),
        ([sent()], [OTHER_NOTE, sent(), OTHER_NOTE], "Silence notes"),
        ([note("x")], [note("w", "y"), note("x")], "Records notes"),
        ([note("x", kwh=1)], [note("w", "x", kwh=1, cost=2)], "Records notes"),
    ],
)
def test_an_addition_is_a_difference_only_within_one_release(recorded, replayed, added):
    across = compared("0.2.0", recorded, replayed)
    assert (across.same, across.difference, across.additions.names) == (1, None, {added})
    assert compared(OURS, recorded, replayed).difference


@pytest.mark.parametrize(
    ("recorded", "replayed", "what"),
    [
        ([sent()], [sent(epoch=5, sequence=2)], "Acknowledgement.sequence was 1, and is now 2"),
        ([sent(epoch=5), sent()], [sent(epoch=5)] * 2, "Acknowledgement.epoch was absent, and is now 5"),
        ([sent()], [sent(), sent()], "Acknowledgement is new in the replay"),
        ([note("x", kwh=1), sent()], [note("x", kwh=2), sent()], "Records.records[1].actual.kwh was 1"),
        ([note("x"), sent()], [sent()], "Records is in the recording, but not"),
    ],
)
def test_a_changed_decision_is_a_difference_across_releases_too(recorded, replayed, what):
    assert compared("0.2.0", recorded, replayed).difference.what.startswith(what)


def falsify_first_decision(recording):
    """Adds a decision that no release takes, so that there is a difference whatever the agents decide."""
    lines = recording.read_text().splitlines(keepends=True)
    first = next(n for n, line in enumerate(lines) if line.startswith('{"turn":{"agent":"evpp"'))
    time = Recording(recording).setup.scenario.first_bid_at
    invented = envelop("evpp", time, Outgoing("grid", Acknowledgement(sequence=1)), "invented", 1)
    lines.insert(first + 1, invented.decode() + "\n")
    recording.write_text("".join(lines))


def replay_output(run, out, capsys):
    """The command's exit code is 1 if the releases decide differently, and 0 if not."""
    code = make_app(["replay"])(
        ["replay", str(run), "--out", str(out), "--headless", "--in-process"], standalone_mode=False
    )
    return code or 0, capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    ["real-depot", *(pytest.param(n, marks=SLOW) for n in ("live-site", "community", "demo", "markets"))],
)
def test_a_recording_of_the_release_reports_and_replays(name, tmp_path, capsys):
    run = unpacked(f"{name}-0.2.0", tmp_path) / "run"
    stored = (run / "events.jsonl").read_bytes()
    assert len(list(Recording(run / "events.jsonl").entries())) == stored.count(b"\n") - 1
    fleetvpp("report", run)
    assert Recording(run / "events.jsonl").setup.scenario.name in (run / "report.html").read_text()
    code, text = replay_output(run, tmp_path / "again", capsys)
    assert (code, BLAMED in text) == ((1, True) if "differs" in text else (0, False))
    assert "decisions are the same" in text
    assert "cannot be read" not in text and "now fails" not in text and "Not checked" not in text
    assert (run / "events.jsonl").read_bytes() == stored


@SLOW
def test_a_simulated_run_that_the_release_began_names_it_after_we_carried_it_on(tmp_path, capsys):
    run = unpacked("killed-0.2.0", tmp_path) / "run"
    assert launch(load_setup(tmp_path / "scenario"), run, in_process=True).summary["complete"]
    falsify_first_decision(run / "events.jsonl")
    code, text = replay_output(run, tmp_path / "again", capsys)
    assert code == 1 and f"This run was begun {BLAMED}" in text


@SLOW
def test_an_upgraded_live_plant_gets_a_verdict_for_each_release(tmp_path):
    run = unpacked("live-run-v1", tmp_path / "run")
    falsify_first_decision(run / "segments" / "events-000001.jsonl")

    async def carry_on():
        async with Plant(live_setup(tmp_path / "s"), run, now=at(1.5)).started() as plant:
            await plant.live_until(at(1.75))

    without_waiting(carry_on())
    earlier, ours = replay_live(Recording(run / "events.jsonl")).comparisons.values()
    assert earlier.is_of_another_release and earlier.difference
    assert (ours.release, ours.difference) == (OURS, None) and ours.same > 0

    falsify_first_decision(run / "events.jsonl")
    before, after = fleetvpp("replay", run, expect=1).stdout.split(f"The turns that release {OURS} took:")
    assert "differs" in before and "no sign of a fault" in before
    assert "differs" in after and "release" not in after
