"""Stand-ins for MQTT chargers that act when their own cycle comes round, on the tests' clock."""

import asyncio
import contextlib
import json
from datetime import timedelta

from chargers import Clock
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection


class Device:
    """Its car follows what it is offered at once. While it is not linked, nothing gets through either way."""

    phases = 3

    def __init__(self, name, **quirks):
        self.identity, self.is_linked, self.is_plugged, self.is_blinking = name, True, False, False
        self.amps, self.is_on, self.offered_a, self.appetite_a = 16, False, 0, 16
        self.register_wh, self.stays_wh, self.commands, self.said = 5000, [], [], {}
        self.on_change = lambda: None
        vars(self).update(quirks)

    @property
    def drawn_a(self):
        return min(self.offered_a, self.appetite_a) if self.is_plugged and not self.is_blinking else 0

    @property
    def watts(self):
        return self.drawn_a * 230 * self.phases

    @contextlib.asynccontextmanager
    async def on(self, url):
        self._connection = Connection(BrokerAddress.parse(url), f"device-{id(self)}", self._hear)
        async with self._connection.opened():
            await self._connection.subscribe(self.filter)
            await self._connection.subscribe(f"echo/{self.identity}")
            yield self

    def _hear(self, topic, body, _is_retained):
        if topic.startswith("echo/"):
            self._echoed.set()
        elif self.is_linked:
            self.commands.append((topic, body.decode()))
            self.obey(topic.split("/"), body.decode())
            self.on_change()

    def say(self, topic, value, only_if_new=False):
        text = value if isinstance(value, str) else json.dumps(value)
        if self.is_linked and not (only_if_new and self.said.get(topic) == text):
            self.said[topic] = text
            self._connection.publish(topic, text.encode(), retain=True)

    def arrive(self):
        self.is_plugged = True
        self.stays_wh.append(0)

    def depart(self):
        self.is_plugged = False

    def draw(self, seconds):
        if self.is_plugged:
            self.stays_wh[-1] += (drawn_wh := round(self.watts * seconds / 3600))
            self.register_wh += drawn_wh

    def sample(self):
        self.tick()
        self.on_change()

    async def talk(self):
        """Returns once the broker has passed on all that it has said."""
        self._echoed = asyncio.Event()
        self._connection.publish(f"echo/{self.identity}", b"")
        await asyncio.wait_for(self._echoed.wait(), 30)


class Evcc(Device):
    """It echoes a new setting at once, meters often, and steers this loadpoint only once in `cycle_s`."""

    cycle_s, turn_at = 30, None

    @property
    def keys(self):
        return f'adapter = "evcc", device = "1", root = "evcc-{self.identity}"'

    @property
    def filter(self):
        return f"evcc-{self.identity}/loadpoints/1/+/set"

    def own(self, key, value, only_if_new=False):
        self.say(f"evcc-{self.identity}/loadpoints/1/{key}", value, only_if_new)

    def obey(self, levels, text):
        if levels[3] == "mode":
            self.is_on = text == "now"
            self.own("mode", text)
        elif int(text) != self.amps:
            self.amps = int(text)
            self.own("maxCurrent", self.amps)

    def tick(self):
        self.own("chargePower", self.watts)
        for phase in (1, 2, 3):
            self.own(f"chargeCurrents/l{phase}", self.drawn_a * (phase <= self.phases))
        self.own("chargedEnergy", self.register_wh)
        if self.turn_at is None or Clock.now() >= self.turn_at:
            self.turn_at = Clock.now() + timedelta(seconds=self.cycle_s - 1)
            self.own("connected", self.is_plugged)
            self.own("mode", "now" if self.is_on else "off")
            self.offered_a = self.amps * self.is_on


class GoE(Device):
    """It has no will, and pulling the cable ends a pause."""

    @property
    def keys(self):
        return f'adapter = "go-e", device = "{self.identity}"'

    @property
    def filter(self):
        return f"go-eCharger/{self.identity}/+/set"

    def obey(self, levels, text):
        if levels[2] == "frc":
            self.is_on = text == "2"
        else:
            self.amps = int(text)
        self.tick()

    def depart(self):
        super().depart()
        self.is_on = True
        self.offered_a = self.amps

    def tick(self):
        self.offered_a = self.amps * self.is_on
        car = 1 if self.is_blinking or not self.is_plugged else 2
        for key, value in {
            "eto": self.register_wh,
            "car": car,
            "amp": self.amps,
            "frc": 1 + self.is_on,
        }.items():
            self.say(f"go-eCharger/{self.identity}/{key}", value, only_if_new=True)
        nrg = [230, 230, 230, 0, *[self.drawn_a] * 3, 0, 0, 0, 0, self.watts]
        self.say(f"go-eCharger/{self.identity}/nrg", nrg)


class Everest(Device):
    """It has neither a will nor a reply."""

    state = None

    @property
    def keys(self):
        return f'adapter = "everest", device = "{self.identity}"'

    @property
    def filter(self):
        return f"everest_api/{self.identity}/cmd/+"

    def obey(self, levels, text):
        if levels[3].startswith("set_limit"):
            self.amps = float(text) / (690 if levels[3].endswith("watts") else 1)
        else:
            self.is_on = levels[3] == "resume_charging"
            self.tick()

    def tick(self):
        self.offered_a = self.amps * self.is_on
        state = self.state or ("Charging" if self.is_plugged else "Unplugged")
        info = {"state": state, "latest_total_w": self.watts, "charged_energy_wh": self.register_wh}
        self.say(f"everest_api/{self.identity}/var/session_info", info)


class OpenWb(Device):
    """It meters and then steers, and may share its settings with a twin."""

    twin = None

    @property
    def keys(self):
        return f'adapter = "openwb", device = "{self.identity}"'

    @property
    def filter(self):
        return f"openWB/simpleAPI/set/chargepoint/{self.identity}/+"

    def obey(self, levels, text):
        if levels[-1] == "chargemode":
            self.is_on = text == "instant"
        else:
            self.amps = int(text)
        mode = {
            "selected": "instant_charging" if self.is_on else "stop",
            "instant_charging": {"current": self.amps},
        }
        for point in filter(None, (self, self.twin)):
            point.amps, point.is_on = self.amps, self.is_on
            self.say(f"openWB/chargepoint/{point.identity}/set/charge_template", {"chargemode": mode})

    def tick(self):
        values = {"currents": [self.drawn_a] * 3, "imported": self.register_wh, "plug_state": self.is_plugged}
        for key, value in values.items():
            self.say(f"openWB/chargepoint/{self.identity}/get/{key}", value)
        self.offered_a = self.amps * self.is_on
