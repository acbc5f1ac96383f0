"""Appends every agent's turns to events.jsonl, each exactly once."""

import os
from importlib.metadata import version
from pathlib import Path

from pydantic_core import to_json

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.runtime import Turn
from fleetvpp.protocol.scenario import RECORDER
from fleetvpp.protocol.setup import RecordingHeader, Setup
from fleetvpp.tables.errors import InputError


class RecorderState(RoleState):
    written_bytes: int = 0


class Recorder(Role[RecorderState]):
    """The one role with I/O. Its state is a place in the file, so a repeated turn rewrites the same bytes."""

    def __init__(self, setup: Setup, path: Path) -> None:
        super().__init__(RECORDER, RecorderState())
        # The sessions and events are left out, because the recording holds them as they happen.
        self._setup = setup.model_copy(update={"session_logs": {}, "recorded_events": None})
        self._path = path
        self._turns: list[Turn] = []
        self.on(Turn, setup.scenario.roles, self._take_turn)

    def _take_turn(self, message: Message[Turn]) -> None:
        self._turns.append(message.payload)

    def after_mail(self) -> None:
        lines = []
        if self.state.written_bytes == 0:
            header = RecordingHeader(release=version("fleetvpp"), setup=self._setup)
            lines.append(header.model_dump_json(exclude_none=True).encode())
        for turn in sorted(self._turns, key=lambda turn: (turn.record.round or 0, turn.record.time)):
            lines += [to_json({"turn": turn.record}), *map(to_json, turn.written)]
        self._turns = []
        if lines:
            self._write(b"\n".join(lines) + b"\n")

    def _write(self, data: bytes) -> None:
        if not self._path.exists() and not self.state.written_bytes:
            # Readers wait for this file, so it appears with its header whole.
            draft = self._path.with_name(f".{self._path.name}")
            draft.write_bytes(data)
            draft.replace(self._path)
        self._path.touch()
        with self._path.open("r+b") as file:
            if file.seek(0, os.SEEK_END) < self.state.written_bytes:
                raise InputError(f"{self._path}: it is shorter than the recorder left it; start a new run")
            file.seek(self.state.written_bytes)
            file.write(data)
            if self._setup.scenario.clock == "wall":
                file.flush()
                os.fsync(file.fileno())
        self.state.written_bytes += len(data)
