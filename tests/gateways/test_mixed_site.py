"""Every quirk on one site, with lost links, reboots and a company that stops."""

import contextlib
import json
import random
from collections import Counter

import pytest
from devices import Evcc, Everest, GoE, OpenWb
from stations import Station, passing, profile

from chargers import Bench, in_a_loop
from fleetvpp.gateways.mqtt import commanding
from fleetvpp.gateways.ocpp.calls import hearing
from fleetvpp.gateways.ocpp.stations import caller
from fleetvpp.protocol.messages.devices import energy_of
from support import mosquitto

FUSE_A, LIMIT_A = 110, 100  # The second is the site's power, as a current on all three phases.
STEP_S = 10


def is_kind(kind):
    return lambda held: held["chargingProfileKind"] == kind


def silent_on_absolute(station, action, payload):
    return False if "Absolute" in json.dumps(payload) else None


def one_field_too_many(station, action, payload):
    return station.obey(action, payload) | {"statusInfo": {}}


def one_key_a_call(station, action, payload):
    return {} if action == "GetConfiguration" and len(payload["key"]) > 1 else None


def reboots_on_a_question(station, action, payload):
    if action == "GetConfiguration" and "MeterValuesSampledData" in payload["key"]:
        station.socket.transport.abort()
        station.needs_boot = True
        return False


def ocpp_quirks():
    """For each charger, its keys in the scenario and its quirks."""
    dc = {"max_a": 30, "appetite_a": 30, "battery_v": 400}
    return {
        "dc": ('max_current_a = 30, unit = "W"', dc),
        "leftover": ("", {"held": {77: profile(77, "TxDefaultProfile", 32, level=8)}}),
        "relative": ("", {"refuses": is_kind("Absolute"), "repeats_begin": True}),
        "absolute": ("", {"refuses": is_kind("Relative"), "version": "2.0.1", "has_other_counter": True}),
        "mute": ("", {"quirk": silent_on_absolute, "forgets_ids": True}),
        "chatty": ("phases = 1", {"quirk": one_field_too_many, "phases": 1}),
        "narrow": ("phases = 1", {"quirk": one_key_a_call, "phases": 1, "has_other_counter": True}),
        "brittle": ("phases = 1, first_phase = 2", {"quirk": reboots_on_a_question, "phases": 1}),
        "leaseless": ("", {"refuses": lambda held: held["chargingProfilePurpose"] == "TxProfile"}),
        "energy": ("", {"version": "2.0.1", "starts": "with energy"}),
        "remote": ('start_tag = "card"', {"starts": "remotely"}),
        "slow": ("", {"delay_s": 20}),
        "edges": ("", {"version": "2.0.1", "settings": {"TxStartedMeasurands": "", "TxEndedMeasurands": ""}}),
        "ignoring": ("", {"obeys": False}),
    }


