"""Follows devices' topics on one broker, and keeps the last value of each."""

import asyncio
import json
import logging
import secrets
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection, RefusedTopicError
from fleetvpp.gateways.numbers import as_number
from fleetvpp.protocol.scenario.adapter import Quantity

log = logging.getLogger(__name__)

RECONNECT_S = 1.0
# AWS IoT Core allows no more on a connection, so further devices get another.
MOST_SUBSCRIPTIONS = 50
MOST_PAYLOAD_BYTES = 1 << 16


class Feed:
    def __init__(self, broker: BrokerAddress) -> None:
        self._broker = broker
        self._connection: Connection | None = None
        self._payloads: dict[str, Any] = {}
        # Each is given the topic, and whether the value was retained and so may be old.
        self.listeners: dict[str, list[Callable[[str, bool], None]]] = defaultdict(list)
        self.on_lost: list[Callable[[], None]] = []
        # Each is given a topic that cannot be followed, and a line about it for the operator.
        self.on_refused: list[Callable[[str, str], None]] = []

    def has_room_for(self, topics: set[str]) -> bool:
        return not self.listeners or len(self.listeners.keys() | topics) <= MOST_SUBSCRIPTIONS

    def value(self, topic: str, path: str) -> Any:
        value = self._payloads.get(topic)
        for step in filter(None, path.split(".")):
            if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
                value = value[int(step)]
            else:
                value = value.get(step) if isinstance(value, dict) else None
        return value

    def text(self, topic: str, path: str) -> str | None:
        """So that true equals "true", and 16.0 equals "16"."""
        value = self.value(topic, path)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return None if value is None else str(value).lower()

    def number(self, topic: str, quantity: Quantity) -> float | None:
        number = as_number(self.value(topic, quantity.path))
        return None if number is None else as_number(number * quantity.scale)

    def publish(self, topic: str, payload: str) -> None:
        if self._connection:
            self._connection.publish(topic, payload.encode())

    async def run(self) -> None:
        has_warned = False
        while True:
            connection = Connection(self._broker, f"fleetvpp-{secrets.token_hex(6)}", self._take)
            try:
                async with connection.opened():
                    self._connection = connection
                    for topic in self.listeners:
                        await self._subscribe(connection, topic)
                    has_warned = False
                    await connection.stay()
            except OSError as error:
                if not has_warned:
                    log.warning("The devices' broker at %s is tried again: %s", self._broker, error)
                has_warned = True
            finally:
                self._connection = None
            self._payloads.clear()
            for lost in self.on_lost:
                lost()
            await asyncio.sleep(RECONNECT_S)

    async def _subscribe(self, connection: Connection, topic: str) -> None:
        """One topic that is refused costs no other."""
        try:
            await connection.subscribe(topic)
        except RefusedTopicError:
            self._refuse(
                topic, f"the broker refused the subscription to {topic}, by its access list or a limit"
            )
        except OSError as error:
            raise ConnectionError(f"{error}, on the subscription to {topic}") from None

    def _refuse(self, topic: str, says: str) -> None:
        for refused in self.on_refused:
            refused(topic, says)

    def _take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic not in self.listeners:
            return
        if len(payload) > MOST_PAYLOAD_BYTES:
            self._refuse(topic, f"a message on {topic} was left out, since it is over 64 KiB")
            return
        text = payload.decode(errors="replace").strip()
        try:
            self._payloads[topic] = json.loads(text)
        except (ValueError, RecursionError):
            self._payloads[topic] = text or None
        for listener in self.listeners[topic] if text else ():
            listener(topic, is_retained)
