"""Each adapter against a stand-in for its device, written from that device's own source, on Mosquitto."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess

import pytest

from chargers import Bench, in_a_loop, live_scenario, until
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection
from fleetvpp.gateways.mqtt.adapters import built_in_adapters
from fleetvpp.gateways.mqtt.devices import device_topics
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.scenario.adapter import BUILT_IN_ADAPTERS
from fleetvpp.tables.errors import InputError
from support import ROOT, blocks, mosquitto, tool


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path, settings="allow_anonymous true\nset_tcp_nodelay true") as url:
        yield url


class Device:
    commands = "none"
    keeps_reporting = False  # As one without a will does.

    def __init__(self):
        self.amps, self.is_on, self.is_plugged, self.energy_wh, self.heard = 16, True, False, 5000, []

    @property
    def drawn_a(self):
        return self.amps if self.is_on and self.is_plugged else 0

    @contextlib.asynccontextmanager
    async def on(self, url):
        self._connection = Connection(BrokerAddress.parse(url), f"device-{id(self)}", self._hear)
        async with self._connection.opened():
            await self._connection.subscribe(self.commands)
            self.report()
            ticking = asyncio.create_task(self._tick())
            try:
                yield self
            finally:
                ticking.cancel()

    async def _tick(self):
        while self.keeps_reporting:
            await asyncio.sleep(0.05)
            self.report()

    def _hear(self, topic, body, _is_retained):
        self.heard.append(topic)
        self.obey(topic, body.decode())
        self.report()

    def say(self, topic, value, retain=True):
        text = value if isinstance(value, str) else json.dumps(value)
        self._connection.publish(topic, text.encode(), retain)

    def report(self):
        for topic, value in self.values().items():
            self.say(topic, value)

    def values(self):
        return {}

    def plug(self, is_plugged):
        self.is_plugged = is_plugged
        self.report()


class Evcc(Device):
    keys, commands = 'adapter = "evcc", device = "1"', "evcc/loadpoints/1/+/set"

    def obey(self, topic, payload):
        if topic.endswith("mode/set"):
            self.is_on = {"now": True, "off": False}[payload]
        elif float(payload) >= 6:
            self.amps = float(payload)

    def plug(self, is_plugged):
        self.say("evcc/loadpoints/1/connected", is_plugged)
        self.energy_wh = 0 if is_plugged else self.energy_wh  # It counts by the session.
        super().plug(is_plugged)

    def values(self):
        own = {"connected": self.is_plugged, "mode": "now" if self.is_on else "off", "maxCurrent": self.amps}
        own |= {"chargePower": self.drawn_a * 690, "chargedEnergy": self.energy_wh, "vehicleSoc": 0}
        return {"evcc/status": "online"} | {f"evcc/loadpoints/1/{key}": value for key, value in own.items()}


class GoE(Device):
    keys, commands = 'adapter = "go-e", device = "012345", root = "/go-eCharger"', "/go-eCharger/012345/+/set"
    keeps_reporting = True

    def obey(self, topic, payload):
        if topic.endswith("frc/set"):
            self.is_on = {"2": True, "1": False}[payload]
        else:
            self.amps = int(payload)

    def values(self):
        volts, amps, watts = [230] * 3, [self.drawn_a] * 3, [self.drawn_a * 230] * 3
        nrg = [*volts, 0, *amps, *watts, 0, sum(watts), 0, 0, 0, 0]
        car = 1 if not self.is_plugged else 2 if self.is_on else 3
        own = {"car": car, "amp": self.amps, "frc": 1 + self.is_on, "nrg": nrg, "eto": self.energy_wh}
        return {f"/go-eCharger/012345/{key}": value for key, value in own.items()}


class OpenWb(Device):
    """A command rewrites the template as it was last published, so two in a row lose the first."""

    keys, commands = 'adapter = "openwb", device = "3"', "openWB/simpleAPI/set/chargepoint/3/+"

    def obey(self, topic, payload):
        amps, is_on = self.amps, self.is_on
        if topic.endswith("chargemode"):
            is_on = {"instant": True, "stop": False}[payload]
        else:
            amps = int(payload)

        def publish():
            self.amps, self.is_on = amps, is_on
            self.report()

        asyncio.get_running_loop().call_later(0.03, publish)

    def values(self):
        mode = {
            "selected": "instant_charging" if self.is_on else "stop",
            "instant_charging": {"current": self.amps},
        }
        own = {
            "get/plug_state": self.is_plugged,
            "get/power": self.drawn_a * 690,
            "get/imported": self.energy_wh,
        }
        own |= {"get/connected_vehicle/soc": {"soc": 55}, "set/charge_template": {"chargemode": mode}}
        return {f"openWB/chargepoint/3/{key}": value for key, value in own.items()}


class Everest(Device):
    keys, commands = 'adapter = "everest", device = "evse_manager"', "everest_api/evse_manager/cmd/+"
    keeps_reporting = True

    def obey(self, topic, payload):
        if topic.endswith("set_limit_watts"):
            self.amps = float(payload) / 690
        elif topic.endswith("set_limit_amps"):
            self.amps = float(payload)
        else:
            self.is_on = {"resume_charging": True, "pause_charging": False}[topic.rpartition("/")[2]]

    def plug(self, is_plugged):
        self.energy_wh = 0 if is_plugged else self.energy_wh
        super().plug(is_plugged)

    def values(self):
        state = "Unplugged" if not self.is_plugged else "Charging" if self.is_on else "ChargingPausedEVSE"
        session = {"state": state, "latest_total_w": self.drawn_a * 690, "charged_energy_wh": self.energy_wh}
        return {"everest_api/evse_manager/var/session_info": session}


class Homemade(Device):
    """The adapter of the manual's example."""

    keys, commands = 'adapter = "acme", device = "7"', "acme/7/set"

    def obey(self, topic, payload):
        self.amps = json.loads(payload)["amps"]

    def values(self):
        cable = "in" if self.is_plugged else "out"
        return {"acme/7/state": {"cable": cable, "amps": self.amps, "meter": {"kwh": self.energy_wh / 1000}}}


