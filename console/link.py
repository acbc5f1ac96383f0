"""The console's voice on the bus: it repeats each message until it is acknowledged."""

import asyncio
import contextlib
import uuid
from collections.abc import Callable
from datetime import timedelta

from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.protocol.envelope import MalformedMessageError, Reply, decode
from fleetvpp.protocol.messages.actions import Action, ClockPace, Order
from fleetvpp.protocol.messages.chargers import ChargerCommand
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario.names import CLOCK, CONSOLE, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.protocol.topics import Address, topic

REPEAT_S = 1.0
ANSWER_WAIT_S = 20.0
OVER = "The run is over, so nothing can be changed."


class RefusedError(Exception):
    """The action was not taken, for the reason given."""


class UnconfirmedError(Exception):
    """No answer came, so the action may or may not have been taken."""


class Link:
    """It lives on the loop that made it, and is connected only while a message awaits its answer."""

    def __init__(self, setup: Setup, connect: Callable[[str], Transport] | None) -> None:
        self._plant, self._is_simulated = setup.plant, setup.scenario.clock == "simulated"
        self._connect = connect
        self._loop = asyncio.get_running_loop()
        self._answers: dict[str, asyncio.Future[Reply]] = {}
        self._connected = asyncio.Event()
        self._session: tuple[Transport, asyncio.Task[None]] | None = None
        self.obstacle = None if connect else "This console was started without --broker, so it only reads."
        self.is_closed = False

    def close(self) -> None:
        self.obstacle, self.is_closed = OVER, True

    async def act(self, agent: str, order: Order | ClockPace | ChargerCommand) -> str:
        """From any thread's loop. Returns the id of the message, once it is acknowledged."""
        if self.obstacle:
            raise RefusedError(self.obstacle)
        sending = asyncio.run_coroutine_threadsafe(self._act(agent, order), self._loop)
        waiting = asyncio.wrap_future(sending)
        await asyncio.wait([waiting], timeout=ANSWER_WAIT_S)
        if waiting.done() and not waiting.cancelled():
            return waiting.result()
        if self.is_closed:
            raise RefusedError(OVER)
        sending.cancel()
        listener = SIMULATOR if self._is_simulated else agent
        raise UnconfirmedError(
            f"{listener} has not answered in {ANSWER_WAIT_S:g} s. If it is only busy, it may still obey."
        )

    async def insist(self, pace: ClockPace) -> None:
        """For as long as it takes the agents to start."""
        with contextlib.suppress(RefusedError):
            await self._act(CLOCK, pace)

    async def _act(self, agent: str, order: Order | ClockPace | ChargerCommand) -> str:
        if isinstance(order, ClockPace):
            # The clock records nothing, so the simulator gets a copy.
            return (await asyncio.gather(self._send(CLOCK, order), self._send(SIMULATOR, order)))[1]
        if self._is_simulated and not isinstance(order, ChargerCommand):
            return await self._send(SIMULATOR, Action.of(agent, order))
        return await self._send(agent, order)

    async def _send(self, destination: str, payload: Payload) -> str:
        message_id, now = f"{CONSOLE}/{uuid.uuid4().hex[:16]}", wall_time()
        # An agent that was stuck must not obey long after the operator gave up on it.
        expires = None if self._is_simulated else now + timedelta(minutes=5)
        body = envelop(CONSOLE, now, Outgoing(destination, payload, expires), message_id, None)
        address = topic(self._plant, Address(CONSOLE, destination, type(payload).__name__))
        answer = self._answers[message_id] = self._loop.create_future()
        try:
            transport, network = self._open()
            while not answer.done():
                if network.done():
                    raise RefusedError(f"Nothing was sent: {network.exception()}.")
                if self._connected.is_set():
                    transport.publish(address, body)
                await asyncio.wait([answer], timeout=REPEAT_S if self._connected.is_set() else 0.02)
        finally:
            del self._answers[message_id]
            if not self._answers and self._session:
                self._session[1].cancel()
                self._session = None
        if answer.result().result == "FAILED":
            raise RefusedError(f"{destination} refused it: {'; '.join(answer.result().errors)}")
        return message_id

    def _open(self) -> tuple[Transport, asyncio.Task[None]]:
        if self._connect is None:
            raise RefusedError(self.obstacle)
        if self._session is None:
            transport, self._connected = self._connect(CONSOLE), asyncio.Event()
            self._session = transport, asyncio.create_task(transport.run(self._deliver, self._connected.set))
        return self._session

    def _deliver(self, _topic: str, body: bytes) -> None:
        with contextlib.suppress(MalformedMessageError):
            message = decode(body)
            answer = self._answers.get(message.header.correlation_id or "")
            if answer and message.reply and not answer.done():
                answer.set_result(message.reply)
