"""Takes a live recording's turns again, each agent's with the inputs it had and in the order it had them.

The simulator, the gateways and the feeds are the world. What they sent is input, and they are not replayed.
"""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import ValidationError
from pydantic_core import to_json

from fleetvpp.agents.recorder.opening import read_ledger
from fleetvpp.agents.recorder.recording import TURN_LINE, Recording, parse_header, reading, whole_lines
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.recorder.segments import opened_segments, setup_digest
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.snapshots import load_recorded_snapshot, release_of
from fleetvpp.deploy.local import run_folder
from fleetvpp.deploy.local.hosting import make_role
from fleetvpp.deploy.local.setup_share import share_of
from fleetvpp.protocol.base import Model, explain
from fleetvpp.protocol.envelope import Message, decode, peek_header
from fleetvpp.protocol.messages.runtime import SetAside, Silence, TurnRecord
from fleetvpp.protocol.setup import RecordingHeader, Setup
from fleetvpp.studies.replay.comparison import Comparison, Difference

NOT_REPLAYED = ("simulator", "gateway", "feed", "recorder")


@dataclass
class LiveReplay:
    turns: int = 0
    # Turns, by agent, that had no snapshot before them or lacked an input.
    unchecked: Counter[str] = field(default_factory=Counter)
    # By the release that took the turns, in the order in which the recording has them.
    comparisons: dict[str, Comparison] = field(default_factory=dict)

    @property
    def same(self) -> int:
        """How many decisions are the same: the messages and notes that the agents wrote."""
        return sum(comparison.same for comparison in self.comparisons.values())

    @property
    def difference(self) -> Difference | None:
        return next((c.difference for c in self.comparisons.values() if c.difference), None)


class _TurnLine(Model):
    turn: TurnRecord
    number: int | None = None
    setup_digest: str | None = None
    snapshot: dict[str, Any] | None = None
    inputs: list[dict[str, Any]] = []


