"""Puts each sender's messages back in order, and drops those seen before."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fleetvpp.protocol.envelope import Header, Message

# Further ahead than this, or beyond these bytes, a message is not kept; its sender will repeat it.
MOST_AHEAD = 10_000
MOST_HELD_BYTES = 64 * 2**20
MOST_UNNUMBERED_BYTES = 16 * 2**20  # For each sender.
REMEMBERED_EPOCHS = 4


class Letter(NamedTuple):
    source: str
    sequence: int  # 0 if it has none: it is from an outsider, or from the agent's own sockets.
    topic: str
    body: bytes
    message: Message[Any] | None  # None if malformed: it still uses up its sequence number.
    epoch: int = 0


@dataclass
class _Line:
    """One sender's letters."""

    taken: int = 0
    epoch: int = 0
    ready: int = 0  # The last sequence number before a gap.
    held: dict[int, Letter] = field(default_factory=dict)
    held_bytes: int = 0
    taken_by_epoch: dict[int, int] = field(default_factory=dict)

    def go_on_from(self, sequence: int) -> None:
        self.held = {number: letter for number, letter in self.held.items() if number > sequence}
        self.held_bytes = sum(len(letter.body) for letter in self.held.values())
        self.taken = self.ready = sequence
        self.close_up()

    def close_up(self) -> None:
        while self.ready + 1 in self.held:
            self.ready += 1


class Inbox:
    def __init__(self, handled: Mapping[str, int], epochs: Mapping[str, int] | None = None) -> None:
        """With `epochs` the inbox is a live one; simulated time needs all of a round's mail at once."""
        self._lines: dict[str, _Line] = defaultdict(_Line)
        for source, sequence in handled.items():
            self._lines[source] = _Line(sequence, (epochs or {}).get(source, 0), sequence)
        self._is_live = epochs is not None
        self._unnumbered: list[Letter] = []
        self._unnumbered_bytes: dict[str, int] = defaultdict(int)

    def _is_repeat(self, letter: Letter) -> bool:
        return letter.sequence <= self._lines[letter.source].taken

    def is_next(self, letter: Letter) -> bool:
        return letter.sequence == self._lines[letter.source].ready + 1

    def has(self, header: Header) -> bool:
        """Whether this message has been taken, or is held whole."""
        line = self._lines.get(header.source)
        if line is None or header.sequence is None or header.epoch not in (None, line.epoch):
            return False
        held = line.held.get(header.sequence)
        return header.sequence <= line.taken or bool(held and held.message)

    def add(self, letter: Letter) -> None:
        line = self._lines[letter.source]
        is_needed = letter.sequence == (line.taken if self._is_live else line.ready) + 1
        has_room = letter.sequence <= line.taken + MOST_AHEAD and line.held_bytes <= MOST_HELD_BYTES
        if self._is_repeat(letter) or not (is_needed or has_room):
            return
        earlier = line.held.get(letter.sequence)
        if earlier is None or earlier.message is None:
            line.held[letter.sequence] = letter
            line.held_bytes += len(letter.body) - (len(earlier.body) if earlier else 0)
            line.close_up()

    def epoch_of(self, source: str) -> int:
        return self._lines[source].epoch

    def follow(self, source: str, epoch: int) -> None:
        """A sender with a new state file counts from 1. A straggler from its old one is still a repeat."""
        line = self._lines[source]
        if epoch != line.epoch:
            line.taken_by_epoch[line.epoch] = line.taken
            line.epoch, line.held = epoch, {}
            line.go_on_from(line.taken_by_epoch.pop(epoch, 0))
            line.taken_by_epoch = dict(list(line.taken_by_epoch.items())[-REMEMBERED_EPOCHS:])

    def skip(self, source: str, upto: int) -> bool:
        """Stops waiting for what the sender no longer has. Returns whether anything was missing."""
        line = self._lines[source]
        if line.ready >= upto:
            return False
        line.go_on_from(upto)
        return True

    def add_unnumbered(self, letter: Letter) -> bool:
        """Returns whether there was room."""
        if self._unnumbered_bytes[letter.source] > MOST_UNNUMBERED_BYTES:
            return False
        self._unnumbered_bytes[letter.source] += len(letter.body)
        self._unnumbered.append(letter)
        return True

    def take_unnumbered(self) -> list[Letter]:
        letters, self._unnumbered = self._unnumbered, []
        self._unnumbered_bytes.clear()
        return letters

    def ready(self) -> dict[str, int]:
        """For each sender with mail, the last sequence number before a gap."""
        return {source: line.ready for source, line in self._lines.items() if line.ready > line.taken}

    def holds(self, upto: Mapping[str, int]) -> bool:
        return all(self._lines[source].ready >= last for source, last in upto.items())

    def next_from(self, source: str) -> Letter | None:
        line = self._lines[source]
        return line.held.get(line.taken + 1)

    def take(self, upto: Mapping[str, int]) -> list[Letter]:
        """In a fixed order: by sender's name, then by sequence number."""
        letters = []
        for source in sorted(upto):
            line = self._lines[source]
            while line.taken < upto[source]:
                line.taken += 1
                letters.append(line.held.pop(line.taken))
                line.held_bytes -= len(letters[-1].body)
        return letters
