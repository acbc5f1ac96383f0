"""Sessions and their energy, from reports that are late, repeated, of another counter or plain wrong."""

import base64
import ssl
import subprocess
from datetime import timedelta

import pytest
from stations import charging, connected, passing

from chargers import Bench, Clock, Fake, book, in_a_loop, until
from fleetvpp.gateways.ocpp.wire import peer
from fleetvpp.protocol.messages.chargers import Bookings
from fleetvpp.protocol.messages.devices import EndDeviceEvents
from support import rows, tool

ONE_STAY = [("plugged", "a"), ("unplugged", "a")]


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_only_the_sessions_own_counter_counts_and_an_old_stamp_rewrites_no_profile(tmp_path, version):
    async with Bench(tmp_path) as bench:
        station = await charging(bench, version=version, repeats_begin=True, has_other_counter=True)
        written = len(station.profile_calls)
        await passing(bench, 200, station, step_s=50)
        assert len(station.profile_calls) == written
        assert bench.memory("a").transactions[0].meter.counted_kwh == pytest.approx(0.612)
        station.depart()
        await station.talk()
        assert bench.metered_kwh() == pytest.approx(0.612)


@in_a_loop
async def test_a_leap_that_comes_back_is_no_energy_and_one_that_the_stop_confirms_is(tmp_path):
    async with Bench(tmp_path) as bench:
        station = await charging(bench)
        for extra_wh in (45_000, 45_000, 45_000, 0):
            station.draw(100)
            await bench.skip(100)
            station.sample(extra_wh=extra_wh)
            await station.talk()
        await bench.skip(61)
        assert bench.metered_kwh() == pytest.approx(1.228)
        station.register_wh += 20_000
        station.sample()
        station.depart()
        await station.talk()
        assert bench.metered_kwh() == pytest.approx(21.228)
        await until(lambda: [record.entity for _, record in bench.ledger().records].count("meter_leap") == 2)


@in_a_loop
async def test_a_stop_without_an_id_ends_the_one_session_that_it_fits(tmp_path):
    async with Bench(tmp_path) as bench:
        station = await connected(bench, forgets_ids=True)
        await station.drop()
        await bench.skip(30)
        station.arrive()
        await passing(bench, 20, station)
        station.draw(10)
        station.depart()
        await bench.skip(30)
        await station.connect()
        await station.talk()
        assert (bench.events(), bench.metered_kwh()) == (ONE_STAY, pytest.approx(0.093))


@pytest.mark.parametrize(("ago_s", "events"), [(120, ONE_STAY[:1]), (0, [*ONE_STAY, ONE_STAY[0]])])
@in_a_loop
async def test_a_session_goes_on_after_a_false_available(tmp_path, ago_s, events):
    async with Bench(tmp_path, limit_a=20) as bench:
        station = await charging(bench)
        await passing(bench, 10, station)
        station.status("Available", ago_s)
        await station.talk()
        await passing(bench, 800, station, step_s=200)
        assert (bench.events(), station.drawn_a) == (events, 16)
        station.depart()
        await station.talk()
        assert bench.metered_kwh() == pytest.approx(station.stays[0].wh / 1000)


@in_a_loop
async def test_a_session_that_a_power_cut_ended_is_closed_after_the_boot(tmp_path):
    async with Bench(tmp_path, limit_a=20) as bench:
        station = await charging(bench, version="2.0.1")
        await station.drop()
        await bench.skip(60)
        station.depart(says_so=False)
        station.needs_boot = True
        await station.connect()
        await station.talk()
        await bench.skip(20)
        await until(lambda: bench.state().condition == "idle")
        assert (bench.events(), bench.state().limit_kw) == (ONE_STAY, pytest.approx(6.9))


@in_a_loop
async def test_a_card_that_comes_before_the_cable_names_the_vehicle_on_its_evse(tmp_path):
    chargers = {"a": "", "b": 'device = "a", connector = 2'}
    async with Bench(tmp_path, chargers, gateway='tags = { card = "van-1" }') as bench:
        station = await connected(bench, version="2.0.1")
        event = {"timestamp": station.now.isoformat(), "transactionInfo": {"transactionId": "t"}}
        await station.call("TransactionEvent", eventType="Started", idToken={"idToken": "card"}, **event)
        await station.call("TransactionEvent", eventType="Updated", evse={"id": 2}, **event)
        (event,) = bench.sent(EndDeviceEvents)[0].events
        assert (event.charger_id, event.vehicle_id) == ("b", "van-1")


@pytest.mark.parametrize(
    ("figures", "energy_kwh"),
    [
        ({"acChargingParameters": {"energyAmount": 900}}, 0.9),
        ({"dcChargingParameters": {"evEnergyCapacity": 8100, "stateOfCharge": 90}}, 0.9),
    ],
)
@in_a_loop
async def test_what_a_vehicle_says_becomes_its_need(tmp_path, figures, energy_kwh):
    async with Bench(tmp_path) as bench:
        station = await connected(bench, version="2.0.1")
        departure = (Clock.now() + timedelta(hours=2)).replace(microsecond=0)
        needs = figures | {"departureTime": departure.isoformat()}
        assert await station.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs) == {
            "status": "Accepted"
        }
        station.arrive()
        await station.talk()
        ((booking,),) = [batch.bookings for batch in bench.sent(Bookings)]
        assert booking.energy_kwh == pytest.approx(energy_kwh)
        assert abs(booking.departure - departure) <= timedelta(seconds=1)
        await passing(bench, 600, station, step_s=60)
        assert (station.drawn_a, energy_kwh <= station.stay.wh / 1000 < energy_kwh + 0.5) == (0, True)


