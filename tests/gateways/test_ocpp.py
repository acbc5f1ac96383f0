"""Admission, restarts, version 2.0.1 and the virtual charger."""

import asyncio
import ssl
import subprocess
from datetime import UTC, datetime

import pytest
from websockets.exceptions import InvalidStatus
from websockets.headers import build_authorization_basic

from chargers import Bench, Fake, in_a_loop, live_scenario, until
from fleetvpp.gateways.virtual import visit as virtual
from fleetvpp.gateways.virtual.client import Visit
from fleetvpp.gateways.virtual.wallbox import Wallbox
from fleetvpp.protocol.messages.devices import EndDeviceEvents
from fleetvpp.tables.errors import InputError
from support import fleetvpp, rows, tool


async def refusal(bench, identity, **quirks):
    with pytest.raises(InvalidStatus) as caught:
        await Fake(bench, identity, **quirks).connect()
    return caught.value.response.status_code


def login(user, password):
    return {"Authorization": build_authorization_basic(user, password)}


@in_a_loop
async def test_unknown_chargers_and_connectors_are_refused_and_listed(tmp_path):
    async with Bench(tmp_path) as bench:
        assert [await refusal(bench, name) for name in ("new%20one", "=cmd", "=cmd")] == [404] * 3
        assert await refusal(bench, "a", headers={"Origin": "https://example.org"}) == 403
        assert await refusal(bench, "a", subprotocols=["ocpp1.5"]) == 400
        fake = await bench.charger()
        assert (await fake.plug_in(connectorId=2))["idTagInfo"]["status"] == "Invalid"
    assert [(row["identity"], row["reason"]) for row in rows(tmp_path / "refused-by-gate.csv")] == [
        ("new one", "it is not in the scenario"),
        ("'=cmd", "it is not in the scenario"),
        ("a", "it names a web page as its origin, which needs a passwords_file"),
        ("a", "its handshake failed: it offers ocpp1.5, and not ocpp1.6 or ocpp2.0.1"),
        ("a", "its connector 2 is not in the scenario"),
    ]


@in_a_loop
async def test_each_charger_needs_its_own_password_over_tls_and_none_is_written_down(tmp_path, caplog):
    passwords, key, certificate = (tmp_path / "secret" / name for name in ("passwords", "key", "certificate"))
    passwords.parent.mkdir()
    passwords.write_text("# ours\na:first:secret\nb:second-secret\n")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gate"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [tool("openssl"), *request.split(), "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    files = {"passwords": passwords, "key": key, "certificate": certificate}
    keys = "\n".join(f'ocpp.{name}_file = "{path}"' for name, path in files.items())
    tls = ssl.create_default_context(cafile=certificate)
    async with Bench(tmp_path, "abc", gateway=keys) as bench:
        assert bench.url.startswith("wss://")
        for identity, headers in (
            ("a", {}),
            ("a", login("a", "second-secret")),
            ("a", login("b", "first:secret")),
            ("a", {"Authorization": "Basic ???"}),
            ("c", {}),
        ):
            assert await refusal(bench, identity, headers=headers, tls=tls) == 401
        await bench.charger("a", headers=login("a", "first:secret"), tls=tls)
        passwords.write_text("c:third-secret\n")
        await bench.charger("c", headers=login("c", "third-secret"), tls=tls)
    written = (
        b"".join(path.read_bytes() for path in tmp_path.iterdir() if path.is_file()) + caplog.text.encode()
    )
    assert b":secret" not in written and b"-secret" not in written


@in_a_loop
async def test_a_missing_passwords_file_is_named(tmp_path):
    with pytest.raises(InputError, match="absent: No such file"):
        await Bench(tmp_path, gateway=f'ocpp.passwords_file = "{tmp_path / "absent"}"').start("gate")


@in_a_loop
async def test_only_known_cards_charge_and_they_name_the_vehicle(tmp_path):
    async with Bench(tmp_path, gateway='tags = { "04a2b1" = "van-7" }') as bench:
        fake = await bench.charger()
        for tag, status, limit_a in (("stolen", "Invalid", 0), ("04A2B1", "Accepted", 16)):
            assert (await fake.call("Authorize", idTag=tag))["idTagInfo"]["status"] == status
            assert (await fake.plug_in(idTag=tag))["idTagInfo"]["status"] == status
            await bench.skip(20)
            assert fake.limit_a == limit_a
            await fake.plug_out()
        assert bench.sent(EndDeviceEvents)[-1].events[0].vehicle_id == "van-7"


