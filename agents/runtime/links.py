"""An agent's numbering of what it sends and handles, and the envelopes that carry the numbers."""

from collections.abc import Sequence
from datetime import UTC, datetime

from pydantic_core import to_json

from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.store import Queued
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import REVISION
from fleetvpp.protocol.messages.runtime import Turn
from fleetvpp.protocol.scenario.names import RECORDER

# A turn that wrote more reaches the recorder in several messages.
TURN_PART_BYTES = 8 * 2**20


def envelop(
    source: str, now: datetime, out: Outgoing, message_id: str, sequence: int | None, epoch: int | None = None
) -> bytes:
    """Returns a `Message` as JSON. Building the model first would take longer than all the rest."""
    header = {
        "verb": out.payload.verb,
        "noun": type(out.payload).__name__,
        "revision": REVISION,
        "timestamp": now.astimezone(UTC),
        "source": source,
        "destination": out.destination or RECORDER,
        "message_id": message_id,
    }
    if out.correlation_id is not None:
        header["correlation_id"] = out.correlation_id
    if sequence is not None:
        header["sequence"] = sequence
    if epoch is not None:
        header["epoch"] = epoch
    if out.expires is not None:
        header["expires"] = out.expires.astimezone(UTC)
    reply = b'"reply":%b,' % json_of(out.reply) if out.reply else b""
    return b'{"header":%b,%b"payload":%b}' % (to_json(header), reply, json_of(out.payload))


def json_of(model: Model) -> bytes:
    """Does as `model_dump_json(exclude_none=True)`, in half the time for a small model."""
    return model.__pydantic_serializer__.to_json(model, exclude_none=True)


def _in_parts(written: Sequence[bytes]) -> list[list[bytes]]:
    parts: list[list[bytes]] = [[]]
    size = 0
    for body in written:
        if parts[-1] and size + len(body) > TURN_PART_BYTES:
            parts.append([])
            size = 0
        parts[-1].append(body)
        size += len(body)
    return parts


class Links(Model):
    """Counters that change in the same transaction as the role's state."""

    # The last sequence numbers, by peer
    handled: dict[str, int] = {}
    sent: dict[str, int] = {}
    recent_ids: dict[str, list[str]] = {}  # by outsider
    notes: int = 0
    finished: bool = False
    # On the wall clock:
    epoch: int | None = None  # Drawn for a new state file.
    epochs: dict[str, int] = {}  # Of the messages that `handled` counts.
    turns: int = 0
    silent_since: dict[str, datetime] = {}  # by parent

    def seal(self, name: str, now: datetime, peer: str, out: Outgoing) -> Queued:
        sequence = self.sent[peer] = self.sent.get(peer, 0) + 1
        body = envelop(name, now, out, f"{name}/{peer}/{sequence}", sequence, self.epoch)
        return Queued(peer, sequence, type(out.payload).__name__, body)

    def seal_note(self, name: str, now: datetime, out: Outgoing) -> bytes:
        self.notes += 1
        return envelop(name, now, out, f"{name}/note/{self.notes}", None)

    def seal_copy(
        self, empty: Turn, written: Sequence[bytes], inputs: Sequence[bytes], snapshot: str | None
    ) -> list[Queued]:
        """A turn's copy for the recorder. Splicing JSON in is several times quicker than parsing it again."""
        queued: list[Queued] = []
        for part in _in_parts(written):
            turn = empty.model_copy(update={"continued": True}) if queued else empty
            sealed = self.seal(turn.record.agent, turn.record.time, RECORDER, Outgoing(RECORDER, turn))
            read = b'"inputs":[%b]' % b",".join(() if queued else inputs)
            if snapshot and not queued:
                read += b',"snapshot":%b' % snapshot.encode()
            head, _, tail = sealed.body.partition(b'"written":[]')
            body = b'%b"written":[%b]%b' % (head, b",".join(part), tail.replace(b'"inputs":[]', read))
            queued.append(Queued(RECORDER, sealed.sequence, sealed.noun, body))
        return queued
