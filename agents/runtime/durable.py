"""Runs a role's turns so that a crash at any moment loses nothing and repeats nothing."""

import logging
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json

from fleetvpp.agents.runtime.inbox import Letter
from fleetvpp.agents.runtime.role import HandlingError, Outgoing, Role
from fleetvpp.agents.runtime.store import JournalEntry, Queued, Store
from fleetvpp.protocol.base import Model, explain
from fleetvpp.protocol.envelope import REVISION, Header, Message, decode, encode
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.messages.runtime import RoundCall, RoundReport, SetAside, Turn, TurnRecord
from fleetvpp.protocol.scenario import CLOCK, OUTSIDERS, RECORDER
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

# A restart takes the journal's turns again, so the journal is kept short in both count and work.
SNAPSHOT_EVERY_TURNS = 200
SNAPSHOT_EVERY_WORK_S = 1.0
MOST_SET_ASIDE_PER_TURN = 100
# An outsider's message without a sequence number is known again by its id, among this many.
REMEMBERED_IDS = 100


class Links(Model):
    """Counters that change in the same transaction as the role's state."""

    handled: dict[str, int] = {}
    sent: dict[str, int] = {}
    recent_ids: dict[str, list[str]] = {}  # by outsider
    notes: int = 0
    finished: bool = False


@dataclass
class TurnInput:
    time: datetime
    letters: list[Letter]
    may_wake: bool
    call: RoundCall | None = None


@dataclass
class TurnOutcome:
    consumed: list[Letter] = field(default_factory=list)
    outgoing: list[Outgoing] = field(default_factory=list)
    failed: list[tuple[Letter, str]] = field(default_factory=list)
    seconds: float = 0.0


def envelop(source: str, now: datetime, out: Outgoing, message_id: str, sequence: int | None) -> bytes:
    header = Header(
        verb=out.payload.verb,
        noun=type(out.payload).__name__,
        revision=REVISION,
        timestamp=now,
        source=source,
        destination=out.destination or RECORDER,
        message_id=message_id,
        correlation_id=out.correlation_id,
        sequence=sequence,
        expires=out.expires,
    )
    return encode(Message(header=header, reply=out.reply, payload=out.payload))


def _is_known_by_id(letter: Letter) -> bool:
    return not letter.sequence and letter.source in OUTSIDERS