class _Segment:
    """Only where each line lies is kept in memory, since an input may stand anywhere in the file."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file = path, file
        self.header = parse_header(path, file.readline())
        self._offsets = [0, 0]  # by line, counted from 1
        self._turns: list[tuple[int, list[int]]] = []  # Each turn's line, and those of what it wrote.
        self._lines_by_id: dict[tuple[str, str], list[int]] = defaultdict(list)
        latest: dict[str, list[int]] = {}
        offset = file.tell()
        for number, line in enumerate(whole_lines(file), 2):
            self._offsets.append(offset)
            offset += len(line)
            with reading(path, number):
                if line.startswith(TURN_LINE):
                    agent = _TurnLine.model_validate_json(line).turn.agent
                    latest[agent] = []
                    self._turns.append((number, latest[agent]))
                    continue
                header = peek_header(line) or decode(line).header
            if header.source not in latest:  # An outsider's message is recorded by the agent that took it.
                latest.get(header.destination, []).append(number)
            else:
                latest[header.source].append(number)
                self._lines_by_id[header.destination, header.message_id].append(number)

    def turns(self) -> Iterator[tuple[int, _TurnLine, list[int]]]:
        for number, written in self._turns:
            yield number, _TurnLine.model_validate_json(self._line(number)), written

    def ends_with(self, line: int) -> bool:
        return line == self._turns[-1][0]

    def message(self, line: int) -> Message[Any]:
        with reading(self._path, line):
            return decode(self._line(line))

    def mail(self, line: int, turn: _TurnLine, outsiders: list[Message[Any]]) -> list[Message[Any]] | None:
        """None if the segment lacks any of it."""
        with reading(self._path, line):
            carried = {m.header.message_id: m for m in map(decode, map(to_json, turn.inputs))}
        mail = []
        for message_id in turn.turn.consumed:
            if outsiders and outsiders[0].header.message_id == message_id:
                mail.append(outsiders.pop(0))
            elif message_id in carried:
                mail.append(carried[message_id])
            elif lines := self._lines_by_id.get((turn.turn.agent, message_id)):
                # A sender that lost its state uses its ids again; the nearest is the one.
                mail.append(self.message(lines[max(0, bisect(lines, line) - 1)]))
            else:
                return None
        return mail

    def _line(self, number: int) -> bytes:
        self._file.seek(self._offsets[number])
        return self._file.readline()


@dataclass
class _Agent:
    role: Role[Any]
    comparison: Comparison
    number: int | None = None
    has_its_scenario: bool = True


class _Replayer:
    def __init__(self, folder: Path, changed: Setup | None) -> None:
        self._folder = folder
        self._changed = changed
        self._agents: dict[str, _Agent] = {}
        self._seen: set[str] = set()
        self.result = LiveReplay()

    def take(self, segment: _Segment, is_first: bool, line: int, turn: _TurnLine, written: list[int]) -> None:
        record, setup = turn.turn, segment.header.setup
        if setup.scenario.roles.get(record.agent) in NOT_REPLAYED:
            return
        if turn.snapshot is not None or (is_first and turn.number is None and record.agent not in self._seen):
            self._begin(segment.header, turn)
        self._seen.add(record.agent)
        messages = [segment.message(number) for number in written]
        mail = segment.mail(line, turn, [m for m in messages if m.header.source != record.agent])
        agent = self._agents.pop(record.agent, None)
        if agent and agent.comparison.difference:
            self._agents[record.agent] = agent  # Its release's later turns are passed over.
            return
        if agent is None or mail is None or (agent.number and turn.number != agent.number + 1):
            self.result.unchecked[record.agent] += 1
            return
        recorded = [
            m
            for m in messages
            if m.header.source == record.agent and not isinstance(m.payload, SetAside | Silence)
        ]
        same_before = agent.comparison.same
        # The file may have been cut in the middle of its last turn.
        _take_again(agent, record, mail, recorded, segment.ends_with(line))
        if agent.comparison.difference and not agent.has_its_scenario:
            agent.comparison.difference = None
            agent.comparison.same = same_before
            self.result.unchecked[record.agent] += 1
            return
        self.result.turns += 1
        self._agents[record.agent], agent.number = agent, turn.number

    def _begin(self, header: RecordingHeader, turn: _TurnLine) -> None:
        recorded = header.setup
        name, setup = turn.turn.agent, self._changed or recorded
        self._agents.pop(name, None)
        if name not in setup.scenario.roles or name not in recorded.scenario.roles:
            return
        role = make_role(name, setup, self._folder)
        release = header.release if turn.snapshot is None else release_of(turn.snapshot, header.release)
        comparison = self.result.comparisons.setdefault(release, Comparison(release))
        if turn.snapshot is not None and not comparison.difference:
            try:
                load_recorded_snapshot(role, turn.snapshot)
            except ValidationError as error:
                what = f"its snapshot cannot be read: {explain(error)}"
                comparison.difference = Difference(turn.turn.time, name, what)
        # One agent may be restarted with a new scenario before the recorder is. In a container it has only
        # its share of the recorded one.
        digests = (None, setup_digest(recorded, name), setup_digest(share_of(recorded, name), name))
        self._agents[name] = _Agent(role, comparison, None, turn.setup_digest in digests)


def _take_again(
    agent: _Agent,
    record: TurnRecord,
    mail: list[Message[Any]],
    recorded: list[Message[Any]],
    may_be_cut: bool,
) -> None:
    try:
        outgoing = agent.role.turn(record.time, mail, record.woken)
    except Exception as error:
        agent.comparison.difference = Difference(record.time, record.agent, f"its turn now fails: {error}")
        return
    replayed = [decode(envelop(record.agent, record.time, out, "replayed", None)) for out in outgoing]
    agent.comparison.take(recorded, replayed, may_be_cut)


def count_turns(recording: Recording) -> int:
    return sum(line.startswith(TURN_LINE) for _, _, file in opened_segments(recording.path) for line in file)


def replay_live(
    recording: Recording,
    changed: Setup | None = None,
    days: int | None = None,
    on_turn: Callable[[], None] = lambda: None,
) -> LiveReplay:
    """Checks each release's turns up to the first decision that differs.

    With `changed`, the agents are built from that setup, and the first difference ends the replay.
    """
    replayer = _Replayer(recording.path.parent, changed)
    until: datetime | None = None
    for number, path, file in opened_segments(recording.path):
        segment = _Segment(path, file)
        for line, turn, written in segment.turns():
            on_turn()
            if days and until is None:
                until = turn.turn.time + timedelta(days)
            if until is None or turn.turn.time < until:
                replayer.take(segment, number == 1, line, turn, written)
            if any(
                comparison.difference and (changed or not comparison.is_of_another_release)
                for comparison in replayer.result.comparisons.values()
            ):
                return replayer.result
    return replayer.result


def write_recorded_results(recording: Recording, out: Path) -> None:
    ledger = read_ledger(recording)
    with run_folder.locked(out):
        run_folder.make_room(out)
        write_results(out, ledger)
