"""Chargers behind the gateway, and a back end on the `ocpp` library, which checks every schema."""

import asyncio
import base64
import contextlib
import random
import sqlite3
from dataclasses import dataclass, field
from datetime import timedelta

import pytest
from ocpp import v16, v201
from ocpp.exceptions import InternalError
from ocpp.routing import on
from stations import charging, connected, passing, profile
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed

from chargers import Bench, Clock, in_a_loop, until
from fleetvpp.gateways.ocpp.proxy import back_end, uplink
from fleetvpp.gateways.ocpp.proxy.caps import Caps, read_profile
from fleetvpp.gateways.ocpp.wire.profiles import Plug
from fleetvpp.protocol.scenario.gateway import ChargerConfig
from support import at

pytestmark = pytest.mark.slow

SIGNED = 'OCMF|{"FV":"1.0","RV":1.10}|{"SD":"30ÄB"}'
VERSIONS = pytest.mark.parametrize("version", ["1.6", "2.0.1"])


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(uplink, "FIRST_REDIAL_S", 0.02)
    monkeypatch.setattr(uplink, "LAST_REDIAL_S", 0.1)
    monkeypatch.setattr(back_end, "CAPS_EVERY_S", 0.05)


@dataclass
class Bill:
    identity: str
    start_wh: int
    stop_wh: list = field(default_factory=list)
    samples: list = field(default_factory=list)


class Billing:
    """It takes every call at its word, so whatever came twice would be billed twice."""

    def __init__(self):
        self.port, self.bills, self.links, self.boots, self.logins, self.statuses = 0, {}, {}, [], {}, []
        self.blocked, self.failures, self.server = {"stolen"}, 0, None

    async def up(self):
        self.server = await serve(self._serve, "127.0.0.1", self.port, subprotocols=["ocpp1.6", "ocpp2.0.1"])
        self.port = self.server.sockets[0].getsockname()[1]
        return self

    async def down(self):
        server, self.server = self.server, None
        if server:
            server.close()
            await server.wait_closed()

    async def _serve(self, socket):
        identity = socket.request.path.rpartition("/")[2]
        self.logins[identity] = socket.request.headers.get("Authorization")
        link = self.links[identity] = (Link16 if socket.subprotocol == "ocpp1.6" else Link201)(
            identity, socket
        )
        link.billing = self
        with contextlib.suppress(ConnectionClosed):
            await link.start()
        if self.links.get(identity) is link:
            del self.links[identity]

    def verdict(self, tag):
        return {"status": "Blocked" if tag in self.blocked else "Accepted"}

    def open(self, name, identity, start_wh):
        if self.failures:
            self.failures -= 1
            raise InternalError
        assert name not in self.bills
        self.bills[name] = Bill(identity, start_wh)

    def billed_wh(self, identity):
        bills = (bill for bill in self.bills.values() if bill.identity == identity)
        return [stop_wh - bill.start_wh for bill in bills for stop_wh in bill.stop_wh or [bill.start_wh - 1]]

    @property
    def keys(self):
        return f'ocpp.back_end_url = "ws://127.0.0.1:{self.port}/ocpp"'


class Link:
    @on("BootNotification")
    def on_boot(self, **_):
        self.billing.boots.append(self.id)
        return self._call_result.BootNotification(Clock.now().isoformat(), 300, "Accepted")

    @on("StatusNotification")
    def on_status(self, status=None, connector_status=None, **_):
        self.billing.statuses.append(status or connector_status)
        return self._call_result.StatusNotification()

    @on("DataTransfer")
    def on_data(self, **_):
        return self._call_result.DataTransfer("Accepted", data="theirs")


class Link16(Link, v16.ChargePoint):
    @on("Authorize")
    def on_authorize(self, id_tag):
        return v16.call_result.Authorize(self.billing.verdict(id_tag))

    @on("StartTransaction")
    def on_start(self, id_tag, meter_start, **_):
        self.billing.open(number := 500 + len(self.billing.bills), self.id, meter_start)
        return v16.call_result.StartTransaction(number, self.billing.verdict(id_tag))

    @on("MeterValues")
    def on_meter(self, meter_value, transaction_id, **_):
        self.billing.bills[transaction_id].samples.append(meter_value)
        return v16.call_result.MeterValues()

    @on("StopTransaction")
    def on_stop(self, transaction_id, meter_stop, **_):
        self.billing.bills[transaction_id].stop_wh.append(meter_stop)
        return v16.call_result.StopTransaction()

    def set(self, given):
        return self.call(v16.call.SetChargingProfile(1, given))

    def clear(self):
        return self.call(v16.call.ClearChargingProfile())

    def stop(self, name):
        return self.call(v16.call.RemoteStopTransaction(name))

    def start_with(self, given):
        return self.call(v16.call.RemoteStartTransaction("card", 1, given))

    async def change(self, component, name, value):
        return (await self.call(v16.call.ChangeConfiguration(name, value))).status


