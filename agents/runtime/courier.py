"""Publishes an agent's messages until they are acknowledged, and acknowledges those it has handled."""

import logging
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from fleetvpp.agents.runtime.health import Counters
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.store import Queued, Store
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.protocol.envelope import Reply, peek_header
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.topics import Address, topic
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

FIRST_RESEND_S = 2.0
MOST_BACKOFF = 4
# Below the 1,000 messages that Mosquitto queues for a client before it drops them.
RESEND_BATCH = 500
RESEND_BATCH_BYTES = 16 * 2**20
# MQTT's own limit, less room for the topic.
MOST_MESSAGE_BYTES = 255 * 2**20
# For each peer, on the wall clock. Simulated time waits instead.
MOST_QUEUED_BYTES = 512 * 2**20
OUTSIDERS_PATIENCE = timedelta(hours=1)
MOST_ERRORS_IN_REPLY = 10


@dataclass
class _Resend:
    """What a peer has not acknowledged, and when to repeat it."""

    due: float  # On the monotonic clock; 0 is at once.
    wait_s: float
    messages: int = 0
    size_bytes: int = 0
    backlog_from: int | None = None  # More is queued than the last batch held, from this number on.
    received: int = 0  # It has said that it holds these, since the timer last fired.
    waiting_since: float = field(default_factory=lambda: time.monotonic())


def _is_stale(message: Queued, outsiders: Collection[str]) -> bool:
    header = peek_header(message.body) if message.peer in outsiders else None
    if header is None:
        return False
    patience_ends = header.timestamp + OUTSIDERS_PATIENCE
    return min(patience_ends, header.expires or patience_ends) <= wall_time()