@pytest.mark.parametrize("kind", [Evcc, GoE, OpenWb, Everest, Homemade])
@in_a_loop
async def test_a_device_is_held_at_its_default_raised_metered_and_put_back(tmp_path, broker, kind):
    chargers = {"a": f'{kind.keys}, broker = "{broker}", default_current_a = 0'}
    async with (
        kind().on(broker) as device,
        Bench(tmp_path, chargers, 13, blocks("mqtt-chargers.md", "toml")[1]) as bench,
    ):
        await until(lambda: not (device.is_on and device.amps))
        await until(lambda: bench.sent(ChargerStates) and bench.state().condition == "idle")
        device.plug(True)
        await until(lambda: device.drawn_a == 13 and bench.state().reason.startswith("it may draw 13 A"))
        await bench.skip(600)
        device.energy_wh += 1400
        device.report()
        device.plug(False)
        await until(lambda: bench.memory("a").transactions[0].ends_at)
        await bench.skip(21)
        await until(lambda: not (device.is_on and device.amps) and len(bench.events()) == 2)
        assert (bench.events(), bench.metered_kwh()) == (
            [("plugged", "a"), ("unplugged", "a")],
            pytest.approx(1.4),
        )
        states = [c for batch in bench.sent(ChargerStates) for c in batch.chargers]
        assert {state.soc_percent for state in states} - {None} == ({55} if kind is OpenWb else set())


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, [("l1", 8), ("l2", 0), ("l3", 0)]),
        ({}, [("l1", 8), ("l2", 0), ("l3", 0), ("power", 1840)]),
        ({"l2": 16}, [("l1", 8), ("l1", 8)]),
    ],
    ids=["idle phases", "the power of one phase", "a phase that the last car left"],
)
@in_a_loop
async def test_no_other_topic_hides_the_loaded_phase(tmp_path, broker, before, after):
    phases = ", ".join(f'{{ topic = "acme/7/l{phase}" }}' for phase in (1, 2, 3))
    values = f'current_a = [{phases}]\npower_w = {{ topic = "acme/7/power" }}\nenergy_wh'
    adapter = blocks("mqtt-chargers.md", "toml")[1].replace("energy_wh", values)
    chargers = {"a": f'{Homemade.keys}, broker = "{broker}"'}
    async with Homemade().on(broker) as device, Bench(tmp_path, chargers, gateway=adapter) as bench:
        await until(lambda: bench.memory("a").link.is_online)
        for topic, value in before.items():
            device.say(f"acme/7/{topic}", value, retain=False)
        device.plug(True)
        await until(bench.events)
        for topic, value in after:
            device.say(f"acme/7/{topic}", value, retain=False)
        device.energy_wh += 100
        device.report()
        await until(lambda: bench.memory("a").transactions[0].meter.counted_kwh)
        assert bench.memory("a").drawn_a == 8
        device.say("acme/7/power", 11_000, retain=False)
        device.say("acme/7/l1", 6, retain=False)
        await until(lambda: bench.memory("a").drawn_a == 6)
        assert bench.memory("a").drawn_kw == pytest.approx(6 * 3 * 0.23)