class Link201(Link, v201.ChargePoint):
    @on("Authorize")
    def on_authorize(self, id_token):
        return v201.call_result.Authorize(self.billing.verdict(id_token["id_token"]))

    @on("TransactionEvent")
    def on_event(self, event_type, transaction_info, meter_value, id_token=None, **_):
        name, wh = transaction_info["transaction_id"], meter_value[0]["sampled_value"][0]["value"]
        if event_type == "Started":
            self.billing.open(name, self.id, wh)
        elif event_type == "Ended":
            self.billing.bills[name].stop_wh.append(wh)
        else:
            self.billing.bills[name].samples.append(meter_value)
        return v201.call_result.TransactionEvent(
            id_token_info=id_token and self.billing.verdict(id_token["id_token"])
        )

    def _own(self, given):
        number = given.pop("chargingProfileId")
        return given | {"id": number, "chargingSchedule": [given["chargingSchedule"] | {"id": number}]}

    def set(self, given):
        return self.call(v201.call.SetChargingProfile(1, self._own(given)))

    def clear(self):
        return self.call(v201.call.ClearChargingProfile())

    def stop(self, name):
        return self.call(v201.call.RequestStopTransaction(name))

    def start_with(self, given):
        card = {"idToken": "card", "type": "Central"}
        return self.call(v201.call.RequestStartTransaction(card, 1, 1, charging_profile=self._own(given)))

    async def change(self, component, name, value):
        item = {"component": {"name": component}, "variable": {"name": name}, "attributeValue": value}
        return (await self.call(v201.call.SetVariables([item]))).set_variable_result[0]["attribute_status"]


@contextlib.asynccontextmanager
async def proxied(folder, *arguments, gateway="", **options):
    billing = await Billing().up()
    try:
        async with Bench(folder, *arguments, gateway=f"{billing.keys}\n{gateway}", **options) as bench:
            yield bench, billing
    finally:
        await billing.down()


async def verdict(station, tag):
    card = {"idTag": tag} if station.is_16 else {"idToken": {"idToken": tag, "type": "ISO14443"}}
    return next(iter((await station.call("Authorize", **card)).values()))["status"]


@VERSIONS
@in_a_loop
async def test_the_back_end_authorises_and_bills_with_signed_readings_as_they_were(tmp_path, version):
    (passwords := tmp_path / "passwords").write_text("a:theirs\n")
    async with proxied(tmp_path, gateway=f'ocpp.back_end_passwords_file = "{passwords}"') as (bench, billing):
        station = await charging(bench, version=version)
        assert (billing.boots, billing.logins["a"]) == (
            ["a"],
            f"Basic {base64.b64encode(b'a:theirs').decode()}",
        )
        assert [await verdict(station, tag) for tag in ("card", "stolen")] == ["Accepted", "Blocked"]
        assert (await station.call("DataTransfer", vendorId="x"))["data"] == "theirs"
        signature = {
            "signedMeterData": SIGNED,
            "signingMethod": "x",
            "encodingMethod": "OCMF",
            "publicKey": "",
        }
        signed = (
            {"value": SIGNED, "format": "SignedData"}
            if station.is_16
            else {"value": 1000, "signedMeterValue": signature}
        )
        station.sample(signed)
        await passing(bench, 60, station, step_s=60)
        station.depart()
        await station.talk()
        ((name, bill),) = billing.bills.items()
        assert (name, billing.billed_wh("a"), bench.metered_kwh()) == (
            station.stays[0].transaction,
            [184],
            pytest.approx(0.184),
        )
        assert repr(SIGNED) in str(bill.samples[0])
        await until(lambda: billing.statuses[-1] == "Available")
        station.arrive("stolen")
        await station.talk()
        await until(lambda: station.limit_a == 0 and bench.state().reason == "its card was refused")


