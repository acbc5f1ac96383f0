"""What a release stored must open in every later one. The fixtures are never regenerated; add new ones."""

import sqlite3
from contextlib import closing

import pytest

from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.runtime.store import Store
from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import MeterReadings, energy_of
from fleetvpp.tables.errors import InputError
from support import SMALL, fleetvpp, unpacked


@pytest.fixture
def stopped_run(tmp_path):
    """The small scenario, stopped in the morning: its setup, its recording and each agent's state."""
    return unpacked("run-v1", tmp_path / "run")


def test_a_version_1_recording_opens_whole(stopped_run):
    recording = Recording(stopped_run / "events.jsonl")
    assert len(list(recording.entries())) == 545
    readings = [
        r for m in recording.messages() if isinstance(m.payload, MeterReadings) for r in m.payload.readings
    ]
    assert energy_of(readings) == pytest.approx(139.812, abs=0.001)
    assert recording.setup.depots == load_setup(SMALL).depots


def test_version_1_state_carries_on_to_the_end_of_the_day(stopped_run):
    before = (stopped_run / "events.jsonl").read_bytes()
    result = launch(load_setup(SMALL), stopped_run, in_process=True).summary
    assert (stopped_run / "events.jsonl").read_bytes().startswith(before)
    assert result["complete"] and result["set_aside"] == 0
    assert (result["depots"]["vans"]["driven"], result["sessions"]["left_short"]) == (4, 0)
    assert not (stopped_run / "earlier-1").exists()


def test_what_a_later_release_stored_is_refused_untouched(stopped_run, tmp_path):
    state, recording = stopped_run / "state" / "vans.sqlite", stopped_run / "events.jsonl"
    with closing(sqlite3.connect(state)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="version 99 was written by a later release"):
        Store(state, survive_power_loss=False)
    recording.write_bytes(recording.read_bytes().replace(b'"version":1', b'"version":99', 1))
    assert (
        "needs a later release" in fleetvpp("replay", recording, "--out", tmp_path / "again", expect=2).stderr
    )
