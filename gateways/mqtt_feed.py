"""Follows devices' topics on one broker, and keeps the last value of each."""

import asyncio
import json
import logging
import secrets
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.gateways.numbers import as_number
from fleetvpp.protocol.scenario.adapter import Quantity

log = logging.getLogger(__name__)

RECONNECT_S = 1.0
MOST_PAYLOAD_BYTES = 1 << 16


class Feed:
    def __init__(self, broker: BrokerAddress) -> None:
        self._broker = broker
        self._connection: Connection | None = None
        self._payloads: dict[str, Any] = {}
        # Each is given the topic, and whether the value was retained and so may be old.
        self.listeners: dict[str, list[Callable[[str, bool], None]]] = defaultdict(list)
        self.on_lost: list[Callable[[], None]] = []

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
                    self._connection, has_warned = connection, False
                    for topic in self.listeners:
                        await connection.subscribe(topic)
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

    def _take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic not in self.listeners or len(payload) > MOST_PAYLOAD_BYTES:
            return
        text = payload.decode(errors="replace").strip()
        try:
            self._payloads[topic] = json.loads(text)
        except (ValueError, RecursionError):
            self._payloads[topic] = text or None
        for listener in self.listeners[topic] if text else ():
            listener(topic, is_retained)