@VERSIONS
@in_a_loop
async def test_its_profiles_only_lower_ours_and_it_cannot_clear_the_fail_safe(tmp_path, version):
    async with proxied(tmp_path, limit_a=14) as (bench, billing):
        station = await charging(bench, at_a=14, version=version)
        link = billing.links["a"]
        assert (await link.set(profile(1, "TxDefaultProfile", 32, level=9))).status == "Accepted"
        until_then = (Clock.now() + timedelta(minutes=2)).isoformat()
        await link.set(profile(2, "TxProfile", 8, transactionId=station.transaction, validTo=until_then))
        await until(lambda: station.drawn_a == 8)
        await passing(bench, 130, station, step_s=65)
        await until(lambda: station.drawn_a == 14)
        await link.set(profile(1, "TxDefaultProfile", 3, level=9))
        await until(lambda: bench.state().reason == "its back end has it wait")
        assert [(await link.clear()).status for _ in range(2)] == ["Accepted", "Unknown"]
        await until(lambda: station.drawn_a == 14)

        station.depart()
        await station.talk()
        await link.start_with(profile(3, "TxProfile", 9))
        assert "chargingProfile" not in station.calls[-1][1]
        station.arrive()
        await passing(bench, 20, station)
        assert (station.drawn_a, len(station.asked("ClearChargingProfile"))) == (9, 2)
        await bench.kill("gate")
        await bench.skip(601)
        assert station.drawn_a == 7


@VERSIONS
@in_a_loop
async def test_it_cannot_slow_the_metering_or_lead_the_charger_away(tmp_path, version):
    async with proxied(tmp_path) as (bench, billing):
        station = await connected(bench, version=version)
        link = await until(lambda: billing.links.get("a"))
        interval, measurands, password = (
            ("MeterValueSampleInterval", "MeterValuesSampledData", "AuthorizationKey")
            if station.is_16
            else ("TxUpdatedInterval", "TxUpdatedMeasurands", "BasicAuthPassword")
        )
        changes = {
            interval: "900",
            measurands: "SoC",
            password: "new",
            "BackOfficeURL": "ws://x",
            "Colour": "red",
        }
        statuses = [await link.change("SampledDataCtrlr", *change) for change in changes.items()]
        assert statuses == ["Accepted", "Accepted", "Rejected", "Rejected", "Accepted"]
        all_four = "SoC,Energy.Active.Import.Register,Power.Active.Import,Current.Import"
        assert station.settings == {measurands: all_four, "Colour": "red"}
        await until(
            lambda: f"may not change {'SampledDataCtrlr.' * (not station.is_16)}{password}" in bench.notices()
        )


@pytest.mark.parametrize(
    ("policy", "accepted"), [("any", ["card", "listed", "new"]), ("known", ["card", "listed"]), ("none", [])]
)
@in_a_loop
async def test_while_it_is_down_cards_go_by_the_policy(tmp_path, policy, accepted):
    keys = f'ocpp.while_back_end_down = "{policy}"\ntags = {{ listed = "van" }}'
    async with proxied(tmp_path, gateway=keys) as (bench, billing):
        station = await connected(bench)
        assert [await verdict(station, tag) for tag in ("card", "stolen")] == ["Accepted", "Blocked"]
        await billing.down()
        await until(lambda: "out of reach" in bench.notices())
        tags = ("card", "listed", "new", "stolen")
        assert [tag for tag in tags if await verdict(station, tag) == "Accepted"] == accepted


@VERSIONS
@in_a_loop
async def test_a_transaction_from_an_outage_arrives_later_under_its_own_id_and_a_bad_card_is_paused(
    tmp_path, version
):
    async with proxied(tmp_path, gateway='ocpp.while_back_end_down = "any"') as (bench, billing):
        await billing.down()
        station = await charging(bench, version=version, tag="stolen")
        await passing(bench, 60, station, step_s=30)
        await bench.kill("gate")
        billing.failures = 2
        await billing.up()
        await bench.start("gate")
        await until(lambda: [len(bill.samples) for bill in billing.bills.values()] == [2])
        await station.connect()
        await until(lambda: station.drawn_a == 0)
        (name,) = billing.bills
        await billing.links["a"].stop(name)
        assert {"transactionId": station.transaction} in [payload for _, payload in station.calls]
        station.depart()
        await station.talk()
        assert (billing.boots, billing.billed_wh("a")) == (["a"], [184])


