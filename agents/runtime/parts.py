"""Carries messages in parts past a broker that caps packets. MQTT 3.1.1 has no way to ask for the cap.

A message first goes whole. If it has to be repeated, it goes in ever smaller parts.
"""

import zlib
from collections import Counter

# Under 128 KiB with any topic, and then for brokers that take 64, 32 or 20 kB.
PART_BYTES = (120_000, 60_000, 30_000, 15_000)
TRIES_FOR_EACH_SIZE = 2
MOST_HELD_BYTES = 2**28
_MARK = b"part "


class Splitter:
    def __init__(self) -> None:
        self.most_bytes: int | None = None  # Set once the broker has been seen to hang up on more.
        self._tries: Counter[int] = Counter()  # Of the large messages, by checksum.
        self._repeated_bytes = 0  # The largest packet of this session that was a repeat.

    def packets(self, body: bytes) -> list[bytes]:
        if len(body) <= PART_BYTES[-1]:
            return [body]
        if len(self._tries) > 1000:
            self._tries.clear()
        checksum = zlib.crc32(body)
        tries = self._tries[checksum]
        self._tries[checksum] += 1
        sizes = [len(body), *PART_BYTES]
        size = min(sizes[min(tries // TRIES_FOR_EACH_SIZE, len(PART_BYTES))], self.most_bytes or len(body))
        self._repeated_bytes = max(self._repeated_bytes, min(size, len(body)) if tries else 0)
        if len(body) <= size:
            return [body]
        starts = range(0, len(body), size)
        return [b"%b%d %d\n%b" % (_MARK, start, len(body), body[start : start + size]) for start in starts]

    def learn_from_loss(self, was_brief: bool) -> bool:
        """A session that ends soon after a large repeat shows a cap. Returns whether one was found."""
        smaller = [size for size in PART_BYTES if size < self._repeated_bytes and was_brief]
        self._repeated_bytes = 0
        self.most_bytes = max(smaller, default=self.most_bytes)
        return bool(smaller)


class Joiner:
    def __init__(self) -> None:
        self._begun: dict[str, bytearray] = {}  # by topic

    def take(self, topic: str, packet: bytes) -> bytes | None:
        """Returns a message once it is whole. One with a gap is dropped, and its sender repeats it."""
        head, _, part = packet.partition(b"\n") if packet.startswith(_MARK) else (b"", b"", b"")
        numbers = [int(word) for word in head[:50].split()[1:] if word.isdigit()]
        if len(numbers) != 2:
            return packet
        start, whole_bytes = numbers
        if sum(map(len, self._begun.values())) > MOST_HELD_BYTES:
            self._begun.clear()
        body = self._begun.pop(topic, bytearray())
        if start not in (0, len(body)):
            return None
        del body[start:]
        body += part
        if len(body) >= whole_bytes:
            return bytes(body)
        self._begun[topic] = body
        return None
