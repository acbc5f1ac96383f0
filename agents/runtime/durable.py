"""Runs a role's turns so that a crash at any moment loses nothing and repeats nothing."""

import logging
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic import ValidationError
from pydantic_core import from_json, to_json

from fleetvpp.agents.runtime.allowance import Allowance
from fleetvpp.agents.runtime.health import Counters
from fleetvpp.agents.runtime.inbox import Letter
from fleetvpp.agents.runtime.links import Links, envelop, json_of
from fleetvpp.agents.runtime.role import HandlingError, Outgoing, Role
from fleetvpp.agents.runtime.snapshots import load_snapshot, snapshot_for_recording
from fleetvpp.agents.runtime.store import STATE_VERSION, JournalEntry, Queued, Store
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.charging_slots import Tariffs
from fleetvpp.protocol.messages.feeds import PublishedPrices, SolarForecast
from fleetvpp.protocol.messages.grid import FeederShare, GridLimits
from fleetvpp.protocol.messages.planning import Records
from fleetvpp.protocol.messages.runtime import (
    RoundCall,
    RoundReport,
    SetAside,
    SnapshotRequest,
    Turn,
    TurnRecord,
)
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario.names import CLOCK, OUTSIDERS, RECORDER, SIMULATOR
from fleetvpp.tables.errors import InputError

__all__ = ["DurableRole", "TurnInput", "TurnOutcome", "envelop"]

log = logging.getLogger(__name__)

# A restart takes the journal's turns again, so the journal is kept short in both count and work.
SNAPSHOT_EVERY_TURNS = 200
SNAPSHOT_EVERY_WORK_S = 1.0
MOST_SET_ASIDE_PER_TURN = 100
# A flood beyond this is only counted, so that it fills neither the log nor the recording.
SET_ASIDE_PER_S = 1
SET_ASIDE_BURST = 200
# An outsider's message without a sequence number is known again by its id, among this many.
REMEMBERED_IDS = 100
# After a long absence an agent first reads the mail that waited, lest it bid or settle on what it knew then.
LONG_ABSENCE = timedelta(minutes=1)
CATCH_UP = timedelta(seconds=3)
# Prices and forecasts come a day to a message. Each takes the place of the one this many days before it.
STANDING_DAYS = 21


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
    snapshot: str | None = None  # The state before the turn, if the recording needs it.


def _is_known_by_id(letter: Letter, outsiders: Collection[str]) -> bool:
    return not letter.sequence and letter.source in outsiders


def _standing_key(out: Outgoing) -> str | None:
    """Set for what holds until it is replaced, and so must be said again to a peer that has lost it."""
    if isinstance(out.payload, GridLimits | Tariffs):
        points = sorted(out.payload.limits) if isinstance(out.payload, GridLimits) else []
        return "/".join(("standing", str(out.destination), type(out.payload).__name__, *points))
    if isinstance(out.payload, PublishedPrices | SolarForecast) and out.payload.periods:
        day = out.payload.periods[0].start.toordinal() % STANDING_DAYS
        return f"standing/{out.destination}/{type(out.payload).__name__}/{day}"
    if isinstance(out.payload, FeederShare):
        return f"standing/{out.destination}/FeederShare/{out.payload.site}"
    return None