class Storm:
    def __init__(self, bench, seed, stations, devices):
        self.bench, self.random, self.stations, self.devices = bench, random.Random(seed), stations, devices
        self.chargers, self.happened = [*stations, *devices], Counter()
        self.peaks_a = [0, 0, 0, 0]  # The power, and each phase.
        for charger in self.chargers:
            charger.on_change = self.measure

    def measure(self):
        site, loads = self.bench.setup.scenario.gateway["gate"].sites["yard"], []
        for charger in (each for each in self.chargers if getattr(each, "obeys", True)):
            first = site.chargers[charger.identity].first_phase
            on_phases = [charger.drawn_a * ((phase - first) % 3 < charger.phases) for phase in (1, 2, 3)]
            loads.append([sum(on_phases) / 3, *on_phases])
        totals_a = [sum(column) for column in zip(*loads, strict=True)]
        self.peaks_a = list(map(max, self.peaks_a, totals_a))

    def chance(self, what, share):
        happens = self.random.random() < share
        self.happened[what] += happens
        return happens

    async def calm(self, seconds):
        for _ in range(seconds // STEP_S):
            for station in self.stations:
                if station.socket is None or station._listening.done():
                    await station.connect()
            for device in self.devices:
                device.is_linked, device.is_blinking = True, False
            await passing(self.bench, STEP_S, *self.chargers)
            self.measure()

    async def rage(self):
        bench = self.bench
        if "yard" not in bench.running and self.random.random() < 0.02:
            await bench.start("yard")
        for station in self.stations:
            await self._trouble_station(station)
        for device in self.devices:
            self._trouble_device(device)
            if isinstance(device, GoE):
                device.tick()
                await device.talk()
        self.measure()
        await passing(bench, STEP_S, *self.chargers)
        self.measure()

    async def _trouble_station(self, station):
        if station.socket is None or station._listening.done():
            if self.random.random() < 0.2:
                await station.connect()
        elif self.chance("disconnect", 0.02):
            await station.drop()
        elif self.chance("reboot", 0.01):
            await station.drop()
            if station.stay:
                station.depart()
            station.needs_boot = True
            station.held = {} if self.random.random() < 0.5 else station.held
        elif station.began and station.is_16 and self.chance("stale status", 0.02):
            station.status("Available", ago_s=(station.now - station.began).total_seconds() + 30)
        elif station.began and self.chance("spike", 0.02):
            station.sample(extra_wh=45_000)
        # One that has lost its default is safe only once it has been given it again.
        has_default = 1 in station.held and not station.needs_boot
        if station.stay and self.chance("departure", 0.02):
            station.depart()
        elif not station.stay and has_default and self.chance("arrival", 0.15):
            station.arrive()

    def _trouble_device(self, device):
        """Cars come and go only while it is heard, and not within a blink of each other."""
        device.quiet_steps = getattr(device, "quiet_steps", 0) - 1
        device.is_blinking = isinstance(device, GoE) and device.quiet_steps < 0 and self.chance("blink", 0.05)
        if not device.is_linked:
            device.is_linked, device.quiet_steps = self.random.random() < 0.2, 8
        elif device.is_blinking:
            device.quiet_steps = 2
        elif device.quiet_steps < 0 and self.chance("unheard", 0.02):
            device.is_linked = False
        elif device.quiet_steps < 0 and self.chance("come or go", 0.03 if device.is_plugged else 0.2):
            device.quiet_steps = 10
            device.depart() if device.is_plugged else device.arrive()

    def clear_the_site(self):
        for charger in self.chargers:
            if getattr(charger, "stay", None) or getattr(charger, "is_plugged", False):
                charger.depart()


async def weather(folder, broker, seed, steps):
    quirks = ocpp_quirks()
    devices = [Evcc("evcc", phases=1), GoE("goe"), Everest("everest"), OpenWb("openwb")]
    keys = {key: own for key, (own, _) in quirks.items()}
    keys |= {device.identity: f'{device.keys}, broker = "{broker}"' for device in devices}
    async with contextlib.AsyncExitStack() as stack:
        for device in devices:
            await stack.enter_async_context(device.on(broker))
        bench = await stack.enter_async_context(
            Bench(folder, keys, LIMIT_A, site=f"limit_a = {FUSE_A}", settle_s=5)
        )
        stations = [
            await bench.charger(k, Station, boot=False, needs_boot=True, **own)
            for k, (_, own) in quirks.items()
        ]
        storm = Storm(bench, seed, stations, devices)
        await storm.calm(100)
        for step in range(steps):
            if step == steps // 3:
                await bench.kill("yard")
            await storm.rage()
        assert (
            min(storm.happened[what] for what in ("disconnect", "reboot", "departure", "spike", "come or go"))
            > 0
        )
        await storm.calm(100)
        storm.clear_the_site()
        await storm.calm(60)

        # Five cars always fit, whichever they are.
        order = storm.random.sample(storm.chargers, len(storm.chargers))
        for group in (order[start : start + 5] for start in range(0, len(order), 5)):
            for charger in group:
                charger.arrive()
            await storm.calm(150)
            assert [charger.identity for charger in group if charger.drawn_a < 6] == []
            storm.clear_the_site()
            await storm.calm(50)
        assert 0.6 * LIMIT_A < storm.peaks_a[0] <= LIMIT_A + 1e-9
        assert max(storm.peaks_a[1:]) <= FUSE_A + 1e-9

        await storm.calm(70)
        drawn_wh = {s.identity: sum(stay.wh for stay in s.stays) for s in stations}
        drawn_wh |= {device.identity: sum(device.stays_wh) for device in devices}
        counted_wh = {
            key: 1000 * energy_of(r for r in bench.readings() if r.charger_id == key) for key in keys
        }
        assert counted_wh == pytest.approx(drawn_wh, abs=0.5)
        stays = {s.identity: sum(stay.is_started for stay in s.stays) for s in stations}
        stays |= {device.identity: len(device.stays_wh) for device in devices}
        assert Counter(key for kind, key in bench.events() if kind == "unplugged") == stays


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
@in_a_loop
async def test_the_limit_holds_every_car_is_served_and_each_kwh_counts_once(tmp_path, seed, monkeypatch):
    for module, name, seconds in (
        (caller, "ANSWER_WAIT_S", 0.5),
        (caller, "QUESTION_WAIT_S", 0.5),
        (commanding, "CONFIRM_WAIT_S", 0.6),
        (commanding, "ECHO_WAIT_S", 0.3),
        (hearing, "START_AFTER_S", 0.01),
    ):
        monkeypatch.setattr(module, name, seconds)
    with mosquitto(tmp_path, settings="allow_anonymous true\nset_tcp_nodelay true") as broker:
        await weather(tmp_path, broker, seed, steps=120)
