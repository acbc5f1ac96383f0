"""The recorder's role, without a host."""

from faulty_plant import live_setup
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.recorder.role import Recorder
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.runtime import Turn, TurnRecord
from support import at


def copy_of_turn(hour):
    record = TurnRecord(agent="office", time=at(hour), woken=True, consumed=[], pid=1, seconds=0.000012)
    return decode(
        envelop("office", at(hour), Outgoing("recorder", Turn(record=record, written=[])), "m", hour)
    )


def test_a_recorder_that_lost_its_state_does_not_write_repeated_turns_again(tmp_path):
    setup, path = live_setup(tmp_path / "s"), tmp_path / "events.jsonl"
    for hours in ((1, 2), (2, 3)):
        recorder = Recorder(setup, path)
        recorder.turn(at(3), [copy_of_turn(hour) for hour in hours])
        recorder.after_storing()
    assert [entry.time for entry in Recording(path).entries()] == [at(1), at(2), at(3)]
