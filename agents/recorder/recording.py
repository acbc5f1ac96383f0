"""Reads events.jsonl: a header, then each turn's record followed by the messages and notes it wrote."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, BinaryIO

from pydantic import ValidationError
from pydantic_core import from_json

from fleetvpp.agents.recorder.segments import opened_segments
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.envelope import Message, decode
from fleetvpp.protocol.messages.runtime import TurnRecord
from fleetvpp.protocol.setup import RecordingHeader
from fleetvpp.tables.errors import InputError

RECORDING_FILE = "events.jsonl"

Entry = TurnRecord | Message[Any]

TURN_LINE = b'{"turn"'


def whole_lines(file: BinaryIO) -> Iterator[bytes]:
    """A last line cut short is left out."""
    return takewhile(lambda line: line.endswith(b"\n"), file)


@contextmanager
def reading(path: Path, line: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{path}, line {line}: {cause}") from None


def _turn_in(line: bytes) -> TurnRecord:
    return TurnRecord.model_validate(from_json(line)["turn"])


def last_turns(segment: Path, most: int) -> Iterator[TurnRecord]:
    """Those that can be read."""
    with suppress(FileNotFoundError), segment.open("rb") as file:
        for line in deque((line for line in whole_lines(file) if line.startswith(TURN_LINE)), most):
            with suppress(ValueError):
                yield _turn_in(line)


class _Cursor:
    """A place in a recording, which moves on from segment to segment."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._segment = 1
        self._read_bytes = self._read_lines = 0

    def entries(self) -> Iterator[Entry]:
        for segment, path, file in opened_segments(self._path, self._segment):
            if segment != self._segment:
                self._segment, self._read_bytes, self._read_lines = segment, 0, 0
            file.seek(self._read_bytes)
            for line in whole_lines(file):
                entry: Entry | None = None
                with reading(path, self._read_lines + 1):
                    if line.startswith(TURN_LINE):
                        entry = _turn_in(line)
                    elif self._read_lines:
                        entry = decode(line)
                self._read_bytes += len(line)
                self._read_lines += 1
                if entry:
                    yield entry


class Tail:
    """Shows a growing recording's entries to its readers, each once, through all its segments."""

    def __init__(self, path: Path, readers: Sequence[Callable[[Entry], None]]) -> None:
        self._path = path
        self._readers = readers
        self._cursor = _Cursor(path)

    def read_on(self) -> None:
        if self._path.exists():
            for entry in self._cursor.entries():
                for read in self._readers:
                    read(entry)


def parse_header(path: Path, line: bytes) -> RecordingHeader:
    try:
        first = from_json(line)
        if first["format"] != "fleetvpp-recording":
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}, line 1: this is not a fleetvpp recording") from None
    if first.get("version") != 1:
        raise InputError(f"{path}, line 1: recording version {first.get('version')} needs a later release")
    with reading(path, 1):
        return RecordingHeader.model_validate(first)


class Recording:
    """events.jsonl with the closed segments before it, or one closed segment. The header is the newest."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                self.header = parse_header(path, file.readline())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        self.setup = self.header.setup

    def entries(self) -> Iterator[Entry]:
        return _Cursor(self.path).entries()

    def messages(self) -> Iterator[Message[Any]]:
        return (entry for entry in self.entries() if isinstance(entry, Message))
