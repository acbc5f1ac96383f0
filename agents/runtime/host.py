"""Hosts any role on any transport."""

import asyncio
import contextlib
import gc
import logging
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from fleetvpp.agents.runtime.courier import FIRST_RESEND_S, Courier
from fleetvpp.agents.runtime.durable import DurableRole, TurnInput, TurnOutcome
from fleetvpp.agents.runtime.health import Health
from fleetvpp.agents.runtime.inbox import Inbox, Letter
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.pacing import Pacing, wall_time
from fleetvpp.agents.runtime.parents import SILENT_AFTER_S, ParentWatch
from fleetvpp.agents.runtime.reception import Reception
from fleetvpp.agents.runtime.resync import Resync
from fleetvpp.agents.runtime.role import HandlingError, Outgoing, Role
from fleetvpp.agents.runtime.store import Store
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario.names import CLOCK, OUTSIDERS, RECORDER
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")

# A finished agent stays this many resend periods for its last acknowledgements.
LINGER_RESENDS = 3
# And this many while the clock or the recorder lacks something without which it cannot finish.
LONG_LINGER_RESENDS = 30
# On the wall clock, a timer whose work failed is tried again after this many resend periods.
TIMER_REST_RESENDS = 5
# A live agent that is stopped waits this long for the recorder to take its last turns.
HAND_OVER_S = 1.5
# paho leaves a small reference cycle for each message, and the commands have Python collect only rarely.
COLLECT_EVERY_MESSAGES = 1000
CANNOT_WRITE = (sqlite3.OperationalError, OSError)


@dataclass(frozen=True)
class HostSettings:
    plant: str
    peers: Collection[str]
    state_file: Path
    live: bool = False  # Solves leave the event loop, and commits survive a power cut.
    resend_s: float = FIRST_RESEND_S
    parents: Collection[str] = ()
    silent_after_s: float = SILENT_AFTER_S
    setup_digest: str | None = None  # When it changes, a live role is asked to adapt its state.
    outsiders: Collection[str] = OUTSIDERS

    @property
    def tick_s(self) -> float:
        """How often upkeep is done, and what has failed is tried again."""
        return self.resend_s / 5