class Courier:
    def __init__(
        self,
        plant: str,
        name: str,
        store: Store,
        transport: Transport,
        resend_s: float,
        *,
        counters: Counters,
        live: bool,
        epoch: int | None,
        outsiders: Collection[str],
    ) -> None:
        self._plant = plant
        self._name = name
        self._store = store
        self._transport = transport
        self._resend_s = resend_s
        self._counters = counters
        self._live = live
        self._epoch = epoch
        self._outsiders = outsiders
        self._resends = {p: _Resend(0.0, resend_s, *store.weigh(p)) for p in store.waiting_peers()}
        # For the next `keep_up`, by peer:
        self._acknowledged: dict[str, int] = {}  # The last of our messages that it has handled.
        self._owed: dict[str, list[str]] = {}  # It is owed an acknowledgement, with these errors.
        self._to_ask: set[str] = set()

    @property
    def is_idle(self) -> bool:
        return not self._resends

    @property
    def waiting_messages(self) -> int:
        return sum(resend.messages for resend in self._resends.values())

    @property
    def longest_wait_s(self) -> float:
        return max((time.monotonic() - r.waiting_since for r in self._resends.values()), default=0.0)

    def has_mail_for(self, peer: str) -> bool:
        return peer in self._resends

    def greet(self, peers: Collection[str]) -> None:
        """After connecting: whatever was sent either way meanwhile is lost, so both sides repeat it."""
        self.ask(peers)
        for resend in self._resends.values():
            resend.due = 0.0

    def ask(self, peers: Collection[str]) -> None:
        """They will answer, and repeat what they have waiting."""
        self._to_ask.update(peers)

    def owe_acknowledgement(self, peer: str, error: str | None = None) -> None:
        errors = self._owed.setdefault(peer, [])
        if error and len(errors) < MOST_ERRORS_IN_REPLY:
            errors.append(error)

    def take_acknowledgement(self, peer: str, acknowledgement: Acknowledgement) -> None:
        resend = self._resends.get(peer)
        if resend is None:
            return
        if acknowledgement.sequence > self._acknowledged.get(peer, 0):
            self._acknowledged[peer] = acknowledgement.sequence
        resend.received = acknowledgement.received or 0
        if acknowledgement.resend or resend.received + 1 == resend.backlog_from:
            resend.due = 0.0

    def send(self, queued: Sequence[Queued]) -> None:
        """For messages that have just been put in the outbox."""
        for message in queued:
            if message.peer not in self._resends:
                self._resends[message.peer] = _Resend(time.monotonic() + self._resend_s, self._resend_s)
            resend = self._resends[message.peer]
            resend.messages += 1
            resend.size_bytes += len(message.body)
            if not _is_stale(message, self._outsiders):
                self._publish(message.peer, message.noun, message.body)

    def keep_up(self, acknowledgement_for: Callable[[str], Acknowledgement]) -> None:
        """Called a few times a second, so that one acknowledgement covers many messages."""
        self._acknowledge(acknowledgement_for)
        self._forget_acknowledged()
        for peer, resend in list(self._resends.items()):
            if self._live and resend.size_bytes > MOST_QUEUED_BYTES:
                self._make_room(peer, resend)
            elif time.monotonic() >= resend.due:
                self._repeat(peer, resend)

    def _repeat(self, peer: str, resend: _Resend) -> None:
        batch = self._store.unacknowledged(peer, RESEND_BATCH, resend.received, RESEND_BATCH_BYTES)
        if stale := [message for message in batch if _is_stale(message, self._outsiders)]:
            with self._store.transaction():
                self._store.discard(stale)
            self._counters.dropped += len(stale)
            self._count_gone(peer, len(stale), sum(len(message.body) for message in stale))
            if peer in self._resends:
                self._repeat(peer, resend)
            return
        resend.wait_s = min(2 * resend.wait_s, MOST_BACKOFF * self._resend_s)
        resend.due, resend.received = time.monotonic() + resend.wait_s, 0
        has_more = batch and self._store.oldest(peer, after=batch[-1].sequence)
        resend.backlog_from = batch[-1].sequence + 1 if has_more else None
        for message in batch:
            self._publish(peer, message.noun, message.body)

    def _make_room(self, peer: str, resend: _Resend) -> None:
        upto = (self._store.oldest(peer) or 0) + resend.messages // 10
        dropped, size_bytes = self._store.weigh(peer, upto)
        self._store.dequeue({peer: upto})
        self._count_gone(peer, dropped, size_bytes)
        self._counters.dropped += dropped
        log.warning("%s dropped its %s oldest messages to %s, which takes none", self._name, dropped, peer)

    def _count_gone(self, peer: str, messages: int, size_bytes: int) -> None:
        resend = self._resends[peer]
        resend.messages -= messages
        resend.size_bytes -= size_bytes
        if not resend.messages:
            del self._resends[peer]

    def _forget_acknowledged(self) -> None:
        acknowledged, self._acknowledged = self._acknowledged, {}
        weights = {peer: self._store.weigh(peer, sequence) for peer, sequence in acknowledged.items()}
        if not any(messages for messages, _ in weights.values()):
            return
        with self._store.transaction():
            self._store.dequeue(acknowledged)
        for peer, (messages, size_bytes) in weights.items():
            if messages:
                resend = self._resends[peer]
                resend.waiting_since = time.monotonic()
                if acknowledged[peer] + 1 == resend.backlog_from:
                    resend.due = 0.0
                elif resend.due:
                    resend.due, resend.wait_s = time.monotonic() + self._resend_s, self._resend_s
                self._count_gone(peer, messages, size_bytes)

    def _acknowledge(self, acknowledgement_for: Callable[[str], Acknowledgement]) -> None:
        owed, self._owed = self._owed, {}
        asked, self._to_ask = self._to_ask, set()
        for peer in (*owed, *sorted(asked - set(owed))):
            payload = acknowledgement_for(peer)
            payload.resend = peer in asked
            self.answer(peer, payload, owed.get(peer, []))

    def answer(
        self, peer: str, payload: Acknowledgement, errors: list[str], correlation_id: str | None = None
    ) -> None:
        reply = Reply(result="FAILED" if errors else "OK", errors=errors)
        out = Outgoing(peer, payload, correlation_id=correlation_id, reply=reply)
        message_id = f"{self._name}/{peer}/acknowledges/{payload.sequence}"
        body = envelop(self._name, datetime.now(UTC), out, message_id, None, self._epoch)
        self._publish(peer, Acknowledgement.__name__, body)

    def _publish(self, peer: str, noun: str, body: bytes) -> None:
        self._counters.messages_out += 1
        try:
            self._transport.publish(topic(self._plant, Address(self._name, peer, noun)), body)
        except ValueError:
            if len(body) <= MOST_MESSAGE_BYTES:
                raise
            raise InputError(
                f"{self._name}: its {noun} for {peer} has {len(body):,} bytes, more than MQTT carries;"
                " split the fleet among more companies, or shorten simulator.history_days"
            ) from None
