"""Makes the gateway's calls to one connected station: one at a time, and limits first."""

import asyncio
import contextlib
import heapq
from collections.abc import AsyncIterator
from enum import IntEnum
from itertools import count

from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call
from fleetvpp.gateways.ocpp.wire.frames import Answer
from fleetvpp.gateways.ocpp.wire.peer import Peer

ANSWER_WAIT_S = 15.0
QUESTION_WAIT_S = 5.0


class Urgency(IntEnum):
    LIMIT = 0
    SAMPLE = 1
    COMMAND = 2
    SET_UP = 3


class Caller:
    def __init__(self, station: Station, peer: Peer) -> None:
        self._station = station
        self._peer = peer
        self._is_busy = False
        self._waiting: list[tuple[Urgency, int, asyncio.Event]] = []
        self._arrivals = count()
        # The first step of the set-up since the station's last frame. Some reboot on a question.
        self._suspect: str | None = None
        peer.on_frame = self._acquit

    async def call(self, call: Call, urgency: Urgency, wait_s: float | None = None) -> Answer | None:
        async with self._turn(urgency):
            return await self._peer.call(call.action, call.payload, wait_s or ANSWER_WAIT_S)

    async def ask(self, call: Call, step: str) -> Answer | None:
        """Makes a call of the set-up, unless it has cost the link before."""
        if step in self._station.habits.fatal_steps:
            return None
        async with self._turn(Urgency.SET_UP):
            self._suspect = self._suspect or step
            return await self._peer.call(call.action, call.payload, QUESTION_WAIT_S)

    async def glance(self, call: Call) -> None:
        """Makes a call that only prompts the station to send something."""
        await self.call(call, Urgency.SAMPLE, QUESTION_WAIT_S)

    def blame_lost_link(self) -> None:
        station = self._station
        if self._suspect:
            station.notice(f"its link was lost on {self._suspect}, which is left out from now on")
            station.habits.fatal_steps.append(self._suspect)
            station.facts.save(station.habits)
        self._suspect = None

    def _acquit(self) -> None:
        self._suspect = None

    @contextlib.asynccontextmanager
    async def _turn(self, urgency: Urgency) -> AsyncIterator[None]:
        place = (urgency, next(self._arrivals), asyncio.Event())
        heapq.heappush(self._waiting, place)
        self._pass_on()
        try:
            await place[-1].wait()
            yield
        finally:
            if place[-1].is_set():
                self._is_busy = False
            else:
                self._waiting.remove(place)
                heapq.heapify(self._waiting)
            self._pass_on()

    def _pass_on(self) -> None:
        if self._waiting and not self._is_busy:
            self._is_busy = True
            heapq.heappop(self._waiting)[-1].set()