@in_a_loop
async def test_a_transaction_survives_a_crash_of_the_gateway(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await bench.charger()
        number = (await fake.plug_in())["transactionId"]
        await fake.meter(wh=400)
        await bench.kill("gate")
        await bench.start("gate")
        await fake.connect()
        assert (await fake.call("StartTransaction", **fake.start))["transactionId"] == number
        await fake.plug_out(wh=600)
        assert (bench.events(), bench.metered_kwh()) == (
            [("plugged", "a"), ("unplugged", "a")],
            pytest.approx(1),
        )


@in_a_loop
async def test_a_transaction_from_before_the_gateway_is_taken_over(tmp_path):
    async with Bench(tmp_path, limit_a=20) as bench:
        fake = await bench.charger(boot=False, transaction=99, began=datetime.now(UTC))
        await fake.meter()
        await until(lambda: "TxProfile" in fake.profiles)
        await fake.plug_out(wh=250)
        assert bench.metered_kwh() == pytest.approx(0.25)


@in_a_loop
async def test_a_stop_finds_its_connector_and_a_second_connection_replaces_the_first(tmp_path):
    chargers = {"left": 'device = "twin"', "right": 'device = "twin", connector = 2'}
    async with Bench(tmp_path, chargers) as bench:
        first = await bench.charger("twin")
        await first.plug_in()
        await first.plug_in(connectorId=2)
        second = await bench.charger("twin", boot=False, transaction=first.transaction)
        await second.plug_out(wh=700)
        assert bench.events() == [("plugged", "left"), ("plugged", "right"), ("unplugged", "right")]
        assert [(r.charger_id, r.power_kw * r.hours) for r in bench.readings()] == [
            ("right", pytest.approx(0.7))
        ]
        assert bench.memory("left").link.is_online


@in_a_loop
async def test_a_meter_that_is_off_or_lacks_a_measurand_is_set_up(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await bench.charger(
            settings={"MeterValueSampleInterval": "0", "MeterValuesSampledData": "SoC"}
        )
        assert [payload["value"] for action, payload in fake.calls if action == "ChangeConfiguration"] == [
            "30",
            "SoC,Energy.Active.Import.Register,Power.Active.Import,Current.Import",
        ]


@in_a_loop
async def test_version_201_with_a_late_card_a_multiplier_and_a_repeated_end(tmp_path):
    class Quiet(Fake):
        subprotocols = ("ocpp2.0.1", "ocpp1.6")

        def answer(self, action, payload):
            return {"status": "Accepted"}

    def event(kind, kwh, **more):
        value = {"value": kwh, "unitOfMeasure": {"unit": "Wh", "multiplier": 3}}
        now = datetime.now(UTC).isoformat()
        more |= {"meterValue": [{"timestamp": now, "sampledValue": [value]}], "timestamp": now}
        return fake.call("TransactionEvent", eventType=kind, transactionInfo={"transactionId": "t-1"}, **more)

    chargers = {"left": 'device = "twin"', "right": 'device = "twin", connector = 2'}
    async with Bench(tmp_path, chargers, gateway='tags = { c = "van" }') as bench:
        fake = await bench.charger("twin", Quiet, boot=False)
        await event("Started", 10, evse={"id": 2})
        assert await event("Updated", 10.2, idToken={"idToken": "c"}) == {
            "idTokenInfo": {"status": "Accepted"}
        }
        await until(
            lambda: [p for _, p in fake.calls if p.get("chargingProfile", {}).get("transactionId") == "t-1"]
        )
        await event("Ended", 10.5)
        await event("Ended", 10.5)
        events = [
            (e.kind, e.charger_id, e.vehicle_id)
            for batch in bench.sent(EndDeviceEvents)
            for e in batch.events
        ]
        assert events == [
            ("plugged", "right", None),
            ("plugged", "right", "van"),
            ("unplugged", "right", "van"),
        ]
        assert bench.metered_kwh() == pytest.approx(0.5)


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_the_virtual_charger_is_limited_and_metered_with_messages_that_fit_the_schemas(
    tmp_path, version, monkeypatch
):
    monkeypatch.setattr(virtual, "RECONNECT_S", 0.05)
    async with Bench(tmp_path, limit_a=13) as bench:
        visit, said = Visit(Wallbox(16, 3, 20, datetime.now(UTC)), "card"), []
        playing = asyncio.create_task(
            virtual.play(f"{bench.url}/a", version, None, visit, 0.1, stop := asyncio.Event(), said.append)
        )
        await until(lambda: visit.wallbox.current_a == 13 and visit.wallbox.register_kwh > 0.001)
        stop.set()
        await playing
        assert bench.metered_kwh() == pytest.approx(visit.wallbox.register_kwh, abs=0.0006)
        assert said[-1].startswith("the car has left with 0.0")
        with pytest.raises(InputError, match="does not know this charger"):
            await virtual.play(f"{bench.url}/b", version, None, Visit(visit.wallbox, "card"), 1, stop, print)


def test_the_charger_command_names_a_bad_url():
    assert "expected ws://HOST:PORT/IDENTITY" in fleetvpp("charger", "http://127.0.0.1/a", expect=2).stderr


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"gateway": 'ocpp.host = "0.0.0.0"'}, "needs a passwords_file"),
        ({"chargers": {"a": "default_current_a = 16"}, "limit_a": 20}, "sites.yard.default_share"),
        ({"chargers": {"a": "default_current_a = 3"}}, "between min_current_a and max_current_a"),
        ({"chargers": {"a": "", "b": 'device = "a"'}}, "chargers.b: it is the same charger as"),
        ({"chargers": {"a": 'adapter = "wallbe"'}}, "'wallbe' is not one of ocpp, plain, evcc"),
        ({"chargers": {"a": 'adapter = "evcc", device = "#"'}}, "cannot hold"),
        ({"chargers": {"a": 'adapter = "evcc", broker = "mqtt://me:hush@127.0.0.1"'}}, "broker_variable"),
        ({"gateway": "sites.moon.chargers.x.max_current_a = 16"}, "no company or feeder"),
        ({"gateway": "sites.street.chargers.x.max_current_a = 16"}, "must be here and in its plugs"),
    ],
)
def test_a_faulty_gateway_is_named_with_its_cause(options, fault):
    with pytest.raises(ValueError, match=fault):
        live_scenario(**options)
