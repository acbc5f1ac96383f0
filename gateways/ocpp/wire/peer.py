"""One end of an OCPP connection: to a charger, or to its back end."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Awaitable, Callable

from ocpp.messages import MessageType
from websockets.asyncio.connection import Connection

from fleetvpp.gateways.ocpp.wire.frames import Answer, Frame, Json, MessageId, read_frame
from fleetvpp.gateways.ocpp.wire.handling import until_one_ends

# The library logs a traceback for each port scan and broken handshake.
WEBSOCKETS_UNHEARD = logging.Logger("websockets", logging.CRITICAL)
MOST_QUEUED_CALLS = 20
MOST_FRAME_BYTES = 1 << 20
PING_S = 30.0
# A link counts as dead after this long without a frame. Where pings go unanswered, heartbeats must do.
SILENCE_S = 60.0
SILENCE_WITHOUT_PONGS_S = 150.0


class DeadLinkError(ConnectionError):
    pass


class Peer:
    """Calls in and answers in have their own tasks, so that neither can wait for the other for ever."""

    def __init__(
        self, socket: Connection, trace: Callable[[str, Frame | bytes], None], notice: Callable[[str], None]
    ) -> None:
        self.socket = socket
        self._trace = trace
        self._notice = notice
        self._calls: asyncio.Queue[Frame] = asyncio.Queue(MOST_QUEUED_CALLS)
        self._awaited: dict[str, asyncio.Future[Answer]] = {}
        self._clock = asyncio.get_running_loop().time
        self.heard_at = self._clock()
        self.on_frame: Callable[[], None] = lambda: None
        self.on_quiet: Callable[[], object] = lambda: None  # Should provoke a frame.

    async def serve(self, handle: Callable[[Frame], Awaitable[None]]) -> None:
        """Raises ConnectionClosed or DeadLinkError when the link has ended."""

        async def handle_calls() -> None:
            while True:
                await handle(await self._calls.get())

        await until_one_ends(self._receive(), handle_calls(), self._watch())

    async def call(
        self, action: str, payload: Json, wait_s: float, message_id: MessageId | None = None
    ) -> Answer | None:
        """Returns None if no answer comes in time."""
        message_id = message_id or secrets.token_hex(8)
        answer = self._awaited[str(message_id)] = asyncio.Future[Answer]()
        try:
            async with asyncio.timeout(wait_s):
                await self._send(Frame(MessageType.Call, message_id, action, payload))
                return await answer
        except TimeoutError:
            return None
        finally:
            del self._awaited[str(message_id)]

    async def reply(self, call: Frame, answer: Answer) -> None:
        kind = MessageType.CallError if answer.error else MessageType.CallResult
        await self._send(Frame(kind, call.message_id, answer.error or "", answer.payload))

    async def _send(self, frame: Frame) -> None:
        self._trace("to", frame)
        await self.socket.send(frame.text)

    async def _receive(self) -> None:
        while True:
            data = await self.socket.recv(decode=False)  # Or one stray byte would close the link.
            self.heard_at = self._clock()
            self.on_frame()
            frame = read_frame(data)
            self._trace("from", frame or data)
            if frame is None:
                self._notice("a frame was left out, since it is not OCPP")
            elif frame.kind == MessageType.Call:
                await self._calls.put(frame)
            elif (answer := self._awaited.get(str(frame.message_id))) and not answer.done():
                error = (frame.name or "GenericError") if frame.kind == MessageType.CallError else None
                answer.set_result(Answer(frame.payload, error))

    async def _watch(self) -> None:
        """Any frame proves the link, since some chargers never answer a ping."""
        pongs = None  # Not known yet.
        while True:
            await asyncio.sleep(self.heard_at + PING_S - self._clock())
            if self._clock() < self.heard_at + PING_S:
                continue
            if pongs is not False:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(PING_S / 2):
                        await (await self.socket.ping())
                    pongs = True
                    self.heard_at = self._clock()
                    continue
                pongs = bool(pongs)
            self.on_quiet()
            await asyncio.sleep(PING_S / 2)
            if self._clock() >= self.heard_at + (SILENCE_S if pongs else SILENCE_WITHOUT_PONGS_S):
                raise DeadLinkError("nothing came over it, not even an answer to a ping")
