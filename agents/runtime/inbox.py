"""Puts each sender's messages back in order, and drops those seen before."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from fleetvpp.protocol.envelope import Message

# Further ahead than this, a message is not kept; its sender will repeat it.
MOST_AHEAD = 10_000


class Letter(NamedTuple):
    source: str
    sequence: int  # 0 if it has none: it is from an outsider, or from the agent's own sockets.
    topic: str
    body: bytes
    message: Message[Any] | None  # None if malformed: it still uses up its sequence number.


class Inbox:
    def __init__(self, handled: Mapping[str, int]) -> None:
        self._taken = defaultdict(int, handled)
        self._held: dict[str, dict[int, Letter]] = defaultdict(dict)
        self._unnumbered: list[Letter] = []

    def is_repeat(self, letter: Letter) -> bool:
        return letter.sequence <= self._taken[letter.source]

    def add(self, letter: Letter) -> None:
        held = self._held[letter.source]
        if 0 < letter.sequence - self._taken[letter.source] <= MOST_AHEAD:
            earlier = held.get(letter.sequence)
            if earlier is None or earlier.message is None:
                held[letter.sequence] = letter

    def add_unnumbered(self, letter: Letter) -> None:
        self._unnumbered.append(letter)

    def take_unnumbered(self) -> list[Letter]:
        letters, self._unnumbered = self._unnumbered, []
        return letters

    def ready(self) -> dict[str, int]:
        """For each sender with mail, the last sequence number before a gap."""
        upto = {}
        for source, held in self._held.items():
            sequence = self._taken[source]
            while sequence + 1 in held:
                sequence += 1
                upto[source] = sequence
        return upto

    def holds(self, upto: Mapping[str, int]) -> bool:
        ready = self.ready()
        return all(ready.get(source, self._taken[source]) >= last for source, last in upto.items())

    def next_from(self, source: str) -> Letter | None:
        return self._held[source].get(self._taken[source] + 1)

    def take(self, upto: Mapping[str, int]) -> list[Letter]:
        """In a fixed order: by sender's name, then by sequence number."""
        letters = []
        for source in sorted(upto):
            while self._taken[source] < upto[source]:
                self._taken[source] += 1
                letters.append(self._held[source].pop(self._taken[source]))
        return letters
