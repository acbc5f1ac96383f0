"""Keeps one station's link to the back end, and sends its calls one at a time, in their order."""

import asyncio
import contextlib
import random
import sqlite3
from collections.abc import Awaitable, Callable
from functools import partial

from websockets.exceptions import WebSocketException

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.proxy.dialling import Dialler
from fleetvpp.gateways.ocpp.proxy.spool import Entry, Spool, is_edge
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call
from fleetvpp.gateways.ocpp.wire.frames import Answer, Frame, Json, plain
from fleetvpp.gateways.ocpp.wire.handling import until_one_ends
from fleetvpp.gateways.ocpp.wire.peer import DeadLinkError, Peer
from fleetvpp.protocol.base import Model

FIRST_REDIAL_S = 1.0
LAST_REDIAL_S = 30.0
# A slow back end is waited for this long, since a call that is sent again may be billed twice.
ANSWER_WAIT_S = 60.0
COPY_WAIT_S = 10.0
# A start or a stop that meets a fault of the back end's own is tried for about an hour.
MOST_TRIES = 120
MOST_TRIES_IF_REFUSED = 3
_THEIR_FAULTS = ("InternalError", "GenericError")
MOST_COPIES = 200


class Greeting(Model):
    version: str | None = None  # That the station last spoke.
    boot: Json | None = None  # Until the back end has accepted it.


class Uplink:
    def __init__(
        self,
        station: Station,
        dialler: Dialler,
        spool: Spool,
        answer: Callable[[Frame], Awaitable[Answer]],
        on_settled: Callable[[Entry, Json | None], None],
    ) -> None:
        self._station = station
        self._dialler = dialler
        self._spool = spool
        self._answer = answer
        self._on_settled = on_settled
        self.greeting = station.facts.load(Greeting)
        self.is_wanted = False  # The back end sees the station online while it is, or has calls waiting.
        self.is_down = False  # It has failed, so that nobody should wait for it.
        self.on_down: Callable[[], None] = lambda: None
        self.questions: list[tuple[Call, asyncio.Future[Answer | None]]] = []
        self._copies: dict[str, Call] = {}  # By topic; a later one replaces one that waits.
        self._has_work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._tries = 0

    def copy(self, call: Call, topic: str) -> None:
        if topic in self._copies or len(self._copies) < MOST_COPIES:
            self._copies.pop(topic, None)
            self._copies[topic] = call
        self.stir()

    def stir(self) -> None:
        self._has_work.set()
        if (self._task is None or self._task.done()) and self._is_needed:
            self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    @property
    def _is_needed(self) -> bool:
        return self.greeting.version is not None and (self.is_wanted or self._spool.waiting > 0)

    def _fail(self, says: str) -> None:
        self.is_down = True
        self._station.notice(f"{says}; cards go by while_back_end_down, and transactions are kept for it")
        for _, answer in self.questions:
            if not answer.done():
                answer.set_result(None)
        self.questions = []
        self.on_down()

    async def _stay_connected(self) -> None:
        station, wait_s = self._station, FIRST_REDIAL_S
        while self._is_needed:
            opened_at, version = asyncio.get_running_loop().time(), str(self.greeting.version)
            try:
                async with await self._dialler.dial(station.identity, version) as socket:
                    peer = Peer(socket, partial(station.trace_frame, "back end"), station.notice)
                    await until_one_ends(
                        peer.serve(partial(self._handle, peer)), self._send_all(peer, version)
                    )
                continue
            except (OSError, ValueError, WebSocketException, sqlite3.OperationalError) as error:
                self._fail(f"its back end is out of reach ({plain(str(error) or type(error).__name__, 100)})")
            has_lasted = asyncio.get_running_loop().time() > opened_at + LAST_REDIAL_S
            wait_s = FIRST_REDIAL_S if has_lasted else wait_s
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))
            wait_s = min(2 * wait_s, LAST_REDIAL_S)

    async def _handle(self, peer: Peer, call: Frame) -> None:
        await peer.reply(call, await self._answer(call))

    async def _send_all(self, peer: Peer, version: str) -> None:
        """A driver who waits at the station comes first, and what only tells of the present comes last."""
        self.is_down = False
        while self._is_needed and version == self.greeting.version:
            self._has_work.clear()
            if self.greeting.boot is not None:
                await self._boot(peer, self.greeting.boot)
            elif self.questions:
                call, answer = self.questions[0]
                result = None if answer.done() else await peer.call(*call, COPY_WAIT_S)
                self.questions.pop(0)
                if not answer.done():
                    answer.set_result(result)
            elif entry := self._spool.next_waiting():
                await self._deliver(peer, entry)
            elif self._copies:
                topic, call = next(iter(self._copies.items()))
                await peer.call(*call, COPY_WAIT_S)
                if self._copies.get(topic) is call:
                    del self._copies[topic]
            else:
                await self._has_work.wait()

    async def _boot(self, peer: Peer, boot: Json) -> None:
        """The gateway has accepted the station already, since it has to be steered whatever is billed."""
        answer = await peer.call("BootNotification", boot, ANSWER_WAIT_S)
        if answer and answer.is_one_of("Accepted"):
            self.is_down = False
            if self.greeting.boot is boot:
                self.greeting.boot = None
                self._station.facts.save(self.greeting)
            return
        self._fail(f"its back end answered its boot with {answer.status if answer else 'nothing'}")
        interval_s = as_number(answer.payload.get("interval")) if answer else None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(3600, max(FIRST_REDIAL_S, interval_s or LAST_REDIAL_S))):
                while self.greeting.boot is boot and self._is_needed:
                    self._has_work.clear()
                    await self._has_work.wait()

    async def _deliver(self, peer: Peer, entry: Entry) -> None:
        """Its id stays the same, so that the back end can know a call whose answer was lost."""
        answer = await peer.call(entry.action, self._spool.as_sent(entry), ANSWER_WAIT_S, entry.fingerprint)
        if answer and not answer.error:
            self._tries = 0
            self.is_down = False
            self._on_settled(entry, answer.payload)
            return
        self._tries += 1
        is_their_fault = answer is None or answer.error in _THEIR_FAULTS
        is_worth_waiting = is_their_fault and is_edge(entry.action, entry.payload)
        status = answer.status if answer else "nothing"
        if self._tries >= (MOST_TRIES if is_worth_waiting else MOST_TRIES_IF_REFUSED):
            self._tries = 0
            self.is_down = False
            self._station.notice(
                f"its back end keeps answering a {entry.action} with {status}; it is given up"
            )
            self._on_settled(entry, None)
        elif answer is None:
            raise DeadLinkError(f"it did not answer a {entry.action}")
        elif is_edge(entry.action, entry.payload):
            self._fail(f"its back end answered a {entry.action} with {status}")
            await asyncio.sleep(min(LAST_REDIAL_S, FIRST_REDIAL_S * 2 ** min(self._tries - 1, 10)))
