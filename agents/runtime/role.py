"""A role is a state machine without I/O: messages and the time go in, messages come out."""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, Generic, NamedTuple, TypeVar

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Header, Message, P, Reply
from fleetvpp.protocol.messages.planning import Record, Records
from fleetvpp.protocol.payload import Payload


class RoleState(Model):
    """All that a role remembers. It must survive a round trip through JSON unchanged."""

    wake_at: datetime | None = None


S = TypeVar("S", bound=RoleState)


class Outgoing(NamedTuple):
    destination: str | None  # None makes it a note, which only the recording gets.
    payload: Payload
    expires: datetime | None = None
    correlation_id: str | None = None
    reply: Reply | None = None


class HandlingError(Exception):
    """A handler failed on this message, and may have left the state half changed."""

    def __init__(self, message: Message[Any], cause: Exception) -> None:
        super().__init__(f"it could not be handled: {type(cause).__name__}: {cause}")
        self.message = message


class Role(Generic[S]):
    """Handlers take in facts; `wake` decides.

    A handler that wants a decision calls `wake_by(self.now)`. The host wakes the role once its
    mail has settled, so that a burst of messages costs one solve.
    """

    now: datetime
    woke = False  # Whether the last turn ran `wake`.
    records_idle_turns = True  # Timed turns that write nothing. Replay leaves out a role without them.
    keeps_journal = True  # If not, its whole state is stored with each turn, and no turn is taken twice.
    is_redoing = False  # Set by its host while it takes stored turns again.

    def __init__(self, name: str, state: S, seed: int = 0) -> None:
        self.name = name
        self.state = state
        self._seed = seed
        self._handlers: dict[tuple[str, str], Callable[[Message[Any]], None]] = {}
        self._outgoing: list[Outgoing] = []
        self._records: list[Record] = []

    def on(self, payload: type[P], senders: Collection[str], handler: Callable[[Message[P]], None]) -> None:
        for sender in senders:
            self._handlers[payload.__name__, sender] = handler

    def accepts(self, header: Header) -> bool:
        return (header.noun, header.source) in self._handlers

    def wake(self) -> None:
        """Runs when `state.wake_at` has come; the timer is cleared first."""

    def after_mail(self) -> None:
        """Runs at the end of every turn's messages."""

    def adapt(self) -> None:
        """Fits a state that was stored under another scenario to this one. It may set the timer, not send."""

    def upgraded_state(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Reshapes the JSON of a version 1 snapshot, from a state file or a recording, for validation."""
        return stored

    def after_upgrade(self) -> None:
        """Runs once, when a version 1 file's journal has been taken again. It may set the timer, not send.

        `self.now` is not the present: it is the last journalled turn's time, or 1970 if there is none.
        So only set flags here, and leave the work to `wake` with `wake_by(self.now)`.
        """

    def after_storing(self) -> None:
        """The place for I/O. Runs after each stored turn and after a restart, again until no OSError."""

    def is_finished(self) -> bool:
        return False

    def turn(
        self, now: datetime, messages: Sequence[Message[Any]] = (), may_wake: bool = False
    ) -> list[Outgoing]:
        """If the mail sets off messages, their effects come first and the timer waits for another turn."""
        self.now, self.woke = now, False
        self._outgoing, self._records = [], []
        for message in messages:
            try:
                self._handlers[message.header.noun, message.header.source](message)
            except Exception as error:
                raise HandlingError(message, error) from error
        self.after_mail()
        due = self.state.wake_at is not None and self.state.wake_at <= now
        self.woke = may_wake and due and not (messages and any(out.destination for out in self._outgoing))
        if self.woke:
            self.state.wake_at = None
            self.wake()
        if self._records:
            self.note(Records(records=self._records))
        return self._outgoing

    def send(
        self,
        destination: str,
        payload: Payload,
        *,
        expires: datetime | None = None,
        correlation_id: str | None = None,
        reply: Reply | None = None,
    ) -> None:
        self._outgoing.append(Outgoing(destination, payload, expires, correlation_id, reply))

    def note(self, payload: Payload) -> None:
        self._outgoing.append(Outgoing(None, payload))

    def keep(
        self,
        entity: str,
        own_id: str,
        planned: Mapping[str, Any] | None = None,
        actual: Mapping[str, Any] | None = None,
    ) -> None:
        """Adds to the agent's historical records."""
        self._records.append(
            Record(entity=entity, id=own_id, planned=dict(planned or {}), actual=dict(actual or {}))
        )

    def wake_by(self, moment: datetime) -> None:
        self.state.wake_at = min(moment, self.state.wake_at or moment)

    def seed_for(self, purpose: str) -> int:
        """Derived rather than drawn, so that no generator's state needs storing."""
        return zlib.crc32(f"{self._seed}/{self.name}/{self.now.timestamp()}/{purpose}".encode())