class Host:
    def __init__(
        self, make_role: Callable[[], Role[Any]], settings: HostSettings, transport: Transport, pacing: Pacing
    ) -> None:
        self._settings = settings
        self._transport = transport
        self._pacing = pacing
        self._store = Store(settings.state_file, survive_power_loss=settings.live)
        try:
            self.agent = DurableRole(make_role, self._store, settings.outsiders)
            if settings.live:
                self.agent.go_live(settings.peers, settings.setup_digest, wall_time())
            self.name = self.agent.role.name
            self._courier = Courier(
                settings.plant,
                self.name,
                self._store,
                transport,
                settings.resend_s,
                counters=self.agent.counters,
                live=settings.live,
                epoch=self.agent.links.epoch,
                outsiders=settings.outsiders,
            )
        except sqlite3.Error as error:
            raise InputError(f"{settings.state_file}: cannot open the agent's state: {error}") from None
        self._inbox = Inbox(self.agent.links.handled, self.agent.links.epochs if settings.live else None)
        self._resync = Resync(self.agent, self._inbox, self._courier, self._store, settings.live)
        self._reception = Reception(
            self.agent, self._inbox, self._courier, self._resync, settings.peers, settings.live
        )
        self._parents = ParentWatch(self.agent, settings.parents, settings.silent_after_s)
        self._stirred = asyncio.Event()
        self._stopping = False
        self._upkeep_due = False
        self._has_own_mail = False
        self._is_closed = False
        self._disk_fault: str | None = None
        self._timer_fault: str | None = None
        self.connected = asyncio.Event()
        # Given what the role sends to its own name, once that turn is stored.
        self.on_own_mail: Callable[[Payload], None] = lambda _: None
        # The addresses at which it serves, such as "ocpp", known by the time it is connected.
        self.urls: dict[str, str] = {}

    def post(self, payload: Payload) -> None:
        """Mail for the role from its own process, which needs no broker."""
        self._has_own_mail = True
        body = envelop(self.name, wall_time(), Outgoing(self.name, payload), self.name, None)
        if not self._inbox.add_unnumbered(Letter(self.name, 0, "", body, decode(body))):
            self.agent.counters.dropped += 1
        self._stirred.set()

    def health(self) -> Health:
        """Reads no file, so it may be asked often."""
        now_s = time.monotonic()
        return Health(
            name=self.name,
            connected=self.connected.is_set()
            and not self._is_closed
            and getattr(self._transport, "is_connected", True),
            **asdict(self.agent.counters),
            outbox_messages=self._courier.waiting_messages,
            outbox_age_s=self._courier.longest_wait_s,
            heard_ago_s={peer: now_s - at for peer, at in self._reception.heard_at.items()},
            silent_parents=list(self.agent.links.silent_since),
            fault=self._disk_fault or self._timer_fault,
        )

    def stop(self) -> None:
        """Ends `run` after the turn in hand."""
        self._stopping = True
        self._stirred.set()

    async def run(self) -> None:
        network = asyncio.create_task(self._stay_connected())
        network.add_done_callback(lambda _: self.stop())
        timer = asyncio.create_task(self._tick())
        try:
            await self._until_written(self.agent.role.after_storing)
            await self._serve()
            with self._if_there_is_room():
                self.agent.snapshot()
            await self._hand_over()
        finally:
            self._is_closed = True
            self._store.close()
            timer.cancel()
            network.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await network

    async def _stay_connected(self) -> None:
        """An agent with sockets of its own has chargers to guard, so it never gives up on the broker."""
        has_warned = False
        while True:
            try:
                return await self._transport.run(self._deliver, self._on_connected)
            except InputError as error:
                if not self._has_own_mail:
                    raise
                if not has_warned:
                    log.warning("%s works on without the broker, and keeps trying: %s", self.name, error)
                has_warned = True
                await asyncio.sleep(self._settings.tick_s)

    async def _serve(self) -> None:
        finished_at = None
        recorded_upto = self.agent.links.sent.get(RECORDER, 0)  # The very last turn is not waited for.
        while not self._stopping:
            self._stirred.clear()
            if self._resync.fatal:
                raise InputError(f"{self._settings.state_file}: {self._resync.fatal}")
            finished = self.agent.links.finished
            turn = None if finished else self._pacing.next_turn(self._inbox, self.agent)
            if turn:
                recorded_upto = self.agent.links.sent.get(RECORDER, 0)
                await self._take(turn)
            if self._upkeep_due or finished:
                self._upkeep_due = False
                self._keep_up()
            if finished and self.connected.is_set():
                finished_at = finished_at or time.monotonic()
                if self._may_leave(time.monotonic() - finished_at, recorded_upto):
                    return
            if turn and self._has_cause_to_look():
                await asyncio.sleep(0)
            else:
                await self._stirred.wait()

    def _may_leave(self, lingered_s: float, recorded_upto: int) -> bool:
        """Once finished. The recorder cannot finish without our messages up to `recorded_upto`."""
        unrecorded, _ = self._store.weigh(RECORDER, recorded_upto)
        resends = LONG_LINGER_RESENDS if unrecorded or self._courier.has_mail_for(CLOCK) else LINGER_RESENDS
        return self._courier.is_idle or lingered_s >= resends * self._settings.resend_s

    async def _hand_over(self) -> None:
        leave_at = time.monotonic() + (HAND_OVER_S if self._settings.live and self.health().connected else 0)
        while True:
            with self._if_there_is_room():
                self._courier.keep_up(self._resync.acknowledgement_for)
            if not self._courier.has_mail_for(RECORDER) or time.monotonic() >= leave_at:
                return
            await asyncio.sleep(0.02)

    def _keep_up(self) -> None:
        if self._settings.live:
            self._courier.ask(self._parents.check(self._reception.heard_at, wall_time()))
        self._reception.acknowledge_held()
        with self._if_there_is_room():
            self._resync.remind(wall_time())
        with self._if_there_is_room():
            self._courier.keep_up(self._resync.acknowledgement_for)

    async def _take(self, turn: TurnInput) -> None:
        if turn.call:
            self._parents.take_missing(turn.call.missing, turn.time)
        outcome = await self._decide(turn)
        self.agent.counters.count_turn(outcome.seconds)
        for letter, reason in outcome.failed:
            self.agent.set_aside(letter.topic, letter.body, reason)
        queued = await self._until_written(lambda: self.agent.commit(turn, outcome))
        await self._until_written(self.agent.role.after_storing)
        self._reception.acknowledge_turn(turn, outcome)
        self._courier.send(queued)
        for out in outcome.outgoing:
            if out.destination == self.name:
                self.on_own_mail(out.payload)
        if self.agent.needs_snapshot:
            with self._if_there_is_room():
                self.agent.snapshot()

    async def _decide(self, turn: TurnInput) -> TurnOutcome:
        failed: list[tuple[Letter, str]] = []
        while True:
            try:
                if self._settings.live:
                    outcome = await asyncio.to_thread(self.agent.decide, turn, failed)
                else:
                    outcome = self.agent.decide(turn, failed)
            except HandlingError as error:
                failed.append(self.agent.blame(turn, error))
            except Exception as error:
                if not (self._settings.live and self._recover(error, turn, failed)):
                    raise
            else:
                self._timer_fault = None if self.agent.role.woke else self._timer_fault
                return outcome

    def _recover(self, error: Exception, turn: TurnInput, failed: list[tuple[Letter, str]]) -> bool:
        """A live turn failed outside any handler. A restart would fail alike, and stop the plant.

        Leaves the timer or the mail out of the turn. Returns False if there is neither to leave out.
        """
        cause, in_wake = f"{type(error).__name__}: {error}", self.agent.role.woke
        left_out = {id(letter) for letter, _ in failed}
        letters = [letter for letter in turn.letters if letter.message and id(letter) not in left_out]
        if isinstance(error, InputError) or not (in_wake or letters):
            return False
        log.error("%s failed in a turn, and goes on from the one before", self.name, exc_info=error)
        self.agent.restore()
        if in_wake:
            turn.may_wake, self._timer_fault = False, f"its timed work fails: {cause}"
            rest = timedelta(seconds=TIMER_REST_RESENDS * self._settings.resend_s)
            self.agent.timer_rests_until = turn.time + rest
            self.agent.set_aside("", b"", self._timer_fault)
        else:
            failed += [(letter, f"it could not be handled: {cause}") for letter in letters]
        return True

    async def _until_written(self, write: Callable[[], T]) -> T:
        """While the disk is full the agent acknowledges and sends nothing, so its peers keep their mail."""
        while True:
            try:
                result = write()
            except CANNOT_WRITE as error:
                if self._disk_fault is None:
                    self._disk_fault = f"it cannot write to {self._settings.state_file.parent}: {error}"
                    log.error("%s waits, since %s. Nothing is lost; make room", self.name, self._disk_fault)
                if self._stopping:
                    raise InputError(f"{self.name}: {self._disk_fault}") from None
                await asyncio.sleep(self._settings.tick_s)
            else:
                if self._disk_fault:
                    log.warning("%s can write again", self.name)
                self._disk_fault = None
                return result

    @contextlib.contextmanager
    def _if_there_is_room(self) -> Iterator[None]:
        """For upkeep, which comes round again."""
        try:
            yield
        except sqlite3.OperationalError as error:
            log.debug("%s put off its upkeep: %s", self.name, error)

    def _on_connected(self) -> None:
        self._courier.greet([peer for peer in self._settings.peers if peer != self.name])
        self._hurry()
        self.connected.set()

    def _hurry(self) -> None:
        self._upkeep_due = True
        self._stirred.set()

    async def _tick(self) -> None:
        """Sets the pace of acknowledgements and resends, and of the wall clock's timer."""
        while True:
            await asyncio.sleep(self._settings.tick_s)
            self._hurry()

    def _deliver(self, topic: str, body: bytes) -> None:
        if not self._is_closed:
            self._upkeep_due |= self._reception.take(topic, body)
            if self.agent.counters.messages_in % COLLECT_EVERY_MESSAGES == 0:
                gc.collect(0)
            if self._has_cause_to_look():
                self._stirred.set()

    def _has_cause_to_look(self) -> bool:
        is_ending = self.agent.links.finished or self._resync.fatal is not None
        return is_ending or self._upkeep_due or self._pacing.may_have_turn(self._inbox)
