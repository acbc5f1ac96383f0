"""Appends every agent's turns to events.jsonl, each exactly once, and rotates a live recording."""

import logging
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from fleetvpp.agents.recorder.recording import last_turns
from fleetvpp.agents.recorder.segments import SegmentFiles, Step
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.runtime import SnapshotRequest, Turn
from fleetvpp.protocol.scenario.names import RECORDER, SIMULATOR
from fleetvpp.protocol.setup import RecordingHeader, Setup

log = logging.getLogger(__name__)

# A new segment waits this long for the agents' snapshots. One that is late brings its own.
SNAPSHOT_WAIT = timedelta(seconds=5)
# After a lost state, the agents repeat the turns that had been written but not yet acknowledged.
MOST_REPEATED_TURNS = 10_000


class Segment(Model):
    segment: int = 1
    written_bytes: int = 0
    began: datetime | None = None
    opening_bytes: int = 0  # What it had when it was published.
    # For each link, the epoch and the first and last sequence number of an unbroken run written here.
    spans: dict[str, tuple[int, int, int]] = {}

    def notice(self, message: dict[str, Any]) -> None:
        link, epoch, sequence = _place(message)
        known, first, last = self.spans.get(link, (epoch, sequence, sequence))
        if sequence:
            is_unbroken = (known, last + 1) == (epoch, sequence)
            self.spans[link] = (epoch, first if is_unbroken else sequence, sequence)

    def holds(self, message: dict[str, Any]) -> bool:
        link, epoch, sequence = _place(message)
        known, first, last = self.spans.get(link, (0, 1, 0))
        return known == epoch and first <= sequence <= last


def _place(message: dict[str, Any]) -> tuple[str, int, int]:
    """Its link, epoch and sequence number."""
    match message.get("header"):
        case {"source": str(source), "destination": str(destination), "sequence": int(sequence), **rest}:
            epoch = rest.get("epoch")
            return f"{source}/{destination}", epoch if isinstance(epoch, int) else 0, sequence
    return "", 0, 0


class Draft(Segment):
    """The next segment. An agent's turns go here from its snapshot on."""

    joined: list[str] = []


class RecorderState(RoleState, Segment):
    draft: Draft | None = None
    steps: list[Step] = []  # Stored with the turn, and made after that.


