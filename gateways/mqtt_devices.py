"""Chargers and site meters that speak MQTT, each through its adapter."""

import asyncio
from string import Template

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.adapters import Topics
from fleetvpp.gateways.mqtt_feed import Feed
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.protocol.messages.field import DeviceOrder, DeviceReport
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.adapter import Command, Flag, Quantity, Value
from fleetvpp.protocol.scenario.gateway import OCPP, OtherBroker, SiteMeter

CONFIRM_WAIT_S = 30.0


def device_topics(scenario: Scenario, name: str) -> dict[str, tuple[set[str], set[str]]]:
    """For each device on the plant's own broker, the topics that the gateway reads and writes."""
    gateway, found = scenario.gateway[name], {}

    def is_here(device: OtherBroker) -> bool:
        return device.broker is None and device.broker_variable is None

    for site_name, site in gateway.sites.items():
        for key, charger in site.chargers.items():
            if charger.adapter != OCPP and is_here(charger):
                topics = Topics.of(scenario.name, gateway, key, charger)
                found[key] = (topics.heard, topics.commanded)
        if site.meter and is_here(site.meter):
            found[f"{site_name}/meter"] = ({site.meter.topic}, set[str]())
    return found


def follow_meter(site: str, meter: SiteMeter, feed: Feed, board: Switchboard) -> None:
    def take(topic: str, is_retained: bool) -> None:
        if not is_retained and (power_w := feed.number(topic, meter)) is not None:
            board.report(DeviceReport(kind="site_power", device=site, power_kw=power_w / 1000))

    feed.listeners[meter.topic].append(take)


class MqttCharger:
    def __init__(
        self, charger_id: str, topics: Topics, watts_per_a: float, feed: Feed, board: Switchboard
    ) -> None:
        self._id, self._topics, self._adapter = charger_id, topics, topics.adapter
        self._watts_per_a, self._feed, self._board = watts_per_a, feed, board
        self._is_online = self._has_left = False
        self._is_plugged: bool | None = None
        self._heard_in_stay: set[str] = set()  # The metered topics, apart from retained values.
        self._commanding: asyncio.Task[None] | None = None
        self._has_news = asyncio.Event()
        self._in_force: list[Command] = []
        for topic in topics.heard:
            feed.listeners[topic].append(self._take)
        feed.on_lost.append(self._go_offline)

    def _report(self, kind: str, **facts: object) -> None:
        self._board.report(DeviceReport.model_validate({"kind": kind, "device": self._id, **facts}))

    def _text(self, value: Value) -> str | None:
        return self._feed.text(self._topics.fill(value.topic), value.path)

    def _flag(self, flag: Flag | None) -> bool | None:
        if flag is None or (text := self._text(flag)) is None:
            return None
        if text in map(str.lower, flag.yes):
            return True
        return False if text in map(str.lower, flag.no) else None

    def _number(self, quantity: Quantity | None, only_on: str | None = None) -> float | None:
        if quantity is None or only_on not in (None, topic := self._topics.fill(quantity.topic)):
            return None
        return self._feed.number(topic, quantity)

    def _take(self, topic: str, is_retained: bool) -> None:
        self._has_news.set()
        if self._flag(self._adapter.online) is False:
            self._has_left = True
            self._go_offline()
            return
        is_plugged = self._flag(self._adapter.plugged)
        if not self._is_online and is_plugged is not None:
            self._is_online, self._board.lines[self._id] = True, self._take_order
            self._report("online")
        if not self._is_online:
            return
        if self._has_left or any(self._is_confirmed(command) is False for command in self._in_force):
            # It has restarted, or someone has changed its settings.
            self._has_left, self._in_force = False, []
            self._report("booted")
        if is_plugged and not self._is_plugged:
            self._heard_in_stay.clear()
            self._report("started")
            self._sample(None, is_history=True)
        if topic in self._topics.metered:
            self._sample(topic, is_retained)
        if is_plugged is False and self._is_plugged is not False:
            self._report("free")
        self._is_plugged = self._is_plugged if is_plugged is None else is_plugged

    def _sample(self, topic: str | None, is_history: bool) -> None:
        """Only the values on this topic are fresh."""
        current_a = None if topic is None or is_history else self._current_a(topic)
        energy_wh, power_w = self._number(self._adapter.energy_wh, topic), self._power_w(topic, current_a)
        self._report(
            "sampled",
            is_history=is_history,
            register_kwh=None if energy_wh is None else energy_wh / 1000,
            power_kw=None if power_w is None else max(0.0, power_w / 1000),
            current_a=current_a,
            soc_percent=self._number(self._adapter.soc_percent, topic),
        )

    def _current_a(self, topic: str) -> float | None:
        """Of the most loaded phase, if this topic has it. Another phase says nothing of the limit."""
        # A phase that is still unheard when another comes again was left by an earlier car.
        counted = self._heard_in_stay if topic in self._heard_in_stay else self._topics.metered
        self._heard_in_stay.add(topic)
        fresh_a = self._most_a({topic})
        return fresh_a if fresh_a == self._most_a(counted) else None

    def _most_a(self, topics: set[str]) -> float | None:
        phases = (phase for phase in self._adapter.current_a if self._topics.fill(phase.topic) in topics)
        return max((a for phase in phases if (a := self._number(phase)) is not None), default=None)

    def _power_w(self, topic: str | None, current_a: float | None) -> float | None:
        """Where phases are metered it goes with their current, since by itself it hides a loaded one."""
        fresh_w = self._number(self._adapter.power_w, topic)
        if current_a is None:
            return fresh_w if self._most_a(self._heard_in_stay) is None else None
        if fresh_w is None and (last_w := self._number(self._adapter.power_w)) is not None:
            return min(last_w, current_a * self._watts_per_a)  # It may be from before a lowering.
        return fresh_w

    def _go_offline(self) -> None:
        if self._is_online:
            self._is_online, self._is_plugged = False, None
            del self._board.lines[self._id]
            self._report("offline")
        self.stop_commanding()

    def stop_commanding(self) -> None:
        if self._commanding:
            self._commanding.cancel()

    def _take_order(self, order: DeviceOrder) -> None:
        self.stop_commanding()
        self._in_force = []
        self._commanding = asyncio.create_task(self._command(order))

    def _is_confirmed(self, command: Command) -> bool | None:
        proof = command.confirmed_by
        text = self._text(proof) if proof else None
        return None if proof is None or text is None else text == proof.equals.lower()

    async def _command(self, order: DeviceOrder) -> None:
        adapter = self._adapter
        commands = [
            self._filled(c, order)
            for c in (adapter.limit if order.current_a else adapter.pause or adapter.limit)
        ]
        for command in commands:
            # What the device already shows is not written again.
            if self._is_confirmed(command):
                continue
            self._feed.publish(command.topic, command.payload)
            try:
                async with asyncio.timeout(CONFIRM_WAIT_S):
                    while command.confirmed_by and not self._is_confirmed(command):
                        self._has_news.clear()
                        await self._has_news.wait()
            except TimeoutError:
                self._board.answer(order, "unanswered", f"nothing confirmed {command.topic}")
                return
        self._in_force = commands
        self._board.answer(order, "accepted")

    def _filled(self, command: Command, order: DeviceOrder) -> Command:
        values = {
            "amps": order.current_a,
            "watts": int(order.current_a * self._watts_per_a),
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