@in_a_loop
async def test_a_silent_device_is_budgeted_at_its_last_limit_and_limited_again_after_a_restart(
    tmp_path, broker
):
    chargers = {"a": f'{Evcc.keys}, broker = "{broker}"', "b": ""}
    async with Evcc().on(broker) as evcc, Bench(tmp_path, chargers, 24) as bench:
        other = await bench.charger("b")
        evcc.plug(True)
        await until(lambda: bench.state().reason == "it may draw 16 A")
        for topic in evcc.values():
            evcc.say(topic, "offline" if topic == "evcc/status" else "")
        await until(lambda: bench.state().condition == "silent")
        await other.plug_in()
        await bench.skip(7200)
        await until(lambda: other.drawn_a == 8)
        assert bench.events() == [("plugged", "a"), ("plugged", "b")]
        evcc.report()
        await until(lambda: evcc.amps == 12)
        evcc.amps = 16  # Someone has changed it in the app.
        evcc.report()
        await until(lambda: evcc.amps <= 12)


@in_a_loop
async def test_the_buildings_load_takes_from_the_headroom_and_a_silent_meter_leaves_the_defaults_share(
    tmp_path, broker
):
    site = f'meter = {{ topic = "main", path = "kw", scale = 1000, broker = "{broker}" }}'
    async with Device().on(broker) as meter, Bench(tmp_path, limit_a=20, site=site) as bench:
        fake = await bench.charger()
        await fake.plug_in()
        await until(lambda: "TxProfile" in fake.profiles and fake.drawn_a == 10)

        async def building(amps, expected_a):
            await bench.skip(61)
            async with asyncio.timeout(30):
                while fake.drawn_a != expected_a:
                    await fake.meter({"measurand": "Power.Active.Import", "value": fake.drawn_a * 690})
                    await bench.settled()
                    meter.say("main", {"kw": (amps + fake.drawn_a) * 0.69}, retain=False)
                    await bench.skip(5)

        for amps, expected_a in ((2, 16), (12, 8), (17, 0), (6, 14)):
            await building(amps, expected_a)
        await bench.skip(120)
        await until(lambda: fake.drawn_a == 10)


@in_a_loop
async def test_the_shell_example_keeps_the_plain_contract(tmp_path, broker):
    tool("mosquitto_sub")
    command = [
        ROOT / "examples/plain-charger/charger.sh",
        "live",
        "a",
        "-h",
        "127.0.0.1",
        "-p",
        broker.rpartition(":")[2],
    ]
    output = tmp_path / "output"
    async with Bench(tmp_path, {"a": f'adapter = "plain", broker = "{broker}"'}, 13) as bench:
        with (
            output.open("w") as file,
            subprocess.Popen(command, stdout=file, start_new_session=True) as script,
        ):
            try:
                await until(lambda: "drawing 13 A" in output.read_text())
                await until(lambda: bench.memory("a").transactions[0].meter.counted_kwh > 0)
                assert bench.memory("a").limits.stored_a == 6
            finally:
                os.killpg(script.pid, signal.SIGKILL)
        await until(lambda: bench.state().condition == "silent")


@in_a_loop
async def test_a_device_without_a_broker_is_named(tmp_path):
    for keys, fault in (("", "needs a broker"), (', broker_variable = "NOT_SET"', "NOT_SET is not set")):
        with pytest.raises(InputError, match=f"gateway.gate.sites.yard.chargers.a.*{fault}"):
            await Bench(tmp_path, {"a": f'adapter = "plain"{keys}'}).start("gate")


def test_the_topics_of_devices_on_the_plants_broker_are_known_for_its_acl():
    assert tuple(built_in_adapters()) == BUILT_IN_ADAPTERS
    scenario = live_scenario(
        {"a": 'adapter = "plain"', "b": 'adapter = "evcc", broker = "mqtt://127.0.0.1"', "c": ""}
    )
    base = "fleetvpp-devices/v1/live/a"
    assert device_topics(scenario, "gate") == {
        "a": ({f"{base}/status", f"{base}/meter", f"{base}/ack"}, {f"{base}/limit"})
    }
