"""MQTT devices that are slow, silent or forgetful, and brokers that restart, refuse and cap."""

import asyncio
import contextlib
import json
import random
from datetime import timedelta
from pathlib import Path

import pytest
from devices import Device, Evcc, Everest, GoE, OpenWb
from stations import connected, passing

from chargers import Bench, Clock, in_a_loop, until
from fleetvpp.agents.runtime import mqtt
from fleetvpp.agents.runtime.mqtt import BrokerAddress, Connection, MqttTransport
from fleetvpp.agents.runtime.parts import Joiner, Splitter
from fleetvpp.gateways.mqtt import commanding, feed
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.chargers import Bookings, ChargerStates
from support import free_port, mosquitto

pytestmark = pytest.mark.slow

OPEN = "allow_anonymous true\nset_tcp_nodelay true"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(commanding, "ECHO_WAIT_S", 0.2)
    monkeypatch.setattr(feed, "RECONNECT_S", 0.05)
    monkeypatch.setattr(mqtt, "RECONNECT_S", 0.05)


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path, settings=OPEN) as url:
        yield url


@contextlib.asynccontextmanager
async def site_of(folder, broker, *devices, limit_a, others="", **options):
    chargers = {device.identity: f'{device.keys}, broker = "{broker}"' for device in devices}
    async with contextlib.AsyncExitStack() as stack:
        for device in devices:
            await stack.enter_async_context(device.on(broker))
        bench = await stack.enter_async_context(
            Bench(folder, chargers | dict.fromkeys(others, ""), limit_a, **options)
        )
        await until_set(bench, *devices)
        yield bench


async def until_set(bench, *devices):
    async with asyncio.timeout(30):
        while not all(is_set(bench, device.identity) for device in devices):
            for device in devices:
                device.tick()
            await asyncio.sleep(0.05)


def is_set(bench, key):
    memory = bench.running["gate"][0].agent.role.state.chargers.get(key)
    return memory and memory.link.is_online and memory.limits.stored_a is not None


def conditions(bench):
    return {state.condition for batch in bench.sent(ChargerStates) for state in batch.chargers}


def watched(*chargers):
    """Returns the sums of their currents, as they come to be."""
    totals_a = []
    for charger in chargers:
        charger.on_change = lambda: totals_a.append(sum(each.drawn_a for each in chargers))
    return totals_a


@pytest.mark.parametrize(("kind", "quirks"), [(Evcc, {"cycle_s": 60, "phases": 1}), (OpenWb, {})])
@in_a_loop
async def test_a_device_that_steers_in_its_next_cycle_is_waited_for_and_not_blamed(
    tmp_path, broker, kind, quirks
):
    first, second = kind("a", **quirks), kind("b", **quirks)
    async with site_of(tmp_path, broker, first, second, limit_a=100, site="limit_a = 22") as bench:
        totals_a = watched(first, second)
        for device in (first, second):
            device.arrive()
            await passing(bench, 240 if quirks else 80, first, second, step_s=20 if quirks else 10)
        assert ((first.drawn_a, second.drawn_a), max(totals_a)) == ((11, 11), 22)
        assert "uncontrolled" not in conditions(bench)


@in_a_loop
async def test_a_slow_device_is_lowered_in_time_for_a_restriction(tmp_path, broker):
    device = Evcc("a", cycle_s=120)
    async with site_of(tmp_path, broker, device, limit_a=20) as bench:
        device.arrive()
        await passing(bench, 360, device, step_s=40)
        limit = PowerLimit(
            start=Clock.now() + timedelta(seconds=200), end=Clock.now() + timedelta(hours=1), limit_kw=5
        )
        bench.running["gate"][0].agent.role.state.sites["yard"].limits["grid"] = [limit]
        assert device.drawn_a == 16
        await passing(bench, 200, device, step_s=20)
        assert device.drawn_a == 7


@in_a_loop
async def test_one_without_a_will_falls_silent_and_stays_budgeted(tmp_path, broker):
    device = Everest("a")
    async with site_of(tmp_path, broker, device, limit_a=16, others="b") as bench:
        other = await connected(bench, "b")
        device.arrive()
        await passing(bench, 15, device, step_s=5)
        assert device.drawn_a == 16
        device.appetite_a = 0
        await passing(bench, 10, device, step_s=5)
        device.is_linked = False
        other.arrive()
        await passing(bench, 400, device, other, step_s=200)
        await until(lambda: bench.state().condition == "silent")
        assert other.drawn_a == 0


