"""One station's connection, from its opening to its loss."""

import asyncio
import contextlib
import logging
import secrets
import sqlite3
from collections.abc import Coroutine
from functools import partial
from typing import Any

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from fleetvpp.gateways.ocpp.calls.v16 import Hearing16
from fleetvpp.gateways.ocpp.calls.v201 import Hearing201
from fleetvpp.gateways.ocpp.proxy.back_end import BackEnd
from fleetvpp.gateways.ocpp.stations.caller import Caller, Urgency
from fleetvpp.gateways.ocpp.stations.limiter import Limiter
from fleetvpp.gateways.ocpp.stations.operating import Operating
from fleetvpp.gateways.ocpp.stations.settings import Settings
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call, Dialect, Dialect16
from fleetvpp.gateways.ocpp.wire.frames import Answer, Frame
from fleetvpp.gateways.ocpp.wire.handling import until_one_ends
from fleetvpp.gateways.ocpp.wire.peer import Peer
from fleetvpp.gateways.ocpp.wire.profiles import Plug
from fleetvpp.protocol.messages.field import DeviceCommand

log = logging.getLogger(__name__)

# A station that reconnects does not boot, so a boot is waited for only this long.
BOOT_WAIT_S = 1.0
START_TRIES = 3
START_RETRY_S = 20.0


class StationConnection:
    def __init__(
        self, station: Station, socket: ServerConnection, dialect: Dialect, back_end: BackEnd | None
    ) -> None:
        self._station = station
        self._dialect = dialect
        self._back_end = back_end
        self._peer = Peer(socket, partial(station.trace_frame, "charger"), station.notice)
        self._peer.on_quiet = lambda: self._spawn(self._caller.glance(dialect.trigger("Heartbeat")))
        self._caller = Caller(station, self._peer)
        self._limiter = Limiter(station, dialect, self._caller)
        self._operating = Operating(station, dialect, self._caller, self._limiter)
        self._hearing = (Hearing16 if isinstance(dialect, Dialect16) else Hearing201)(station, self, back_end)
        self._has_greeted = asyncio.Event()
        self._jobs: set[asyncio.Task[None]] = set()
        self._steering: asyncio.Task[None] | None = None
        self._is_open = True

    async def serve(self) -> None:
        """Raises ConnectionClosed or DeadLinkError when the link has ended."""
        station = self._station
        for plug in station.plugs.values():
            station.board.lines[plug.charger_id] = self._limiter.take
        station.report_all("online")
        if self._back_end:
            self._back_end.attach(self._dialect, self._relay)
        self._steering = self._spawn(self._steer())
        try:
            await self._peer.serve(self._handle)
        finally:
            self.hang_up()

    def hang_up(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        self._peer.socket.transport.abort()
        self._caller.blame_lost_link()
        self._hearing.hang_up()
        for job in self._jobs:
            job.cancel()
        for plug in self._station.plugs.values():
            del self._station.board.lines[plug.charger_id]
        self._station.report_all("offline")
        if self._back_end:
            self._back_end.detach()

    def command(self, command: DeviceCommand) -> None:
        self._spawn(self._operating.carry_out(command))

    async def await_defaults(self) -> None:
        await self._limiter.await_defaults()

    def start_remotely(self, plug: Plug) -> None:
        self._spawn(self._start(plug))

    async def _start(self, plug: Plug) -> None:
        call = self._dialect.start(
            plug.config.connector, plug.config.start_tag or "", secrets.randbelow(2**31)
        )
        for _ in range(START_TRIES):
            answer = await self._caller.call(call, Urgency.COMMAND)
            if answer and answer.is_one_of("Accepted"):
                return
            status = answer.status if answer else "nothing"
            self._station.board.notice(plug.charger_id, f"to a start on plug-in it answered {status}")
            await asyncio.sleep(START_RETRY_S)
            if not self._hearing.awaits_start(plug):
                return

    async def _relay(self, call: Call) -> Answer | None:
        with contextlib.suppress(ConnectionClosed):
            return await self._caller.call(call, Urgency.COMMAND)
        return None

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._jobs.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._jobs.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, ConnectionClosed):
            log.error("%r is dropped after a fault of the gateway's", self._station.identity, exc_info=error)
            self.hang_up()

    async def _steer(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_greeted.wait(), BOOT_WAIT_S)
        settings = Settings(self._station, self._dialect, self._caller.ask)
        await settings.read_all()
        await self._limiter.clear_on_first_contact()

        async def complete() -> None:
            await settings.complete()
            await asyncio.Event().wait()

        await until_one_ends(self._limiter.run(settings), complete())

    async def _handle(self, call: Frame) -> None:
        is_boot = call.name == "BootNotification"
        if is_boot and self._steering:
            self._steering.cancel()  # It may have been deaf until now, or have forgotten.
            await asyncio.wait([self._steering])
        if call.name in ("StartTransaction", "TransactionEvent"):
            self._limiter.is_listening.clear()
        try:
            answer = await self._hearing.answer(call)
        except (TimeoutError, sqlite3.OperationalError):
            self._station.notice(
                "a call could not be stored, and was answered with an error to have it repeated"
            )
            answer = Answer({}, "InternalError")
        await self._peer.reply(call, answer)
        self._limiter.is_listening.set()
        self._has_greeted.set()
        if is_boot:
            self._steering = self._spawn(self._steer())
