"""A live site in this process, on a clock that tests can move, and an OCPP charger that can misbehave."""

import asyncio
import contextlib
import functools
import json
import tomllib
from datetime import UTC, datetime, timedelta
from itertools import count
from unittest.mock import patch

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from fleetvpp.agents.recorder.opening import read_ledger
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.runtime import pacing
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.runtime.transport import MemoryBus, MemoryTransport
from fleetvpp.deploy.local.hosting import make_role
from fleetvpp.gateways.host import GatewayHost
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargerStates
from fleetvpp.protocol.messages.devices import EndDeviceEvents, MeterReadings, energy_of
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OUTSIDERS
from fleetvpp.protocol.setup import Setup

KW_PER_A = 3 * 230 / 1000


def site_text(chargers=("a",), limit_a=32, gateway="", site="", plant="", settle_s=0):
    """`chargers` are ids of 16 A OCPP chargers, or ids with their further keys."""
    keys = chargers if isinstance(chargers, dict) else dict.fromkeys(chargers, "")
    lines = "".join(
        f"{key} = {{ {more} }}\n"
        if "max_current_a" in more
        else f"{key} = {{ max_current_a = 16{', ' * bool(more)}{more} }}\n"
        for key, more in keys.items()
    )
    return f"""
version = 1
name = "live"
start = {datetime.now(UTC):%Y-%m-%d}
clock = "wall"
simulator.enabled = false
{plant}
[dvpp.grid.feeders.street]
limit_kw = 100000

[sbvpp.yard]
feeder = "street"
limit_kw = {limit_a * KW_PER_A}

[gateway.gate]
ocpp.port = 0
settle_s = {settle_s}
{gateway}
[gateway.gate.sites.yard]
{site}
[gateway.gate.sites.yard.chargers]
{lines}"""


def live_scenario(*arguments, **options):
    return Scenario.model_validate(tomllib.loads(site_text(*arguments, **options)))


def in_a_loop(test):
    @functools.wraps(test)
    def run(*arguments, **options):
        asyncio.run(test(*arguments, **options))

    return run


