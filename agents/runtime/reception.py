"""Takes in what the transport delivers, answers it, and keeps each link's two ends in step."""

import logging
import time
from collections.abc import Collection
from datetime import datetime

from fleetvpp.agents.runtime.admission import Admission, Allowance
from fleetvpp.agents.runtime.courier import Courier
from fleetvpp.agents.runtime.durable import DurableRole, TurnInput, TurnOutcome
from fleetvpp.agents.runtime.inbox import Inbox, Letter
from fleetvpp.agents.runtime.store import Store
from fleetvpp.protocol.envelope import Header, peek_header
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.scenario import CLOCK
from fleetvpp.protocol.topics import address_of

log = logging.getLogger(__name__)

# From this size on, it pays to look whether a message is a repeat before decoding it.
LARGE_BYTES = 10_000
REFUSALS_PER_S = 10


class Reception:
    def __init__(
        self,
        agent: DurableRole,
        inbox: Inbox,
        courier: Courier,
        store: Store,
        peers: Collection[str],
        live: bool,
    ) -> None:
        self._outsiders = agent.outsiders
        self._agent = agent
        self._name = agent.role.name
        self._inbox = inbox
        self._courier = courier
        self._store = store
        self._peers = peers
        self._live = live
        self._admission = Admission(self._name, peers, agent.outsiders)
        self._refusals = Allowance(REFUSALS_PER_S, REFUSALS_PER_S)
        self._to_remind: set[str] = set()
        self._reminded: dict[str, tuple[int | None, int]] = {}  # The peer's epoch and count at the time.
        self.heard_at: dict[str, float] = {}
        self.fatal: str | None = None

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
            self._take_acknowledgement(header, message.payload)
            return message.payload.resend
        if header.sequence:
            letter = Letter(source, header.sequence, topic, body, message, self._inbox.epoch_of(source))
            if fault or not self._inbox.is_next(letter):
                self._courier.owe_acknowledgement(source, fault and f"message {header.sequence}: {fault}")
            self._inbox.add(letter)
        elif message and not self._inbox.add_unnumbered(Letter(source, 0, topic, body, message)):
            self._agent.counters.dropped += 1
            self._answer(source, header.message_id, f"{self._name} has too much waiting; send it again later")
        elif fault and source in self._outsiders:
            self._answer(source, header.message_id, fault)
        return False

    def acknowledge(self, turn: TurnInput, outcome: TurnOutcome) -> None:
        """For a turn that has been stored."""
        reasons = {id(letter): reason for letter, reason in outcome.failed}
        for letter in turn.letters:
            reason = reasons.get(id(letter))
            if letter.sequence:
                error = reason and f"message {letter.sequence}: {reason}"
                self._courier.owe_acknowledgement(letter.source, error)
            elif letter.message and letter.source in self._outsiders:
                self._answer(letter.source, letter.message.header.message_id, reason)

    def keep_up(self, now: datetime) -> None:
        for source in self._inbox.ready():
            self._courier.owe_acknowledgement(source)
        for peer in list(self._to_remind):
            self._courier.send(self._agent.remind(peer, now))
            self._to_remind.remove(peer)

    def complete(self, peer: str, acknowledgement: Acknowledgement) -> None:
        epoch = self._agent.links.epochs.get(peer, 0)
        if epoch == self._inbox.epoch_of(peer):
            acknowledgement.received = self._inbox.ready().get(peer)
        if self._live:
            acknowledgement.epoch, acknowledgement.forgotten = epoch, self._forgotten(peer)

    def _forgotten(self, peer: str) -> int:
        oldest = self._store.oldest(peer)
        return oldest - 1 if oldest else self._agent.links.sent.get(peer, 0)

    def _refuse_unread(self, source: str, topic: str, body: bytes, fault: str) -> None:
        self._agent.set_aside(topic, body, fault)
        if source in self._outsiders and source in self._peers and self._refusals.spend():
            header = peek_header(body)
            self._answer(source, header.message_id if header else None, fault)

    def _answer(self, outsider: str, message_id: str | None, fault: str | None) -> None:
        """A message without a sequence number gets an acknowledgement of its own."""
        payload = Acknowledgement(sequence=self._agent.links.handled.get(outsider, 0))
        self._courier.answer(outsider, payload, [fault] if fault else [], message_id)

    def _take_acknowledgement(self, header: Header, acknowledgement: Acknowledgement) -> None:
        peer, links = header.source, self._agent.links
        if acknowledgement.epoch not in (None, links.epoch or 0):
            # It counts the messages of a state file that is gone.
            acknowledgement.sequence, acknowledgement.received = 0, None
        if acknowledgement.resend:
            self._courier.owe_acknowledgement(peer)
        is_ahead = acknowledgement.sequence > links.sent.get(peer, 0)
        if self._live and peer not in self._outsiders:
            self._get_in_step(header, acknowledgement)
        elif is_ahead and CLOCK in (peer, self._name) and self._agent.began_without_state:
            self.fatal = (
                "this state file is new, but the other agents are in the middle of a run;"
                " restore it, or delete them all and the recording to start again"
            )
        self._courier.take_acknowledgement(peer, acknowledgement)

    def _get_in_step(self, header: Header, acknowledgement: Acknowledgement) -> None:
        peer, handled = header.source, acknowledgement.sequence
        if acknowledgement.forgotten and self._inbox.skip(peer, acknowledgement.forgotten):
            log.warning("%s goes on without messages that %s no longer has", self._name, peer)
        if handled > self._agent.links.sent.get(peer, 0):
            log.warning("%s has an older state than %s has seen, and numbers on from there", self._name, peer)
            self._agent.links.sent[peer] = handled
        elif handled < self._forgotten(peer):
            if self._courier.has_mail_for(peer):
                self._courier.owe_acknowledgement(peer)
            if self._reminded.get(peer) != (header.epoch, handled):
                self._reminded[peer] = (header.epoch, handled)
                self._to_remind.add(peer)
