"""Sends one MQTT charger its limits, and waits for signs that it has them."""

import asyncio
import contextlib
from collections.abc import Callable
from string import Template

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.mqtt.adapters import Topics
from fleetvpp.gateways.mqtt.feed import Feed
from fleetvpp.gateways.trace import Trace
from fleetvpp.protocol.messages.field import DeviceOrder
from fleetvpp.protocol.scenario.adapter import Command

CONFIRM_WAIT_S = 30.0
# A device that has not shown a setting by then may publish it only when it changes.
ECHO_WAIT_S = 3.0


class Commanding:
    def __init__(self, topics: Topics, watts_per_a: float, least_a: int, feed: Feed, trace: Trace) -> None:
        self._topics = topics
        self._adapter = topics.adapter
        self._watts_per_a = watts_per_a
        self._least_a = least_a
        self._feed = feed
        self._trace = trace
        self._has_news = asyncio.Event()
        self._live_messages = 0
        self.in_force: list[Command] = []

    def hear(self, is_retained: bool) -> None:
        self._live_messages += not is_retained
        self._has_news.set()

    @property
    def is_overridden(self) -> bool:
        return any(self._is_confirmed(command) is False for command in self.in_force)

    async def send(self, order: DeviceOrder) -> str | None:
        """Returns what went wrong, if anything did."""
        adapter = self._adapter
        templates = adapter.limit if order.current_a else adapter.pause or adapter.limit
        commands = [self._filled(template, order) for template in templates]
        heard_before = self._live_messages
        for template, command in zip(templates, commands, strict=True):
            if not await self._confirm(template, command, order):
                return f"nothing confirmed {command.topic}"
        # Commands that nothing confirms have at least to be followed by a sign of life.
        is_blind = any(command.confirmed_by is None for command in commands)
        if is_blind and not await self._wait(lambda: self._live_messages > heard_before, CONFIRM_WAIT_S):
            return "nothing was heard from it afterwards"
        self.in_force = commands
        return None

    async def _confirm(self, template: Command, command: Command, order: DeviceOrder) -> bool:
        if self._is_confirmed(command):  # What the device already shows is not written again.
            return True
        self._publish(command)
        if command.confirmed_by is None or await self._wait(lambda: self._is_confirmed(command), ECHO_WAIT_S):
            return True
        if self._is_confirmed(command) is None and (detour := self._detour(template, order)):
            self._publish(detour)
            await self._wait(lambda: self._is_confirmed(detour), ECHO_WAIT_S)
            self._publish(command)
        return await self._wait(lambda: self._is_confirmed(command), CONFIRM_WAIT_S - ECHO_WAIT_S)

    def _detour(self, template: Command, order: DeviceOrder) -> Command | None:
        """The same setting one amp off, so that the device has a change to publish."""
        shown = Template(template.confirmed_by.equals if template.confirmed_by else "").get_identifiers()
        if "id" in shown or not {"amps", "watts", "least_amps"} & set(shown):
            return None
        if order.current_a == 0 and "least_amps" not in shown:
            return None
        step_a = -1 if order.current_a > self._least_a else 1
        return self._filled(template, order, step_a)

    async def _wait(self, is_done: Callable[[], bool | None], wait_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while not is_done():
                    self._has_news.clear()
                    await self._has_news.wait()
        return bool(is_done())

    def _publish(self, command: Command) -> None:
        if self._trace.is_on:
            self._trace.write("to charger", [command.topic, command.payload])
        self._feed.publish(command.topic, command.payload)

    def _is_confirmed(self, command: Command) -> bool | None:
        proof = command.confirmed_by
        text = self._feed.text(self._topics.fill(proof.topic), proof.path) if proof else None
        return None if proof is None or text is None else text == proof.equals.lower()

    def _filled(self, command: Command, order: DeviceOrder, step_a: int = 0) -> Command:
        values = {
            "amps": order.current_a + step_a,
            "least_amps": self._least_a + step_a,
            "watts": int((order.current_a + step_a) * self._watts_per_a),
            "seconds": max(1, int((order.until - wall_time()).total_seconds())) if order.until else 0,
            "id": order.number,
        }
        proof = command.confirmed_by
        return Command.model_construct(
            topic=self._topics.fill(command.topic),
            payload=Template(command.payload).substitute(values),
            confirmed_by=proof
            and proof.model_copy(update={"equals": Template(proof.equals).substitute(values)}),
        )