class DurableRole:
    def __init__(
        self, make_role: Callable[[], Role[Any]], store: Store, outsiders: Collection[str] = OUTSIDERS
    ) -> None:
        self.outsiders = outsiders
        self._make_role = make_role
        self._store = store
        self._notes: list[Payload] = []  # The host's own, for the next turn.
        self._set_aside_allowance = Allowance(SET_ASIDE_PER_S, SET_ASIDE_BURST)
        self._work_s = 0.0
        self._is_new = True  # Even an idle agent shows in the recording once, with its process id.
        self._live_peers: Collection[str] | None = None
        self._setup_digest: str | None = None
        self._is_replayed = False  # Whether `replay` takes its live turns again.
        self._owes_snapshot = False  # To the recording, with its next turn.
        self.counters = Counters()
        self.timer_rests_until: datetime | None = None
        self.began_without_state = store.fact("links") is None
        with self._refusing_damage():
            self.links = Links.model_validate_json(store.fact("links") or "{}")
        self.restore()

    def restore(self) -> None:
        role = self._make_role()
        with self._refusing_damage():
            if snapshot := self._store.fact("snapshot"):
                load_snapshot(role, snapshot, self._store.version)
            journal = [(entry, list(map(decode, entry.mail))) for entry in self._store.journal()]
        role.is_redoing = True
        for entry, stored_mail in journal:
            # Another release or scenario may not take what the one before it did.
            mail = [message for message in stored_mail if role.accepts(message.header)]
            try:
                role.turn(entry.time, mail, entry.woken)
            except HandlingError as error:
                log.warning("%s cannot take a stored turn again as it was: %s", role.name, error)
        role.is_redoing = False
        self.role = role
        self._journalled = len(journal)
        if self._store.version < STATE_VERSION:
            role.now = journal[-1][0].time if journal else datetime.fromtimestamp(0, UTC)
            role.after_upgrade()
            self._store.save_upgraded(role.state.model_dump_json())
            self._journalled = 0

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise InputError(f"{self._store.path}: the agent's state is damaged: {cause}") from None

    def go_live(self, peers: Collection[str], setup_digest: str | None, now: datetime) -> None:
        """On the wall clock an agent outlives changes of the scenario, and others outlive its state."""
        self._live_peers, self._setup_digest = peers, setup_digest
        self._is_replayed = self.role.records_idle_turns and self.role.name not in (SIMULATOR, RECORDER)
        self._owes_snapshot = self._is_replayed
        if self.began_without_state:
            self.links.epoch = 1 + secrets.randbelow(2**48)
        elif self._is_replayed and (self.role.state.wake_at or now) < now - LONG_ABSENCE:
            self.timer_rests_until = now + CATCH_UP
        if setup_digest and setup_digest != self._store.fact("setup"):
            if not self.began_without_state:
                self.role.now = now
                self.role.adapt()
            with self._store.transaction():
                self._store.save_snapshot(self.role.state.model_dump_json())
                self._store.set_fact("setup", setup_digest)
                self._store.dequeue({p: self.links.sent[p] for p in self.links.sent if p not in peers})

    def set_aside(self, topic: str, body: bytes, reason: str) -> None:
        self.counters.set_aside += 1
        if len(self._notes) < MOST_SET_ASIDE_PER_TURN and self._set_aside_allowance.spend():
            topic, reason = topic[:300], reason[:1000]
            log.warning("%s set aside a message on %r: %s", self.role.name, topic, reason)
            self.note(SetAside(topic=topic, reason=reason, excerpt=body[:1000].decode(errors="replace")))

    def note(self, payload: Payload) -> None:
        self._notes.append(payload)

    @property
    def has_notes(self) -> bool:
        return bool(self._notes)

    def decide(self, turn: TurnInput, failed: Sequence[tuple[Letter, str]] = ()) -> TurnOutcome:
        """Takes the turn in memory. It touches no file, so it may run on another thread.

        After a HandlingError, call again with what `blame` returns among the `failed`.
        """
        outcome = TurnOutcome(failed=list(failed))
        messages = []
        obeyed: set[tuple[str, str]] = set()
        left_out = {id(letter) for letter, _ in failed}
        for letter in turn.letters:
            if letter.message is None or id(letter) in left_out:
                continue
            header = letter.message.header
            is_known_by_id = _is_known_by_id(letter, self.outsiders)
            if is_known_by_id and (
                (header.source, header.message_id) in obeyed
                or header.message_id in self.links.recent_ids.get(header.source, ())
            ):
                continue
            if header.source == RECORDER and isinstance(letter.message.payload, SnapshotRequest):
                self._owes_snapshot = self._is_replayed
            elif header.expires and header.expires <= turn.time:
                outcome.failed.append((letter, f"it expired at {header.expires.isoformat()}"))
            elif not self.role.accepts(header):
                outcome.failed.append(
                    (letter, f"{self.role.name} takes no {header.noun} from {header.source}")
                )
            else:
                outcome.consumed.append(letter)
                messages.append(letter.message)
                if is_known_by_id:
                    obeyed.add((header.source, header.message_id))
        if self._owes_snapshot:
            outcome.snapshot = snapshot_for_recording(self.role)
        began = time.perf_counter()
        outcome.outgoing = self.role.turn(turn.time, messages, turn.may_wake)
        outcome.seconds = time.perf_counter() - began
        return outcome

    def blame(self, turn: TurnInput, error: HandlingError) -> tuple[Letter, str]:
        """Undoes a failed turn, and names the letter to leave out."""
        self.restore()
        if self._journalled and self._live_peers is not None:
            # More such letters may follow, and each would cost the journal's work again.
            with suppress(sqlite3.OperationalError):
                self.snapshot()
        return next(letter for letter in turn.letters if letter.message is error.message), str(error)

    def commit(self, turn: TurnInput, outcome: TurnOutcome) -> list[Queued]:
        """Stores the turn, the sequence numbers it used up and its output in one transaction.

        If that fails, nothing has changed, and it may be called again.
        """
        with self._changing_links():
            self._count_handled(turn, outcome)
            queued = self._seal_output(turn, outcome)
            self.links.finished = self.role.is_finished() or bool(turn.call and turn.call.last)
            if self.role.keeps_journal:
                mail = [letter.body for letter in outcome.consumed]
                self._store.append(JournalEntry(turn.time, self.role.woke, mail))
            else:
                self._store.save_snapshot(self.role.state.model_dump_json())
            self._store.enqueue(queued)
            for out in outcome.outgoing:
                if isinstance(out.payload, Records):
                    self._store.keep(turn.time, out.payload.records)
        self._notes, self._owes_snapshot = [], False
        self._is_new = self._is_new and not any(message.peer == RECORDER for message in queued)
        self._journalled += self.role.keeps_journal
        self._work_s += outcome.seconds
        return queued

    @property
    def needs_snapshot(self) -> bool:
        is_long = self._journalled >= SNAPSHOT_EVERY_TURNS or self._work_s >= SNAPSHOT_EVERY_WORK_S
        return is_long and self.role.keeps_journal

    def snapshot(self) -> None:
        with self._store.transaction():
            self._store.save_snapshot(self.role.state.model_dump_json())
        self._journalled, self._work_s = 0, 0.0

    def remind(self, peer: str, now: datetime) -> list[Queued]:
        """Queues once more the limits and tariffs that a peer was last told."""
        with self._changing_links():
            payloads = [decode(body).payload for body in self._store.facts_under(f"standing/{peer}/")]
            queued = [self.links.seal(self.role.name, now, peer, Outgoing(peer, p)) for p in payloads]
            self._store.enqueue(queued)
        return queued

    @contextmanager
    def _changing_links(self) -> Iterator[None]:
        before = json_of(self.links)
        try:
            with self._store.transaction():
                yield
                self._store.save_links(json_of(self.links).decode())
        except BaseException:
            self.links = Links.model_validate_json(before)
            raise

    def _count_handled(self, turn: TurnInput, outcome: TurnOutcome) -> None:
        for letter in turn.letters:
            if letter.sequence:
                self.links.handled[letter.source] = letter.sequence
                if letter.epoch:
                    self.links.epochs[letter.source] = letter.epoch
        for letter in outcome.consumed:
            if letter.message and _is_known_by_id(letter, self.outsiders):
                ids = self.links.recent_ids.setdefault(letter.source, [])
                ids[:] = [*ids, letter.message.header.message_id][-REMEMBERED_IDS:]

    def _seal_output(self, turn: TurnInput, outcome: TurnOutcome) -> list[Queued]:
        name, links = self.role.name, self.links
        queued: list[Queued] = []
        # An outsider has no host to record what it sends.
        written = [
            _strict_json(letter.body) for letter in outcome.consumed if letter.source in self.outsiders
        ]
        for out in (*(Outgoing(None, note) for note in self._notes), *outcome.outgoing):
            if out.destination is None:
                written.append(links.seal_note(name, turn.time, out))
            elif out.destination != name:
                sealed = links.seal(name, turn.time, out.destination, out)
                written.append(sealed.body)
                if self._live_peers is None or out.destination in self._live_peers:
                    queued.append(sealed)
                if self._live_peers is not None and (key := _standing_key(out)):
                    self._store.set_fact(key, sealed.body.decode())
        # The clock's calls are recorded as the rounds of the turns they cause.
        if name not in (CLOCK, RECORDER):
            queued += self._copy_for_recorder(turn, outcome, written)
        if turn.call:
            report = RoundReport(sent={q.peer: q.sequence for q in queued}, wake_at=self.role.state.wake_at)
            queued.append(links.seal(name, turn.time, CLOCK, Outgoing(CLOCK, report)))
        return queued

    def _copy_for_recorder(self, turn: TurnInput, outcome: TurnOutcome, written: list[bytes]) -> list[Queued]:
        role = self.role
        # What passes between an agent and its own sockets is not recorded, only what comes of it.
        consumed = [letter for letter in outcome.consumed if letter.source != role.name]
        is_news = consumed or self._is_new or outcome.snapshot or (role.woke and role.records_idle_turns)
        if not (written or is_news):
            return []
        record = TurnRecord(
            agent=role.name,
            time=turn.time,
            round=turn.call.round if turn.call else None,
            woken=role.woke,
            consumed=[letter.message.header.message_id for letter in consumed if letter.message],
            pid=os.getpid(),
            seconds=round(outcome.seconds, 6),
        )
        copy, inputs = Turn(record=record, written=[]), []
        if self._is_replayed:
            self.links.turns += 1
            copy.number = self.links.turns
            copy.setup_digest = self._setup_digest if outcome.snapshot else None
            inputs = [letter.body for letter in consumed if letter.source not in self.outsiders]
        return self.links.seal_copy(copy, written, inputs, outcome.snapshot)


def _strict_json(body: bytes) -> bytes:
    """Without the NaN that a parser lets pass in a field that nobody reads, but that JSON does not have."""
    return to_json(from_json(body), inf_nan_mode="null")