class DurableRole:
    def __init__(self, make_role: Callable[[], Role[Any]], store: Store) -> None:
        self._make_role = make_role
        self._store = store
        self._set_aside: list[SetAside] = []
        self._work_s = 0.0
        self._is_new = True  # Even an idle agent shows in the recording once, with its process id.
        self.links = Links.model_validate_json(store.fact("links") or "{}")
        self.restore()

    def restore(self) -> None:
        self.role = self._make_role()
        if snapshot := self._store.fact("snapshot"):
            try:
                self.role.state = type(self.role.state).model_validate_json(snapshot)
            except ValidationError as error:
                raise InputError(f"{self.role.name}: its stored state is damaged: {explain(error)}") from None
        journal = self._store.journal()
        for entry in journal:
            self.role.turn(entry.time, [decode(body) for body in entry.mail], entry.woken)
        self._journalled = len(journal)

    def set_aside(self, topic: str, body: bytes, reason: str) -> None:
        if len(self._set_aside) < MOST_SET_ASIDE_PER_TURN:
            log.warning("%s set aside a message on %r: %s", self.role.name, topic, reason)
            excerpt = body[:1000].decode(errors="replace")
            self._set_aside.append(SetAside(topic=topic, reason=reason, excerpt=excerpt))

    @property
    def has_set_aside(self) -> bool:
        return bool(self._set_aside)

    def decide(self, turn: TurnInput, failed: Sequence[tuple[Letter, str]] = ()) -> TurnOutcome:
        """Takes the turn in memory. It touches no file, so it may run on another thread.

        After a HandlingError, `restore` and call again with that letter among the `failed`.
        """
        outcome = TurnOutcome(failed=list(failed))
        messages = []
        known = {(source, own_id) for source, ids in self.links.recent_ids.items() for own_id in ids}
        for letter in turn.letters:
            if letter.message is None or any(letter is bad for bad, _ in failed):
                continue
            header = letter.message.header
            if _is_known_by_id(letter):
                if (header.source, header.message_id) in known:
                    continue
                known.add((header.source, header.message_id))
            if header.expires and header.expires <= turn.time:
                outcome.failed.append((letter, f"it expired at {header.expires.isoformat()}"))
            elif not self.role.accepts(header):
                outcome.failed.append(
                    (letter, f"{self.role.name} takes no {header.noun} from {header.source}")
                )
            else:
                outcome.consumed.append(letter)
                messages.append(letter.message)
        began = time.perf_counter()
        outcome.outgoing = self.role.turn(turn.time, messages, turn.may_wake)
        outcome.seconds = time.perf_counter() - began
        return outcome

    def blame(self, turn: TurnInput, error: HandlingError) -> tuple[Letter, str]:
        """Undoes a failed turn, and names the letter to leave out."""
        self.restore()
        return next(letter for letter in turn.letters if letter.message is error.message), str(error)

    def commit(self, turn: TurnInput, outcome: TurnOutcome) -> list[Queued]:
        """Stores the turn, the sequence numbers it used up and its output in one transaction."""
        for letter, reason in outcome.failed:
            self.set_aside(letter.topic, letter.body, reason)
        for letter in turn.letters:
            if letter.sequence:
                self.links.handled[letter.source] = letter.sequence
        for letter in outcome.consumed:
            if letter.message and _is_known_by_id(letter):
                ids = self.links.recent_ids.setdefault(letter.source, [])
                ids[:] = [*ids, letter.message.header.message_id][-REMEMBERED_IDS:]
        queued = self._seal_turn(turn, outcome)
        self.links.finished = self.role.is_finished() or bool(turn.call and turn.call.last)
        self._journalled += 1
        self._work_s += outcome.seconds
        with self._store.transaction():
            self._store.append(JournalEntry(turn.time, self.role.woke, [x.body for x in outcome.consumed]))
            self._store.enqueue(queued)
            for out in outcome.outgoing:
                if isinstance(out.payload, Records):
                    self._store.keep(turn.time, out.payload.records)
            self._store.set_fact("links", self.links.model_dump_json())
        if self._journalled >= SNAPSHOT_EVERY_TURNS or self._work_s >= SNAPSHOT_EVERY_WORK_S:
            self.snapshot()
        return queued

    def snapshot(self) -> None:
        with self._store.transaction():
            self._store.save_snapshot(self.role.state.model_dump_json())
        self._journalled, self._work_s = 0, 0.0

    def _seal_turn(self, turn: TurnInput, outcome: TurnOutcome) -> list[Queued]:
        name = self.role.name
        # An outsider has no host to record what it sends.
        queued, recorded = [], [letter.body for letter in outcome.consumed if letter.source in OUTSIDERS]
        # What passes between an agent and its own sockets is not recorded, only what comes of it.
        consumed = [letter for letter in outcome.consumed if letter.source != name]
        is_news = consumed or self._is_new or (self.role.woke and self.role.records_idle_turns)
        notes = [Outgoing(None, note) for note in self._set_aside]
        self._set_aside = []
        for out in (*notes, *outcome.outgoing):
            if out.destination is None:
                self.links.notes += 1
                recorded.append(envelop(name, turn.time, out, f"{name}/note/{self.links.notes}", None))
            elif out.destination != name:
                queued.append(self._seal(turn.time, out.destination, out))
                recorded.append(queued[-1].body)
        # The clock's calls are recorded as the rounds of the turns they cause.
        if name not in (CLOCK, RECORDER) and (recorded or is_news):
            self._is_new = False
            record = TurnRecord(
                agent=name,
                time=turn.time,
                round=turn.call.round if turn.call else None,
                woken=self.role.woke,
                consumed=[x.message.header.message_id for x in consumed if x.message],
                pid=os.getpid(),
                seconds=round(outcome.seconds, 6),
            )
            copy = Turn(record=record, written=[from_json(body) for body in recorded])
            queued.append(self._seal(turn.time, RECORDER, Outgoing(RECORDER, copy)))
        if turn.call:
            report = RoundReport(sent={q.peer: q.sequence for q in queued}, wake_at=self.role.state.wake_at)
            queued.append(self._seal(turn.time, CLOCK, Outgoing(CLOCK, report)))
        return queued

    def _seal(self, now: datetime, peer: str, out: Outgoing) -> Queued:
        sequence = self.links.sent[peer] = self.links.sent.get(peer, 0) + 1
        body = envelop(self.role.name, now, out, f"{self.role.name}/{peer}/{sequence}", sequence)
        return Queued(peer, sequence, type(out.payload).__name__, body)
