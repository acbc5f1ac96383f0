"""Chargers that speak MQTT, each through its adapter."""

import asyncio
from collections import deque
from datetime import datetime, timedelta
from itertools import pairwise

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.chargers.draw import STANDBY_KW
from fleetvpp.gateways.chargers.limits_held import TOLERANCE_A
from fleetvpp.gateways.mqtt.adapters import Topics
from fleetvpp.gateways.mqtt.commanding import Commanding
from fleetvpp.gateways.mqtt.feed import Feed
from fleetvpp.gateways.numbers import device_time
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.gateways.trace import Trace
from fleetvpp.protocol.messages.field import DeviceCommand, DeviceOrder, DeviceReport
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.adapter import Flag, Quantity, Value
from fleetvpp.protocol.scenario.gateway import OCPP, OtherBroker

# A message this long after a device's will shows that it is back, whether or not it says so.
LAST_WORDS = timedelta(seconds=5)
# A device's cycle is the longest of the gaps between this many turns, since a command may bring one forward.
TURNS = 5
LEAST_TURNS = 3
LONGEST_CYCLE_S = 600.0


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


class MqttCharger:
    def __init__(
        self,
        charger_id: str,
        topics: Topics,
        watts_per_a: float,
        least_a: int,
        feed: Feed,
        board: Switchboard,
        trace: Trace,
    ) -> None:
        self._id = charger_id
        self._topics = topics
        self._adapter = topics.adapter
        self._watts_per_a = watts_per_a
        self._feed = feed
        self._board = board
        self._trace = trace
        self._commanding = Commanding(topics, watts_per_a, least_a, feed, trace)
        self._sending: asyncio.Task[None] | None = None
        self._is_online = False
        self._left_at: datetime | None = None  # By its own word, or its will.
        self._heard_at: datetime | None = None  # Retained values may be a dead device's, and do not count.
        self._is_plugged: bool | None = None  # As reported since it came online,
        self._was_plugged: bool | None = None  # and as last known, since a broker may lose it.
        self._heard_in_stay: set[str] = set()  # The metered topics, apart from retained values.
        self._turns: deque[datetime] = deque(maxlen=TURNS)
        self._needs: dict[str, object] = {}
        for topic in topics.heard:
            feed.listeners[topic].append(self._take)
        feed.on_lost.append(self._go_offline)
        feed.on_refused.append(self._take_refusal)
        board.command_lines[charger_id] = self._take_command

    def check_silence(self) -> None:
        silent_s = (wall_time() - self._heard_at).total_seconds() if self._heard_at else 0
        if self._adapter.silent_after_s and silent_s > self._adapter.silent_after_s:
            self._go_offline()

    def stop_commanding(self) -> None:
        if self._sending:
            self._sending.cancel()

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

    def _take_refusal(self, topic: str, says: str) -> None:
        if topic in self._topics.heard:
            self._board.notice(self._id, says)

    def _take(self, topic: str, is_retained: bool) -> None:
        if self._trace.is_on:
            self._trace.write(
                "retained" if is_retained else "from charger", [topic, self._feed.value(topic, "")]
            )
        self._commanding.hear(is_retained)
        if not self._is_there(topic, is_retained):
            return
        if not self._is_online:
            self._go_online()
        elif self._commanding.is_overridden:
            self._commanding.in_force = []
            self._report("overridden")
        if not is_retained and topic in self._topics.of_values(self._adapter.turn):
            self._turns.append(wall_time())
        is_plugged = self._was_plugged = self._plugged()
        if is_plugged and not self._is_plugged:
            self._heard_in_stay.clear()
            self._needs = {}
            self._report("started")
            self._sample(None, is_history=True)
        if topic in self._topics.metered:
            self._sample(topic, is_retained)
        if is_plugged and not is_retained and topic in self._topics.stated:
            self._report_needs()
        if is_plugged is False and self._is_plugged is not False:
            self._report("free", delay_s=self._adapter.blink_s)
        self._is_plugged = is_plugged

    def _is_there(self, topic: str, is_retained: bool) -> bool:
        now, online = wall_time(), self._adapter.online
        says_online = self._flag(online) if topic in self._topics.of_values(online) else None
        if says_online is False:
            self._left_at = now
            self._go_offline()
            return False
        if self._left_at and not says_online and (is_retained or now < self._left_at + LAST_WORDS):
            return False
        if not is_retained:
            self._heard_at = now
            return True
        return self._is_online or (
            not self._adapter.silent_after_s and self._flag(self._adapter.plugged) is not None
        )

    def _plugged(self) -> bool | None:
        if (is_plugged := self._flag(self._adapter.plugged)) is not None:
            return is_plugged
        drawn_a, power_w = self._most_a(self._topics.metered), self._number(self._adapter.power_w)
        is_drawing = (drawn_a or 0) > TOLERANCE_A or (power_w or 0) > 1000 * STANDBY_KW
        return is_drawing or self._was_plugged

    @property
    def _delay_s(self) -> float:
        if len(self._turns) < LEAST_TURNS:
            return self._adapter.delay_s
        return min(
            LONGEST_CYCLE_S,
            max((later - earlier).total_seconds() for earlier, later in pairwise(self._turns)),
        )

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

    def _report_needs(self) -> None:
        adapter = self._adapter
        needed_wh, battery_wh = self._number(adapter.needed_wh), self._number(adapter.battery_wh)
        departure = adapter.departure and self._feed.value(
            self._topics.fill(adapter.departure.topic), adapter.departure.path
        )
        needs: dict[str, object] = {
            "departure": device_time(departure),
            "needed_kwh": needed_wh and needed_wh / 1000,
            "battery_kwh": battery_wh and battery_wh / 1000,
        }
        # A figure that stays the same is not taken anew, or the need would grow with what has been charged.
        if needs != self._needs and any(needs.values()):
            self._report("needs", soc_percent=self._number(adapter.soc_percent), **needs)
        self._needs = needs

    def _go_online(self) -> None:
        self._is_online = True
        self._board.lines[self._id] = self._take_order
        self._report("online", delay_s=self._delay_s)
        shows_its_limit = any(command.confirmed_by for command in self._adapter.limit)
        if self._left_at or not shows_its_limit or self._commanding.is_overridden:
            self._commanding.in_force = []
            self._report("booted")
        self._left_at = None

    def _go_offline(self) -> None:
        if self._is_online:
            self._is_online = False
            self._is_plugged = None
            self._turns.clear()
            del self._board.lines[self._id]
            self._report("offline")
        self.stop_commanding()

    def _take_order(self, order: DeviceOrder) -> None:
        self.stop_commanding()
        self._commanding.in_force = []
        self._sending = asyncio.create_task(self._send(order))

    async def _send(self, order: DeviceOrder) -> None:
        if fault := await self._commanding.send(order):
            self._board.answer(order, "unanswered", fault)
        else:
            self._board.answer(order, "accepted", delay_s=self._delay_s)

    def _take_command(self, command: DeviceCommand) -> None:
        if command.asked.command == "trace":
            self._board.conclude(command, *self._trace.switch_on())
        else:  # A check asks for its profiles, and it has none.
            self._report("composite", order=command.number)
