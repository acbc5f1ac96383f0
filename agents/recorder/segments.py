"""Where a recording's segments lie. events.jsonl is the newest, and closed ones are in segments/."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Literal

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.scenario.names import SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError

SEGMENTS_FOLDER = "segments"
_NUMBER_IN_HEADER = re.compile(rb'"segment":\s*(\d+)')
_NUMBER_IN_NAME = re.compile(r"events-(\d+)\.jsonl")


def setup_digest(setup: Setup, agent: str) -> str:
    """Changes with what the agent is built from."""
    parts = (setup.scenario, *(depot for name, depot in setup.depots.items() if agent in (name, SIMULATOR)))
    days = setup.community_days
    text = "".join(part.model_dump_json(exclude_defaults=True) for part in (*parts, *days))
    return f"{zlib.crc32(text.encode()):08x}"


def closed_segments(newest: Path) -> dict[int, Path]:
    names = ((_NUMBER_IN_NAME.fullmatch(p.name), p) for p in newest.with_name(SEGMENTS_FOLDER).glob("*"))
    return dict(sorted((int(match[1]), path) for match, path in names if match))


def _number_of(file: BinaryIO) -> int:
    """The header names it among its first keys, and the first segment's does not."""
    match = _NUMBER_IN_HEADER.search(file.readline(100))
    file.seek(0)
    return int(match[1]) if match else 1


def opened_segments(newest: Path, first: int = 1) -> Iterator[tuple[int, Path, BinaryIO]]:
    """Oldest first. The newest is opened before the others are listed, so a rotation meanwhile hides none."""
    with newest.open("rb") as newest_file:
        last = _number_of(newest_file)
        for number, path in closed_segments(newest).items() if first < last else ():
            if first <= number < last:
                with suppress(FileNotFoundError), path.open("rb") as file:
                    yield number, path, file
        if first <= last:
            yield last, newest, newest_file


class Step(Model):
    """A change to the files that may be made any number of times."""

    kind: Literal["write", "publish"]
    segment: int
    offset: int = 0
    text: str = ""


class SegmentFiles:
    """The writer's side. A segment begins as a hidden draft, so that it appears with its snapshots whole."""

    def __init__(self, newest: Path, live: bool, keep: int | None) -> None:
        self._newest = newest
        self._draft = newest.with_name(f".{newest.stem}.next")
        self._live = live
        self._keep = keep

    def newest(self) -> tuple[int, int]:
        """Its number and size; both 0 if there is none."""
        try:
            with self._newest.open("rb") as file:
                return _number_of(file), os.fstat(file.fileno()).st_size
        except FileNotFoundError:
            return 0, 0

    def highest_number(self) -> int:
        return max([self.newest()[0], *closed_segments(self._newest)])

    def make(self, step: Step) -> None:
        number, _ = self.newest()
        if step.kind == "publish":
            if step.segment > number and self._draft.exists():
                self._publish(number)
        elif step.segment >= number:
            self._write(self._newest if step.segment == number else self._draft, step)

    def _write(self, path: Path, step: Step) -> None:
        if step.offset > (path.stat().st_size if path.exists() else 0):
            if not self._live:
                raise InputError(f"{self._newest}: it is shorter than the recorder left it; start a new run")
            return  # The recorder's next turn sees it, and begins a segment.
        with path.open("wb" if path == self._draft and not step.offset else "r+b") as file:
            file.seek(step.offset)
            file.write(step.text.encode())
            if self._live:
                file.flush()
                os.fsync(file.fileno())

    def _publish(self, closing: int) -> None:
        folder = self._newest.with_name(SEGMENTS_FOLDER)
        if closing:
            folder.mkdir(exist_ok=True)
            closed = folder / f"events-{closing:06}.jsonl"
            while closed.exists() and not closed.samefile(self._newest):
                closed = closed.with_name(f"{closed.name}.other")  # Its header is damaged.
            try:
                closed.hardlink_to(self._newest)  # Readers then never find events.jsonl missing.
            except FileExistsError:
                pass
            except OSError:
                self._newest.rename(closed)
            _sync_folder(folder)
        self._draft.replace(self._newest)
        if self._live:
            _sync_folder(self._newest.parent)
        for path in list(closed_segments(self._newest).values())[: -self._keep] if self._keep else ():
            path.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Not every file system can.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
