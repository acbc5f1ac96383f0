"""Compares counts with each peer, and gets back in step when either has lost or restored its state."""

import logging
from datetime import datetime

from fleetvpp.agents.runtime.courier import Courier
from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.agents.runtime.inbox import Inbox
from fleetvpp.agents.runtime.store import Store
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.scenario.names import CLOCK

log = logging.getLogger(__name__)


class Resync:
    """The counts travel in acknowledgements."""

    def __init__(self, agent: DurableRole, inbox: Inbox, courier: Courier, store: Store, live: bool) -> None:
        self._agent = agent
        self._name = agent.role.name
        self._inbox = inbox
        self._courier = courier
        self._store = store
        self._live = live
        self._to_remind: set[str] = set()
        self._reminded: dict[str, tuple[int | None, int]] = {}  # The peer's epoch and count at the time.
        self.fatal: str | None = None  # On simulated time there is no getting back in step.

    def acknowledgement_for(self, peer: str) -> Acknowledgement:
        links = self._agent.links
        acknowledgement = Acknowledgement(sequence=links.handled.get(peer, 0))
        if peer not in self._agent.outsiders:
            epoch = links.epochs.get(peer, 0)
            if epoch == self._inbox.epoch_of(peer):
                acknowledgement.received = self._inbox.ready().get(peer)
            if self._live:
                acknowledgement.epoch, acknowledgement.forgotten = epoch, self._forgotten(peer)
        return acknowledgement

    def remind(self, now: datetime) -> None:
        """Tells the peers that have lost them the limits and tariffs that still hold."""
        for peer in list(self._to_remind):
            self._courier.send(self._agent.remind(peer, now))
            self._to_remind.remove(peer)

    def take_acknowledgement(self, header: Header, acknowledgement: Acknowledgement) -> None:
        peer, links = header.source, self._agent.links
        if acknowledgement.epoch not in (None, links.epoch or 0):
            # It counts the messages of a state file that is gone.
            acknowledgement.sequence, acknowledgement.received = 0, None
        if acknowledgement.resend:
            self._courier.owe_acknowledgement(peer)
        is_ahead = acknowledgement.sequence > links.sent.get(peer, 0)
        if self._live and peer not in self._agent.outsiders:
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

    def _forgotten(self, peer: str) -> int:
        """The last of our messages that we can no longer repeat."""
        oldest = self._store.oldest(peer)
        return oldest - 1 if oldest else self._agent.links.sent.get(peer, 0)