class Recorder(Role[RecorderState]):
    """The one role with I/O. It writes only what it has stored, so a restart rewrites the same bytes."""

    keeps_journal = False

    def __init__(self, setup: Setup, path: Path) -> None:
        super().__init__(RECORDER, RecorderState())
        # The sessions and events are left out, because the recording holds them as they happen.
        self._setup = setup.model_copy(update={"session_logs": {}, "recorded_events": None})
        scenario = setup.scenario
        self._path = path
        self._config = scenario.recording
        self._live = scenario.clock == "wall"
        self._files = SegmentFiles(path, self._live, self._config.keep_segments)
        not_replayed = (SIMULATOR, RECORDER, *scenario.gateway, *scenario.feed)
        self._replayed = [name for name in scenario.roles if name not in not_replayed]
        self._has_checked_header = False
        self._turns: list[Turn] = []
        self._found_on_disk: set[str] = set()  # Turns that its state does not know it has written.
        self.on(Turn, scenario.roles, self._take_turn)

    def _take_turn(self, message: Message[Turn]) -> None:
        self._turns.append(message.payload)

    def after_mail(self) -> None:
        state = self.state
        if self.is_redoing:
            # Only a state of the first release has a journal, and its header is in the file already.
            state.written_bytes = state.written_bytes or len(self._first_line())
        elif self._live:
            self._rotate_if_due()
        if state.written_bytes == 0:
            self._append(state, [self._header(state.segment)])
            state.steps.append(Step(kind="publish", segment=state.segment))
        self._write_turns()
        if state.draft and set(self._replayed) <= set(state.draft.joined):
            self._publish_draft()

    def wake(self) -> None:
        self._publish_draft()

    def after_storing(self) -> None:
        for step in self.state.steps:
            self._files.make(step)
        self.state.steps = []

    def _write_turns(self) -> None:
        state, draft = self.state, self.state.draft
        old: list[Turn] = []
        new: list[Turn] = []
        for turn in _in_order(self._turns):
            if self._found_on_disk and turn.record.model_dump_json() in self._found_on_disk:
                continue
            if draft and turn.snapshot is not None and turn.record.agent not in draft.joined:
                draft.joined.append(turn.record.agent)
            (new if draft and turn.record.agent in draft.joined else old).append(turn)
        self._turns = []
        self._write_to(state, old)
        if draft:
            self._write_to(draft, new)

    def _write_to(self, segment: Segment, turns: list[Turn]) -> None:
        if self._live:
            for message in (message for turn in turns for message in turn.written):
                segment.notice(message)
        if turns:
            self._append(segment, [line for turn in turns for line in _lines(turn, segment)])

    def _append(self, segment: Segment, lines: list[bytes]) -> None:
        data = b"\n".join([*lines, b""])
        step = Step(kind="write", segment=segment.segment, offset=segment.written_bytes, text=data.decode())
        self.state.steps.append(step)
        segment.written_bytes += len(data)

    def _header(self, segment: int) -> bytes:
        header = RecordingHeader(release=version("fleetvpp"), setup=self._setup)
        line = header.model_dump_json(exclude_none=True).encode()
        return line if segment == 1 else line.replace(b',"release"', b',"segment":%d,"release"' % segment, 1)

    def _first_line(self) -> bytes:
        if not self._path.exists():
            return b""
        with self._path.open("rb") as file:
            return file.readline()

    def _has_header(self, segment: int) -> bool:
        """Another scenario or release writes another."""
        return self._first_line() == self._header(segment) + b"\n"

    def _rotate_if_due(self) -> None:
        state, on_disk = self.state, self._files.newest()
        state.began = state.began or self.now
        if state.written_bytes == 0 and not self._files.highest_number():
            return
        if on_disk != (state.segment, state.written_bytes):
            log.warning("%s is not as the recorder left it, so a new segment begins", self._path)
            self._found_on_disk = {t.model_dump_json() for t in last_turns(self._path, MOST_REPEATED_TURNS)}
            self._begin_draft()
            self._publish_draft()
        elif state.draft is None:
            is_outdated = not self._has_checked_header and not self._has_header(state.segment)
            self._has_checked_header = True
            is_large = state.written_bytes - state.opening_bytes >= self._config.segment_mb * 1e6
            is_old = self.now - state.began >= timedelta(hours=self._config.segment_hours)
            if is_outdated or is_large or is_old:
                self._begin_draft()

    def _begin_draft(self) -> None:
        state = self.state
        if state.draft is None:
            state.draft = Draft(segment=max(state.segment, self._files.highest_number()) + 1, began=self.now)
            self._append(state.draft, [self._header(state.draft.segment)])
        state.wake_at = self.now + SNAPSHOT_WAIT
        for agent in self._replayed:
            self.send(agent, SnapshotRequest())

    def _publish_draft(self) -> None:
        state, draft = self.state, self.state.draft
        if draft:
            state.steps.append(Step(kind="publish", segment=draft.segment))
            state.segment, state.began, state.spans = draft.segment, draft.began, draft.spans
            state.written_bytes = state.opening_bytes = draft.written_bytes
            state.draft = state.wake_at = None


def _in_order(turns: list[Turn]) -> list[Turn]:
    """By round and time, but each agent's as it took them, even if its clock was set back."""
    latest: dict[str, tuple[int, datetime]] = {}
    keyed = []
    for turn in turns:
        key = turn.record.round or 0, turn.record.time
        latest[turn.record.agent] = max(key, latest.get(turn.record.agent, key))
        keyed.append((latest[turn.record.agent], turn))
    return [turn for _, turn in sorted(keyed, key=lambda pair: pair[0])]


def _lines(turn: Turn, segment: Segment) -> list[bytes]:
    """A turn's line carries the inputs that the segment lacks, so that it replays by itself."""
    for_replay = {
        "number": turn.number,
        "setup_digest": turn.setup_digest,
        "snapshot": turn.snapshot,
        "inputs": [message for message in turn.inputs if not segment.holds(message)] or None,
    }
    line = {"turn": turn.record} | {key: value for key, value in for_replay.items() if value is not None}
    return [*([] if turn.continued else [to_json(line)]), *map(to_json, turn.written)]