@in_a_loop
async def test_retained_values_prove_no_life_and_an_unlisted_state_does(tmp_path, broker):
    dead, live = GoE("a", is_plugged=True, is_on=True), Everest("b", state="Dancing")
    chargers = {device.identity: f'{device.keys}, broker = "{broker}"' for device in (dead, live)}
    async with dead.on(broker), live.on(broker):
        dead.tick()
        async with Bench(tmp_path, chargers) as bench:
            await until_set(bench, live)
            assert (bench.state("a").condition, bench.events()) == ("unseen", [])


@in_a_loop
async def test_a_pause_that_a_plug_out_ends_is_budgeted_at_the_lowest_current(tmp_path, broker):
    first, second = GoE("a"), GoE("b")
    async with site_of(tmp_path, broker, first, second, limit_a=16, site="default_share = 0") as bench:
        first.arrive()
        await passing(bench, 30, first, second)
        assert not second.is_on
        await bench.kill("gate")
        second.depart()
        second.arrive()
        assert (first.drawn_a, second.drawn_a) == (10, 6)


@in_a_loop
async def test_points_that_share_their_settings_are_left_at_the_minimum_with_the_reason(tmp_path, broker):
    first, second = OpenWb("a"), OpenWb("b")
    first.twin, second.twin = second, first
    async with site_of(tmp_path, broker, first, second, limit_a=16) as bench:
        totals_a = watched(first, second)
        for device in (first, second):
            device.arrive()
            await passing(bench, 40, first, second)
        written = len(first.commands + second.commands)
        await passing(bench, 60, first, second, step_s=30)
        assert (first.drawn_a, second.drawn_a, len(first.commands + second.commands)) == (6, 6, written)
        assert max(totals_a) <= 16
        assert "a profile that it shares" in bench.state("b").reason


@in_a_loop
async def test_neither_a_blink_nor_a_restart_splits_a_stay(tmp_path, broker):
    blinking, restarting = GoE("a"), Evcc("b", cycle_s=10)
    async with site_of(tmp_path, broker, blinking, restarting, limit_a=40) as bench:
        for device in (blinking, restarting):
            device.arrive()
            device.tick()
        await passing(bench, 60, blinking, restarting, step_s=20)
        blinking.is_blinking = True
        restarting.say("evcc-b/status", "offline")
        await passing(bench, 10, blinking)
        blinking.is_blinking, restarting.register_wh = False, 0
        restarting.say("evcc-b/status", "online")
        restarting.tick()
        await passing(bench, 60, blinking, restarting, step_s=10)
        await passing(bench, 61, step_s=61)
        assert sorted(bench.events()) == [("plugged", "a"), ("plugged", "b")]
        assert bench.metered_kwh() == pytest.approx((blinking.stays_wh[0] + restarting.stays_wh[0]) / 1000)


class Plain(Device):
    """It says its status once, as the contract allows."""

    keys, filter = 'adapter = "plain"', "fleetvpp-devices/v1/live/+/limit"

    def obey(self, levels, text):
        if levels[3] == self.identity:
            order = json.loads(text)
            self.offered_a = order["current_a"] if order["valid_s"] else self.offered_a
            self.say(f"fleetvpp-devices/v1/live/{self.identity}/ack", {"id": order["id"]})

    def tick(self):
        base = f"fleetvpp-devices/v1/live/{self.identity}"
        self.say(f"{base}/status", {"online": True, "plugged": self.is_plugged}, only_if_new=True)
        self.say(f"{base}/meter", {"energy_wh": self.register_wh, "current_a": self.drawn_a})


@in_a_loop
async def test_a_departure_and_a_battery_level_on_mqtt_become_a_need(tmp_path, broker):
    device, departure = Plain("a"), (Clock.now() + timedelta(hours=9)).replace(microsecond=0)
    async with site_of(tmp_path, broker, device, limit_a=16) as bench:
        device.say("fleetvpp-devices/v1/live/a/meter", {"energy_wh": 5000, "soc_percent": 55})
        status = {"online": True, "plugged": True, "departure": departure.isoformat(), "battery_wh": 60_000}
        device.say("fleetvpp-devices/v1/live/a/status", status)
        (batch,) = await until(lambda: bench.sent(Bookings))
        assert [(b.departure, b.energy_kwh) for b in batch.bookings] == [(departure, pytest.approx(30))]