async def until(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not (result := condition()):
            await asyncio.sleep(0.005)
    return result


class Clock(datetime):
    ahead = timedelta()

    @classmethod
    def now(cls, tz=UTC):
        return datetime.now(tz) + cls.ahead


class Bench(MemoryBus):
    """A gateway, its company and the recorder, each with its real host and state file."""

    def __init__(self, folder, *arguments, now=None, **options):
        super().__init__()
        self._ahead = now - datetime.now(UTC) if now else timedelta()
        self.folder, self.setup = folder, Setup(plant="live", scenario=live_scenario(*arguments, **options))
        self.running, self.fakes, self.heard = {}, [], {}
        self.connect = functools.partial(MemoryTransport, self)

    def publish(self, topic, body):
        header = (message := decode(body)).header
        if header.sequence:
            self.heard.setdefault((header.source, header.destination, header.sequence), message)
        super().publish(topic, body)

    async def __aenter__(self):
        Clock.ahead, self._clock = self._ahead, patch.object(pacing, "datetime", Clock)
        self._clock.start()
        for name in ("recorder", "yard", "gate"):
            await self.start(name)
        return self

    async def __aexit__(self, *_):
        for fake in self.fakes:
            await fake.drop()
        for name in reversed(list(self.running)):
            await self.kill(name)
        self._clock.stop()

    async def start(self, name):
        scenario, transport = self.setup.scenario, self.connect(name)
        peers = [*scenario.roles, *OUTSIDERS]
        settings = HostSettings("live", peers, self.folder / f"{name}.sqlite", resend_s=0.25)
        if name == "gate":
            host = GatewayHost(name, scenario, settings, transport, self.folder)
        else:
            role = functools.partial(make_role, name, self.setup, self.folder)
            host = Host(role, settings, transport, pacing.OnArrival())
        task = asyncio.create_task(host.run())
        await until(lambda: host.connected.is_set() or (task.done() and task.result()))
        self.running[name] = host, task

    async def kill(self, name):
        _, task = self.running.pop(name)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    @property
    def url(self):
        return self.running["gate"][0].urls["ocpp"]

    def memory(self, charger_id):
        return self.running["gate"][0].agent.role.state.chargers[charger_id]

    async def skip(self, seconds):
        """Moves the clock, and waits until the gateway has had a turn at the new time."""
        await self.settled()
        Clock.ahead += timedelta(seconds=seconds)
        await self.settled()

    async def settled(self):
        for _ in range(3):
            await asyncio.sleep(0.01)
            if "gate" in self.running:
                await self.running["gate"][0]._board.store(DeviceReport(kind="alive"))

    async def charger(self, identity="a", kind=None, boot=True, **quirks):
        fake = (kind or Fake)(self, identity, **quirks)
        self.fakes.append(fake)
        await fake.connect()
        if boot:
            await fake.boot()
            await until(lambda: fake.profile_calls)
            await self.settled()
        return fake

    def sent(self, noun, source="gate"):
        return [
            m.payload
            for m in self.heard.values()
            if m.header.source == source and isinstance(m.payload, noun)
        ]

    def events(self):
        return [(e.kind, e.charger_id) for batch in self.sent(EndDeviceEvents) for e in batch.events]

    def readings(self):
        return [reading for batch in self.sent(MeterReadings) for reading in batch.readings]

    def metered_kwh(self):
        return energy_of(self.readings())

    def state(self, charger_id="a"):
        states = [
            c for batch in self.sent(ChargerStates) for c in batch.chargers if c.charger_id == charger_id
        ]
        return states[-1]

    def notices(self):
        records = (record for _, record in self.ledger().records if record.entity == "notice")
        return "\n".join(f"{record.id}: {record.actual['says']}" for record in records)

    def ledger(self):
        return read_ledger(Recording(self.folder / "events.jsonl"))


def book(bench, **booking):
    payload = Bookings(bookings=[Booking(charger_id="a", **booking)])
    body = envelop("operator", Clock.now(), Outgoing("yard", payload), str(booking), None)
    bench.publish("fleetvpp/v1/live/operator/yard/Bookings", body)


class Fake:
    """Speaks OCPP 1.6 by hand over a websocket, and works its limit out from the profiles that it holds."""

    subprotocols = ("ocpp1.6",)

    def __init__(self, bench, identity, **quirks):
        self.bench, self.identity, self.socket = bench, identity, None
        self.settings, self.headers, self.tls = {}, {}, None
        self.refuses, self.on_change = lambda profile: False, lambda: None
        self.obeys, self.appetite_a, self.clock_ahead = True, 16, timedelta()
        self.profiles, self.calls, self.transaction, self.began = {}, [], None, None
        self.register_wh = 1000
        self.strays = []  # Answers to frames that were sent by hand.
        self._answers, self._ids = {}, count()
        vars(self).update(quirks)

    @property
    def now(self):
        return Clock.now() + self.clock_ahead

    @property
    def profile_calls(self):
        return [
            payload["csChargingProfiles"] for action, payload in self.calls if action == "SetChargingProfile"
        ]

    @property
    def limit_a(self):
        for purpose in ("TxProfile", "TxDefaultProfile"):
            if profile := self.profiles.get(purpose):
                schedule, start = profile["chargingSchedule"], self.began or self.now
                if profile["chargingProfileKind"] == "Absolute":
                    start = datetime.fromisoformat(schedule["startSchedule"])
                if 0 <= (self.now - start).total_seconds() < schedule.get("duration", 1e12):
                    limit = schedule["chargingSchedulePeriod"][0]["limit"]
                    return limit / 690 if schedule["chargingRateUnit"] == "W" else limit
        return 16

    @property
    def drawn_a(self):
        return min(self.appetite_a, self.limit_a if self.obeys else 16) if self.began else 0

    async def connect(self):
        self.socket = await connect(
            f"{self.bench.url}/{self.identity}",
            subprotocols=self.subprotocols,
            additional_headers=self.headers,
            ssl=self.tls,
            proxy=None,
        )
        self._listening = asyncio.create_task(self._listen(self.socket))

    async def drop(self):
        if socket := self.socket:
            self.socket = None
            socket.transport.abort()
            await self._listening

    async def _listen(self, socket):
        with contextlib.suppress(ConnectionClosed):
            async for frame in socket:
                kind, key, *rest = json.loads(frame)
                if kind == 2:
                    self.calls.append(tuple(rest))
                    if (answer := self.answer(*rest)) is not None:
                        await socket.send(answer(key) if callable(answer) else json.dumps([3, key, answer]))
                else:
                    if kind == 3 and "transactionId" in rest[0]:
                        self.transaction = rest[0]["transactionId"]
                    if answer := self._answers.pop(key, None):
                        answer.set_result(rest[0])
                    else:
                        self.strays.append([kind, key, *rest])
        for answer in self._answers.values():
            answer.set_exception(ConnectionError())
        self._answers = {}

    def answer(self, action, payload):
        if action == "GetConfiguration":
            return {
                "configurationKey": [
                    {"key": k, "readonly": False, "value": v} for k, v in self.settings.items()
                ]
            }
        if action == "ClearChargingProfile":
            self.profiles.pop(payload["chargingProfilePurpose"], None)
        if action == "SetChargingProfile":
            profile = payload["csChargingProfiles"]
            purpose = profile["chargingProfilePurpose"]
            if self.refuses(profile) or (
                purpose == "TxProfile" and profile.get("transactionId") != self.transaction
            ):
                return {"status": "Rejected"}
            self.profiles[purpose] = profile
            self.on_change()
        return {"status": "Accepted"}

    async def call(self, action, **payload):
        if self.socket is None or self._listening.done():
            raise ConnectionError
        key = str(next(self._ids))
        answer = self._answers[key] = asyncio.get_running_loop().create_future()
        with contextlib.suppress(ConnectionClosed):
            await self.socket.send(json.dumps([2, key, action, payload]))
        return await asyncio.wait_for(answer, 30)

    async def boot(self):
        return await self.call("BootNotification", chargePointVendor="test", chargePointModel="fake")

    async def plug_in(self, **changes):
        self.began = self.now
        facts = {
            "connectorId": 1,
            "idTag": "card",
            "meterStart": self.register_wh,
            "timestamp": self.now.isoformat(),
        }
        self.start = facts | changes
        return await self.call("StartTransaction", **self.start)

    async def meter(self, *sampled, wh=0, **changes):
        self.register_wh += wh
        current = {"measurand": "Current.Import", "value": str(self.drawn_a)}
        values = [
            {
                "timestamp": self.now.isoformat(),
                "sampledValue": list(sampled) or [{"value": str(self.register_wh)}, current],
            }
        ]
        facts = {"connectorId": 1, "transactionId": self.transaction, "meterValue": values}
        return await self.call("MeterValues", **facts | changes)

    def leave(self, wh=0):
        """Returns the stop that it has to send."""
        self.register_wh += wh
        stop = {
            "transactionId": self.transaction,
            "meterStop": self.register_wh,
            "timestamp": self.now.isoformat(),
        }
        self.began = self.transaction = None
        self.profiles.pop("TxProfile", None)
        return stop

    async def plug_out(self, wh=0, **changes):
        return await self.call("StopTransaction", **self.leave(wh) | changes)
