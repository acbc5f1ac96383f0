"""Hosts any role on any transport."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fleetvpp.agents.runtime.courier import FIRST_RESEND_S, Courier
from fleetvpp.agents.runtime.durable import DurableRole, TurnInput, envelop
from fleetvpp.agents.runtime.inbox import Inbox, Letter
from fleetvpp.agents.runtime.pacing import Pacing, wall_time
from fleetvpp.agents.runtime.role import HandlingError, Outgoing, Role
from fleetvpp.agents.runtime.store import Store
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.protocol.envelope import Header, MalformedMessageError, Message, decode
from fleetvpp.protocol.messages.runtime import Acknowledgement
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario import OUTSIDERS
from fleetvpp.protocol.topics import address_of

# A finished agent stays this many resend periods for its last acknowledgements.
LINGER_RESENDS = 3


@dataclass(frozen=True)
class HostSettings:
    plant: str
    peers: Collection[str]
    state_file: Path
    live: bool = False  # Solves leave the event loop, and commits survive a power cut.
    resend_s: float = FIRST_RESEND_S


class Host:
    def __init__(
        self, make_role: Callable[[], Role[Any]], settings: HostSettings, transport: Transport, pacing: Pacing
    ) -> None:
        self._settings = settings
        self._transport = transport
        self._pacing = pacing
        self._store = Store(settings.state_file, survive_power_loss=settings.live)
        self.agent = DurableRole(make_role, self._store)
        self.name = self.agent.role.name
        self._inbox = Inbox(self.agent.links.handled)
        self._courier = Courier(settings.plant, self.name, self._store, transport, settings.resend_s)
        self._stirred = asyncio.Event()
        self._stopping = False
        self._upkeep_due = False
        self.connected = asyncio.Event()
        # Given what the role sends to its own name, once that turn is stored.
        self.on_own_mail: Callable[[Payload], None] = lambda _: None
        # The addresses at which it serves, such as "ocpp", known by the time it is connected.
        self.urls: dict[str, str] = {}

    def post(self, payload: Payload) -> None:
        """Mail for the role from its own process, which needs no broker."""
        body = envelop(self.name, wall_time(), Outgoing(self.name, payload), self.name, None)
        self._inbox.add_unnumbered(Letter(self.name, 0, "", body, decode(body)))
        self._stirred.set()

    def stop(self) -> None:
        """Ends `run` after the turn in hand."""
        self._stopping = True
        self._stirred.set()

    async def run(self) -> None:
        network = asyncio.create_task(self._transport.run(self._deliver, self._on_connected))
        network.add_done_callback(lambda _: self.stop())
        timer = asyncio.create_task(self._keep_time())
        try:
            await self._serve()
            self.agent.snapshot()
            self._courier.keep_up(self.agent.links.handled)
        finally:
            self._store.close()
            timer.cancel()
            network.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await network

    async def _serve(self) -> None:
        leave_at = None
        while not self._stopping:
            self._stirred.clear()
            finished = self.agent.links.finished
            turn = None if finished else self._pacing.next_turn(self._inbox, self.agent)
            if turn:
                await self._take(turn)
            if self._upkeep_due or finished:
                self._upkeep_due = False
                self._courier.keep_up(self.agent.links.handled)
            if finished and self.connected.is_set():
                leave_at = leave_at or time.monotonic() + LINGER_RESENDS * self._settings.resend_s
                if self._courier.is_idle or time.monotonic() >= leave_at:
                    return
            if turn:
                await asyncio.sleep(0)
            else:
                await self._stirred.wait()

    async def _take(self, turn: TurnInput) -> None:
        failed: list[tuple[Letter, str]] = []
        while True:
            try:
                if self._settings.live:
                    outcome = await asyncio.to_thread(self.agent.decide, turn, failed)
                else:
                    outcome = self.agent.decide(turn, failed)
                break
            except HandlingError as error:
                failed.append(self.agent.blame(turn, error))
        queued = self.agent.commit(turn, outcome)
        reasons = {id(letter): reason for letter, reason in outcome.failed}
        for letter in turn.letters:
            reason = reasons.get(id(letter))
            if letter.sequence:
                error = reason and f"message {letter.sequence}: {reason}"
                self._courier.owe_acknowledgement(letter.source, error)
            elif letter.message and letter.source in OUTSIDERS:
                self._answer(letter.message.header, reason)
        self._courier.send(queued)
        for out in outcome.outgoing:
            if out.destination == self.name:
                self.on_own_mail(out.payload)

    def _answer(self, header: Header, fault: str | None) -> None:
        """A message without a sequence number gets an acknowledgement of its own."""
        payload = Acknowledgement(sequence=self.agent.links.handled.get(header.source, 0))
        self._courier.answer(header.source, payload, [fault] if fault else [], header.message_id)

    def _on_connected(self) -> None:
        self._courier.greet([peer for peer in self._settings.peers if peer != self.name])
        self._hurry()
        self.connected.set()

    def _hurry(self) -> None:
        self._upkeep_due = True
        self._stirred.set()

    async def _keep_time(self) -> None:
        """Sets the pace of acknowledgements and resends, and of the wall clock's timer."""
        while True:
            await asyncio.sleep(self._settings.resend_s / 5)
            self._hurry()

    def _deliver(self, topic: str, body: bytes) -> None:
        message: Message[Any] | None = None
        header: Header | None
        try:
            message = decode(body)
            header, fault = message.header, None
        except MalformedMessageError as error:
            header, fault = error.header, str(error)
        if header and (misplaced := self._misplaced(topic, header)):
            header, fault = None, misplaced
        if fault:
            self.agent.set_aside(topic, body, fault)
        if header and message and isinstance(message.payload, Acknowledgement):
            self._courier.take_acknowledgement(header.source, message.payload)
            if message.payload.resend:
                self._hurry()
            return
        if header and header.sequence:
            letter = Letter(header.source, header.sequence, topic, body, message)
            if fault or self._inbox.is_repeat(letter):
                self._courier.owe_acknowledgement(
                    header.source, fault and f"message {header.sequence}: {fault}"
                )
            self._inbox.add(letter)
        elif header and message:
            self._inbox.add_unnumbered(Letter(header.source, 0, topic, body, message))
        elif header and header.source in OUTSIDERS:
            self._answer(header, fault)
        self._stirred.set()

    def _misplaced(self, topic: str, header: Header) -> str | None:
        if header.address != address_of(topic):
            return "the header's source, destination or noun differs from the topic"
        if header.source not in self._settings.peers or header.source == self.name:
            return f"header.source: {header.source!r} is not in the scenario"
        if not (header.sequence or header.source in OUTSIDERS or header.noun == Acknowledgement.__name__):
            return "header.sequence: this key is required"
        return None
