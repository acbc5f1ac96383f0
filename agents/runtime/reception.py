"""Sorts what the transport delivers, and says which answer each sender is owed."""

import time
from collections.abc import Collection

from fleetvpp.agents.runtime.admission import Admission
from fleetvpp.agents.runtime.allowance import Allowance
from fleetvpp.agents.runtime.courier import Courier
from fleetvpp.agents.runtime.durable import DurableRole, TurnInput, TurnOutcome
from fleetvpp.agents.runtime.inbox import Inbox, Letter
from fleetvpp.agents.runtime.resync import Resync
from fleetvpp.protocol.envelope import peek_header
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.topics import address_of

# From this size on, it pays to look whether a message is a repeat before decoding it.
LARGE_BYTES = 10_000
REFUSALS_PER_S = 10


class Reception:
    def __init__(
        self,
        agent: DurableRole,
        inbox: Inbox,
        courier: Courier,
        resync: Resync,
        peers: Collection[str],
        live: bool,
    ) -> None:
        self._outsiders = agent.outsiders
        self._agent = agent
        self._name = agent.role.name
        self._inbox = inbox
        self._courier = courier
        self._resync = resync
        self._peers = peers
        self._live = live
        self._admission = Admission(self._name, peers, agent.outsiders)
        self._refusals = Allowance(REFUSALS_PER_S, REFUSALS_PER_S)
        self.heard_at: dict[str, float] = {}  # By peer, on the monotonic clock.

    def take(self, topic: str, body: bytes) -> bool:
        """Returns whether a peer is waiting for an answer."""
        self._agent.counters.messages_in += 1
        source = address_of(topic).source
        if refusal := self._admission.refusal_unread(source, body):
            self._refuse_unread(source, topic, body, refusal)
            return False
        if len(body) > LARGE_BYTES and (peeked := peek_header(body)) and self._inbox.has(peeked):
            self.heard_at[source] = time.monotonic()
            self._courier.owe_acknowledgement(source)
            return False
        header, message, fault = self._admission.examine(topic, body)
        if header is None:
            self._refuse_unread(source, topic, body, str(fault))
            return False
        self.heard_at[source] = time.monotonic()
        if fault:
            self._agent.set_aside(topic, body, fault)
        if self._live and header.epoch:
            self._inbox.follow(source, header.epoch)
        if message and isinstance(message.payload, Acknowledgement):
            self._resync.take_acknowledgement(header, message.payload)
            return message.payload.resend
        letter = Letter(source, header.sequence or 0, topic, body, message, self._inbox.epoch_of(source))
        if letter.sequence:
            self._take_numbered(letter, fault)
        else:
            self._take_unnumbered(letter, header.message_id, fault)
        return False

    def _take_numbered(self, letter: Letter, fault: str | None) -> None:
        """The next in line is answered after its turn. Any other shows that its sender lacks our count."""
        if fault or not self._inbox.is_next(letter):
            self._courier.owe_acknowledgement(letter.source, fault and f"message {letter.sequence}: {fault}")
        self._inbox.add(letter)

    def _take_unnumbered(self, letter: Letter, message_id: str, fault: str | None) -> None:
        if letter.message and not self._inbox.add_unnumbered(letter):
            self._agent.counters.dropped += 1
            self._answer(letter.source, message_id, f"{self._name} has too much waiting; send it again later")
        elif fault and letter.source in self._outsiders:
            self._answer(letter.source, message_id, fault)

    def acknowledge_turn(self, turn: TurnInput, outcome: TurnOutcome) -> None:
        """For a turn that has been stored."""
        reasons = {id(letter): reason for letter, reason in outcome.failed}
        for letter in turn.letters:
            reason = reasons.get(id(letter))
            if letter.sequence:
                error = reason and f"message {letter.sequence}: {reason}"
                self._courier.owe_acknowledgement(letter.source, error)
            elif letter.message and letter.source in self._outsiders:
                self._answer(letter.source, letter.message.header.message_id, reason)

    def acknowledge_held(self) -> None:
        """Letters that wait for a turn need no repeating."""
        for source in self._inbox.ready():
            self._courier.owe_acknowledgement(source)

    def _refuse_unread(self, source: str, topic: str, body: bytes, fault: str) -> None:
        self._agent.set_aside(topic, body, fault)
        if source in self._outsiders and source in self._peers and self._refusals.spend():
            header = peek_header(body)
            self._answer(source, header.message_id if header else None, fault)

    def _answer(self, outsider: str, message_id: str | None, fault: str | None) -> None:
        """A message without a sequence number gets an acknowledgement of its own."""
        payload = Acknowledgement(sequence=self._agent.links.handled.get(outsider, 0))
        self._courier.answer(outsider, payload, [fault] if fault else [], message_id)
