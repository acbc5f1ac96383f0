"""Compares recorded decisions with replayed ones, and finds the first difference."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from itertools import zip_longest
from typing import Any

from fleetvpp.protocol.envelope import Message
from fleetvpp.studies.replay.additions import Additions, is_note


@dataclass(frozen=True)
class Difference:
    time: datetime
    agent: str
    what: str


class Comparison:
    """Holds the replay against what one release recorded. Against another release, additions pass."""

    def __init__(self, release: str) -> None:
        self.release = release
        self.is_of_another_release = release != version("fleetvpp")
        self.same = 0
        self.difference: Difference | None = None
        self.additions = Additions()

    def take(
        self, recorded: Iterable[Message[Any]], replayed: Iterable[Message[Any]], may_be_cut: bool = False
    ) -> None:
        """Stops at the first difference. With `may_be_cut`, the replay may go on beyond the recording."""
        remaining = iter(replayed)
        for before in recorded:
            self.difference = self._look_for(before, remaining)
            if self.difference:
                return
            self.same += 1
        if not may_be_cut:
            extra = next((after for after in remaining if not self._passes_as_new(after)), None)
            self.difference = _difference_between(None, extra) if extra else None

    def _look_for(self, before: Message[Any], remaining: Iterator[Message[Any]]) -> Difference | None:
        """Returns None if it comes next in the replay, or only after notes that are new."""
        changed_note = None
        for after in remaining:
            has_same_heading = _heading(before) == _heading(after)
            if has_same_heading and self.is_of_another_release:
                after = self.additions.leave_out(before, after)
            difference = _difference_between(before, after)
            if difference is None:
                return None
            if not self._passes_as_new(after):
                return changed_note or difference
            if has_same_heading:
                changed_note = changed_note or difference
        return changed_note or _difference_between(before, None)

    def _passes_as_new(self, replayed: Message[Any]) -> bool:
        if self.is_of_another_release and is_note(replayed):
            self.additions.names.add(f"{replayed.header.noun} notes")
            return True
        return False


def _difference_between(before: Message[Any] | None, after: Message[Any] | None) -> Difference | None:
    if before and after and _heading(before) == _heading(after):
        if before.payload == after.payload:
            return _envelope_difference(before, after)
        place = _first_change(
            before.payload.model_dump(mode="json"), after.payload.model_dump(mode="json"), ""
        )
        return Difference(before.header.timestamp, before.header.source, f"{before.header.noun}{place}")
    first = min((message for message in (before, after) if message), key=lambda m: m.header.timestamp)
    fate = (
        "is in the recording, but not at that point of the replay"
        if first is before
        else "is new in the replay"
    )
    return Difference(first.header.timestamp, first.header.source, f"{first.header.noun} {fate}")


def _envelope_difference(before: Message[Any], after: Message[Any]) -> Difference | None:
    for key, was, now in (
        ("expires", before.header.expires, after.header.expires),
        ("correlation_id", before.header.correlation_id, after.header.correlation_id),
        ("reply", before.reply, after.reply),
    ):
        if was != now:
            what = f"{before.header.noun}'s {key} was {was}, and is now {now}"
            return Difference(before.header.timestamp, before.header.source, what)
    return None


def _heading(message: Message[Any]) -> tuple[object, ...]:
    return message.header.timestamp, message.header.address


def _first_change(before: Any, after: Any, place: str) -> str:
    if isinstance(before, dict) and isinstance(after, dict):
        key = next(key for key in before | after if before.get(key) != after.get(key))
        return _first_change(before.get(key), after.get(key), f"{place}.{key}")
    if isinstance(before, list) and isinstance(after, list):
        index, pair = next(
            (i, pair) for i, pair in enumerate(zip_longest(before, after), 1) if pair[0] != pair[1]
        )
        return _first_change(pair[0], pair[1], f"{place}[{index}]")
    was, now = ("absent" if value is None else f"{value!s:.120}" for value in (before, after))
    return f"{place} was {was}, and is now {now}"