@in_a_loop
async def test_a_call_that_it_will_never_take_is_kept_and_named_and_holds_up_no_other(tmp_path):
    async with proxied(tmp_path) as (bench, billing):
        station = await charging(bench)
        await station.meter({"value": "1000", "measurand": "Not.In.The.Schema"})
        station.depart()
        await station.talk()
        assert billing.billed_wh("a") == [0]
        await until(lambda: "keeps answering a MeterValues" in bench.notices())
        with contextlib.closing(sqlite3.connect(tmp_path / "gate.stations")) as database:
            ((payload,),) = database.execute("SELECT payload FROM calls WHERE progress = 2")
        assert "Not.In.The.Schema" in payload


def test_a_daily_maximum_in_watts_is_shared_among_a_stations_transactions():
    periods = [{"startPeriod": 0, "limit": 22_080}, {"startPeriod": 17 * 3600, "limit": 11_040}]
    schedule = {
        "startSchedule": at(-48).isoformat(),
        "chargingRateUnit": "W",
        "chargingSchedulePeriod": periods,
    }
    daily = {"chargingProfileKind": "Recurring", "recurrencyKind": "Daily", "chargingSchedule": schedule}
    caps, plug = Caps(), Plug("a", ChargerConfig(max_current_a=32), 230)
    caps.add(read_profile(profile(1, "ChargePointMaxProfile", 0) | daily, 0, None, at(0)))
    caps.begin(1, "one", at(1))
    assert [caps.allowed_a(plug, at(hours)) for hours in (16, 18, 25)] == [32, 16, 32]
    caps.begin(2, "two", at(2))
    assert caps.allowed_a(plug, at(18)) == 8


def waiting_calls(folder):
    with contextlib.closing(sqlite3.connect(folder / "gate.stations")) as database:
        return database.execute("SELECT count(*) FROM calls WHERE progress = 0").fetchone()[0]


async def outages(folder, seed, steps):
    rng, drawn_a = random.Random(seed), []
    async with proxied(folder, "abcd", limit_a=36, gateway='ocpp.while_back_end_down = "any"') as (
        bench,
        billing,
    ):
        quirks = {"a": {}, "b": {"forgets_ids": True}, "c": {"version": "2.0.1"}, "d": {"version": "2.0.1"}}
        stations = [await connected(bench, key, **own) for key, own in quirks.items()]
        for station in stations:
            station.on_change = lambda: drawn_a.append(sum(each.drawn_a for each in stations))
        for step in range(steps + 1):
            is_last = step == steps
            if billing.server and "gate" in bench.running:  # An answer that is lost has its call sent again.
                await until(lambda: not waiting_calls(folder))
            if billing.server is None and (is_last or rng.random() < 0.3):
                await billing.up()
            elif not is_last and rng.random() < 0.15:
                await billing.down()
            elif "gate" in bench.running and not is_last and rng.random() < 0.1:
                await bench.kill("gate")
                await asyncio.gather(*(station.drop() for station in stations))
            if "gate" not in bench.running and (is_last or rng.random() < 0.5):
                await bench.start("gate")
            for station in stations:
                if station.socket is None and "gate" in bench.running and (is_last or rng.random() < 0.5):
                    await station.connect()
                elif not is_last and rng.random() < 0.05:
                    await station.drop()
                if station.stay and (is_last or rng.random() < 0.15):
                    station.depart()
                elif not station.stay and not is_last and rng.random() < 0.5:
                    station.arrive()
                await station.talk(repeats=rng.random() < 0.3)
                if (link := billing.links.get(station.identity)) and billing.server and rng.random() < 0.3:
                    given = profile(
                        rng.randint(1, 2), "TxDefaultProfile", rng.choice([0, 7, 32]), rng.randint(0, 9)
                    )
                    with contextlib.suppress(ConnectionClosed, TimeoutError):
                        await asyncio.wait_for(link.clear() if rng.random() < 0.4 else link.set(given), 2)
            await passing(bench, 60, *stations, step_s=60)
            drawn_a.append(sum(station.drawn_a for station in stations))
        await until(lambda: not waiting_calls(folder))
        stays_wh = {station.identity: [stay.wh for stay in station.stays] for station in stations}
        assert {key: billing.billed_wh(key) for key in quirks} == stays_wh
        assert bench.metered_kwh() == pytest.approx(sum(map(sum, stays_wh.values())) / 1000)
        assert len(bench.events()) == 2 * sum(map(len, stays_wh.values()))
        assert 24 < max(drawn_a) <= 36


@pytest.mark.parametrize("seed", [1])
@in_a_loop
async def test_both_sides_agree_after_outages_and_the_limit_holds_whatever_the_back_end_sets(tmp_path, seed):
    await outages(tmp_path, seed, 40)