@in_a_loop
async def test_values_that_a_broker_lost_are_not_waited_for(tmp_path):
    port, evcc, plain = free_port(), Evcc("a", cycle_s=10), Plain("b")
    chargers = {
        d.identity: f'{d.keys}, broker = "mqtt://127.0.0.1:{port}", default_current_a = 6'
        for d in (evcc, plain)
    }
    async with Bench(tmp_path, chargers, 40) as bench:
        for is_restarted in (False, True):
            with mosquitto(tmp_path, port, OPEN) as url:
                async with evcc.on(url), plain.on(url):
                    if is_restarted:
                        bench.memory("a").limits.stored_a = None  # So 6 A is sent again, which is no change.
                    await bench.skip(10)
                    evcc.cycle_s = 0
                    await until_set(bench, evcc, plain)
                    (evcc if is_restarted else plain).arrive()
                    await passing(bench, 30, evcc, plain)
            await until(lambda: not bench.memory("b").link.is_online)
        assert (evcc.drawn_a, plain.drawn_a, bench.events()) == (16, 16, [("plugged", "b"), ("plugged", "a")])


@in_a_loop
async def test_a_refused_topic_is_named_once_and_costs_no_other_charger(tmp_path):
    plugin = next(Path("/usr/lib").glob("**/mosquitto_dynamic_security.so"), None)
    if plugin is None:
        pytest.skip("Mosquitto's dynamic security is not installed")
    topic = "fleetvpp-devices/v1/live/a/meter"
    rules = {
        "defaultACLAccess": dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe"], True),
        "anonymousGroup": "all",
        "groups": [{"groupname": "all", "roles": [{"rolename": "r"}]}],
        "roles": [
            {"rolename": "r", "acls": [{"acltype": "subscribeLiteral", "topic": topic, "allow": False}]}
        ],
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    with mosquitto(
        tmp_path, settings=f"{OPEN}\nplugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json"
    ) as url:
        devices = Plain("a"), Plain("b")
        async with site_of(tmp_path, url, *devices, limit_a=40) as bench:
            devices[1].arrive()
            await passing(bench, 20, *devices)
            assert (devices[1].drawn_a, bench.notices().count(topic)) == (16, 1)


@in_a_loop
async def test_no_connection_has_more_than_fifty_subscriptions(tmp_path, broker):
    devices = [Plain(f"cp{number}") for number in range(20)]
    async with site_of(tmp_path, broker, *devices, limit_a=400) as bench:
        (feeds,) = bench.running["gate"][0]._feeds.values()
        assert [len(each.listeners) for each in feeds] == [48, 12]


@contextlib.asynccontextmanager
async def transport_of(url, name):
    transport, heard, is_up = MqttTransport(BrokerAddress.parse(url), "p", name), [], asyncio.Event()
    task = asyncio.create_task(transport.run(lambda _, body: heard.append(body), is_up.set))
    try:
        await is_up.wait()
        yield transport, heard
    finally:
        task.cancel()
        await asyncio.wait([task])


@in_a_loop
async def test_a_retained_command_is_not_obeyed(broker, caplog):
    topic = "fleetvpp/v1/p/operator/home/Bookings"
    async with Connection(BrokerAddress.parse(broker), "operator").opened() as operator:
        operator.publish(topic, b"old", retain=True)
        await operator.subscribe("nothing")
        async with transport_of(broker, "home") as (_, heard):
            operator.publish(topic, b"new", retain=True)
            assert await until(lambda: heard) == [b"new"]
    assert "does not obey a retained message" in caplog.text


@pytest.mark.parametrize(
    "cap", ["max_packet_size 131072", "max_packet_size 20000", "message_size_limit 65536"]
)
@in_a_loop
async def test_a_repeated_message_gets_past_a_brokers_cap(tmp_path, cap):
    body = random.Random(1).randbytes(300_000)
    with mosquitto(tmp_path, settings=f"{OPEN}\n{cap}") as url:
        async with transport_of(url, "one") as (sender, _), transport_of(url, "two") as (_, heard):
            async with asyncio.timeout(30):
                while not heard:
                    sender.publish("fleetvpp/v1/p/one/two/Turn", body)
                    await asyncio.sleep(0.05)
            assert heard[0] == body


def test_parts_with_a_gap_are_never_joined():
    splitter, joiner, rng = Splitter(), Joiner(), random.Random(1)
    splitter.most_bytes, body = 15_000, rng.randbytes(50_000)
    joined = [
        joiner.take("t", part) for _ in range(50) for part in splitter.packets(body) if rng.random() < 0.8
    ]
    assert set(joined) == {None, body}
