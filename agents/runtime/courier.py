"""Publishes an agent's messages until they are acknowledged, and acknowledges those it has handled."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from fleetvpp.agents.runtime.durable import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.store import Queued, Store
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.protocol.envelope import Reply
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.topics import Address, topic

FIRST_RESEND_S = 2.0
MOST_BACKOFF = 4
# Below the 1,000 messages that Mosquitto queues for a client before it drops them.
RESEND_BATCH = 500


@dataclass
class _Resend:
    """The timer of a peer that owes an acknowledgement."""

    due: float
    wait_s: float
    backlog_from: int | None = None  # More is queued than the last batch held, from this number on.


class Courier:
    def __init__(self, plant: str, name: str, store: Store, transport: Transport, resend_s: float) -> None:
        self._plant = plant
        self._name = name
        self._store = store
        self._transport = transport
        self._resend_s = resend_s
        self._resends = {peer: _Resend(0.0, resend_s) for peer in store.waiting_peers()}
        self._acknowledged: dict[str, int] = {}
        self._owed: dict[str, list[str]] = {}
        self._greet: Collection[str] = ()

    @property
    def is_idle(self) -> bool:
        return not self._resends

    def greet(self, peers: Collection[str]) -> None:
        """After connecting: whatever was sent either way meanwhile is lost, so both sides repeat it."""
        self._greet = peers
        for resend in self._resends.values():
            resend.due = 0.0

    def owe_acknowledgement(self, peer: str, error: str | None = None) -> None:
        errors = self._owed.setdefault(peer, [])
        if error and len(errors) < 10:
            errors.append(error)

    def take_acknowledgement(self, peer: str, acknowledgement: Acknowledgement) -> None:
        resend = self._resends.get(peer)
        if resend is None:
            return
        if acknowledgement.sequence > self._acknowledged.get(peer, 0):
            self._acknowledged[peer] = acknowledgement.sequence
        if acknowledgement.resend:
            resend.due = 0.0

    def send(self, queued: Sequence[Queued]) -> None:
        for message in queued:
            self._resends.setdefault(message.peer, _Resend(time.monotonic() + self._resend_s, self._resend_s))
            self._publish(message.peer, message.noun, message.body)

    def keep_up(self, handled: Mapping[str, int]) -> None:
        """Called a few times a second, so that one acknowledgement covers many messages."""
        self._acknowledge(handled)
        self._forget_acknowledged()
        for peer, resend in list(self._resends.items()):
            if time.monotonic() >= resend.due:
                batch = self._store.unacknowledged(peer, RESEND_BATCH)
                resend.wait_s = min(2 * resend.wait_s, MOST_BACKOFF * self._resend_s)
                resend.due = time.monotonic() + resend.wait_s
                resend.backlog_from = batch[-1].sequence + 1 if len(batch) == RESEND_BATCH else None
                self.send(batch)

    def _forget_acknowledged(self) -> None:
        acknowledged, self._acknowledged = self._acknowledged, {}
        if not acknowledged:
            return
        oldest = {peer: self._store.unacknowledged(peer, 1)[0].sequence for peer in acknowledged}
        with self._store.transaction():
            self._store.dequeue(acknowledged)
        for peer, sequence in acknowledged.items():
            resend = self._resends[peer]
            if not self._store.unacknowledged(peer, 1):
                del self._resends[peer]
            elif sequence + 1 == resend.backlog_from:
                resend.due = 0.0
            elif sequence >= oldest[peer] and resend.due:
                resend.due, resend.wait_s = time.monotonic() + self._resend_s, self._resend_s

    def _acknowledge(self, handled: Mapping[str, int]) -> None:
        owed, self._owed = self._owed, {}
        greet, self._greet = self._greet, ()
        for peer in (*owed, *(peer for peer in greet if peer not in owed)):
            payload = Acknowledgement(sequence=handled.get(peer, 0), resend=peer in greet)
            self.answer(peer, payload, owed.get(peer, []))

    def answer(
        self, peer: str, payload: Acknowledgement, errors: list[str], correlation_id: str | None = None
    ) -> None:
        reply = Reply(result="FAILED" if errors else "OK", errors=errors)
        out = Outgoing(peer, payload, correlation_id=correlation_id, reply=reply)
        message_id = f"{self._name}/{peer}/acknowledges/{payload.sequence}"
        self._publish(
            peer, Acknowledgement.__name__, envelop(self._name, datetime.now(UTC), out, message_id, None)
        )

    def _publish(self, peer: str, noun: str, body: bytes) -> None:
        self._transport.publish(topic(self._plant, Address(self._name, peer, noun)), body)