@in_a_loop
async def test_a_vehicle_may_revise_its_need_but_not_a_persons_booking(tmp_path):
    async with Bench(tmp_path) as bench:
        station = await charging(bench, version="2.0.1")
        (stay,) = bench.running["yard"][0].agent.role.state.stays.values()

        async def booked_kwh(said_wh):
            needs = {"acChargingParameters": {"energyAmount": said_wh}}
            await station.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
            await bench.settled()
            return stay.booking.energy_kwh

        assert [await booked_kwh(9000), await booked_kwh(4000)] == [9, 4]
        book(bench, departure=Clock.now() + timedelta(hours=5), energy_kwh=20)
        await until(lambda: stay.booking.energy_kwh == 20)
        assert await booked_kwh(7000) == 20


@in_a_loop
async def test_a_fault_of_the_whole_station_shows_on_its_plugs(tmp_path):
    async with Bench(tmp_path, {"a": "", "b": 'device = "a", connector = 2'}) as bench:
        station = await connected(bench)
        for status, condition in (("Faulted", "faulted"), ("Available", "idle")):
            await station.call("StatusNotification", connectorId=0, status=status, errorCode="GroundFailure")
            await until(
                lambda condition=condition: {bench.state(key).condition for key in "ab"} == {condition}
            )


@in_a_loop
async def test_every_call_that_has_an_id_is_answered_and_what_is_left_out_is_named(tmp_path):
    frames = {
        7: '[2,7,"Heartbeat",{}]',
        "null": '[2,"null","Heartbeat",null]',
        "short": '[2,"short","Heartbeat"]\0',
        "control": '[2,"control","DataTransfer",{"vendorId":"a\nb"}]',
        "latin": b'[2,"latin","DataTransfer",{"vendorId":"20\xb0C"}]',
        "sign": '[2,"sign","SignCertificate",{"csr":"x"}]',
        "cut": '[2,"cut","StopTransaction",{"meterStop":12',
        "deep": f'[2,"deep","Heartbeat",{"[" * 200}{"]" * 200}]',
    }
    async with Bench(tmp_path) as bench:
        station = await connected(bench)
        for frame in ("hello", *frames.values()):
            await station.socket.send(frame, text=True)
        await until(lambda: len(station.strays) == len(frames))
        assert [answer[:2] for answer in station.strays] == [
            [3 + (key in ("cut", "deep")), key] for key in frames
        ]
        await until(lambda: "not OCPP" in bench.notices() and "cannot be read" in bench.notices())


@in_a_loop
async def test_any_frame_proves_a_link_and_one_without_any_is_dropped_with_a_notice(tmp_path, monkeypatch):
    for name, seconds in (("PING_S", 0.1), ("SILENCE_WITHOUT_PONGS_S", 0.5)):
        monkeypatch.setattr(peer, name, seconds)
    async with Bench(tmp_path) as bench:
        station = await connected(bench)
        await station.drop()
        await station.connect()
        send_frame = station.socket.protocol.send_frame
        station.socket.protocol.send_frame = lambda frame: frame.opcode.name == "PONG" or send_frame(frame)
        await until(lambda: len(station.asked("TriggerMessage")) >= 5)
        assert bench.memory("a").link.is_online
        station.quirk = lambda *_: False
        await until(lambda: "its link was dropped" in bench.notices())


@pytest.mark.parametrize("has_rsa_ciphers", [False, True])
@in_a_loop
async def test_a_binary_key_is_admitted_and_rsa_ciphers_are_offered_or_named(tmp_path, has_rsa_ciphers):
    key, certificate, passwords = (tmp_path / name for name in ("key", "certificate", "passwords"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=gate -addext subjectAltName=IP:127.0.0.1"
    command = [tool("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    passwords.write_text("a:00f1e2ff\n")
    keys = [f'ocpp.{path.name}_file = "{path}"' for path in (key, certificate, passwords)]
    keys.append(f"ocpp.rsa_ciphers = {str(has_rsa_ciphers).lower()}")
    tls, old_tls = (ssl.create_default_context(cafile=certificate) for _ in range(2))
    old_tls.maximum_version = ssl.TLSVersion.TLSv1_2
    old_tls.set_ciphers("AES128-GCM-SHA256")
    async with Bench(tmp_path, gateway="\n".join(keys)) as bench:
        headers = {"Authorization": "Basic " + base64.b64encode(b"a:\x00\xf1\xe2\xff").decode()}
        await bench.charger(headers=headers, tls=tls, subprotocols=["OCPP1.6"])
        if has_rsa_ciphers:
            await bench.charger(headers=headers, tls=old_tls)
            return
        with pytest.raises(OSError):
            await Fake(bench, "a", headers=headers, tls=old_tls).connect()
    assert "rsa_ciphers = true may help" in rows(tmp_path / "refused-by-gate.csv")[0]["reason"]
