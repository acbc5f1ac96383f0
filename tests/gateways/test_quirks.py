"""What chargers and cars do in the field, each over a real socket. docs/ocpp.md has the same list."""

from datetime import UTC, datetime, timedelta

import pytest

from chargers import KW_PER_A, Bench, Clock, book, in_a_loop, until
from fleetvpp.protocol.messages.devices import EndDeviceControl, EndDeviceControls, Stretch

UNITS = "ChargingScheduleAllowedChargingRateUnit"


def schedule(profile):
    return profile["chargingSchedule"]


def limits(fake):
    return [schedule(profile)["chargingSchedulePeriod"][0]["limit"] for profile in fake.profile_calls]


async def charging(bench, *arguments, at_a=16, **quirks):
    fake = await bench.charger(*arguments, **quirks)
    await fake.plug_in()
    await until(lambda: "TxProfile" in fake.profiles and fake.limit_a == at_a)
    return fake


async def metering(bench, *fakes, rounds=1, every_s=10):
    for _ in range(rounds):
        await bench.skip(every_s)
        for fake in fakes:
            await fake.meter(wh=round(fake.drawn_a * 690 * every_s / 3600))
        await bench.settled()


async def command(bench, power_kw):
    """Speaks for a company that has been stopped."""
    sequence = 1 + max(key[2] for key in bench.heard if key[:2] == ("yard", "gate"))
    profile = [
        Stretch(
            start=Clock.now() - timedelta(seconds=5), end=Clock.now() + timedelta(hours=1), power_kw=power_kw
        )
    ]
    payload = EndDeviceControls(controls=[EndDeviceControl(charger_id="a", profile=profile)])
    last = bench.heard["yard", "gate", sequence - 1]
    header = last.header.model_copy(update={"sequence": sequence, "noun": "EndDeviceControls"})
    body = last.model_copy(update={"header": header, "payload": payload}).model_dump_json()
    bench.publish("fleetvpp/v1/live/yard/gate/EndDeviceControls", body.encode())
    await bench.settled()


@pytest.mark.parametrize(
    ("says", "unit", "limit"), [("Power", "W", 11040), ("Current", "A", 16), (None, "W", 11040)]
)
@in_a_loop
async def test_limits_come_in_the_one_unit_that_it_takes(tmp_path, says, unit, limit):
    async with Bench(tmp_path) as bench:
        settings = {UNITS: says} if says else {}
        fake = await charging(
            bench, settings=settings, refuses=lambda p: schedule(p)["chargingRateUnit"] != unit
        )
        assert limits(fake)[-1] == limit
        assert not says or {schedule(p)["chargingRateUnit"] for p in fake.profile_calls} == {unit}


@in_a_loop
async def test_no_limit_lies_below_six_amps_and_cars_take_turns(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=10, gateway="lease_s = 7200") as bench:
        second, first = await bench.charger("b"), await charging(bench, at_a=10)
        await second.plug_in()
        await metering(bench, first, second, rounds=2)
        assert (first.drawn_a, second.drawn_a) == (10, 0)
        await metering(bench, first, second, rounds=5, every_s=200)
        await metering(bench, first, second, rounds=2)
        assert (first.drawn_a, second.drawn_a) == (0, 10)
        assert all(limit == 0 or limit >= 6 for limit in limits(first) + limits(second))


@in_a_loop
async def test_a_pause_is_a_zero_limit_that_expires_and_never_a_stop(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        book(bench, departure=Clock.now() + timedelta(hours=5), energy_kwh=0)
        await until(lambda: fake.limit_a == 0)
        await bench.kill("gate")
        await bench.skip(601)
        assert fake.limit_a == 16
        assert {action for action, _ in fake.calls} <= {
            "ClearChargingProfile",
            "GetConfiguration",
            "SetChargingProfile",
            "TriggerMessage",
        }


@pytest.mark.parametrize("settings", [{"ChargeProfileMaxStackLevel": "0"}, {}])
@in_a_loop
async def test_stack_level_zero_is_used_where_no_other_is_taken_and_ids_are_reused(tmp_path, settings):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench, settings=settings, refuses=lambda profile: profile["stackLevel"] > 0)
        await fake.plug_out()
        await fake.plug_in(idTag="other")
        await until(lambda: "TxProfile" in fake.profiles)
        assert sum(profile["stackLevel"] > 0 for profile in fake.profile_calls) == (0 if settings else 1)
        assert {profile["chargingProfileId"] for profile in fake.profile_calls} == {1, 2}


@in_a_loop
async def test_a_lease_names_its_transaction_and_lies_over_a_default(tmp_path):
    async with Bench(tmp_path, limit_a=20) as bench:
        fake = await charging(bench)
        default, *leases = fake.profile_calls
        assert (default["chargingProfilePurpose"], limits(fake)[0]) == ("TxDefaultProfile", 10)
        assert "duration" not in schedule(default)
        assert {lease["transactionId"] for lease in leases} == {fake.transaction}


@pytest.mark.parametrize("kind", ["Absolute", "Relative"])
@in_a_loop
async def test_either_kind_of_profile_will_do_and_expires(tmp_path, kind):
    async with Bench(tmp_path, limit_a=20) as bench:
        fake = await charging(bench, refuses=lambda profile: profile["chargingProfileKind"] != kind)
        absolute = next(p for p in fake.profile_calls if p["chargingProfileKind"] == "Absolute")
        began = datetime.fromisoformat(schedule(absolute)["startSchedule"])
        assert timedelta(seconds=60) <= Clock.now() - began < timedelta(seconds=100)
        await bench.kill("gate")
        await bench.skip(550)
        assert fake.limit_a == 16
        await bench.skip(51)
        assert fake.limit_a == 10


@in_a_loop
async def test_one_that_accepts_and_ignores_is_told_again_and_then_counted_as_load(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=24) as bench:
        good, bad = await bench.charger("b"), await charging(bench, obeys=False)
        await good.plug_in()
        await until(lambda: bad.limit_a == 12)
        told = len(bad.profile_calls)
        for _ in range(4):
            await metering(bench, good, bad)
            assert good.drawn_a + bad.drawn_a <= 24
        assert len(bad.profile_calls) > told
        assert (bench.state("a").condition, good.drawn_a) == ("uncontrolled", 8)
        bad.obeys = True
        await metering(bench, good, bad, rounds=6)
        assert (bad.drawn_a, good.drawn_a) == (12, 12)


@in_a_loop
async def test_limits_go_out_rounded_down_and_readings_come_in_with_any_decimals(tmp_path):
    async with Bench(tmp_path, limit_a=13.77, site="voltage_v = 230.33") as bench:
        fake = await bench.charger(settings={UNITS: "Power"})
        await fake.plug_in(meterStart=1000.25)
        await until(lambda: limits(fake)[-1] == 8982)  # 13 A are 8982.87 W
        await fake.meter({"value": "1500,123456"}, {"measurand": "Voltage", "value": "x", "unit": "Celcius"})
        await fake.plug_out(meterStop="2000.75")
        assert bench.metered_kwh() == pytest.approx(1.0005)


@pytest.mark.parametrize(
    "ahead", [timedelta(hours=2), timedelta(hours=-7), datetime(1970, 1, 2, tzinfo=UTC) - datetime.now(UTC)]
)
@in_a_loop
async def test_a_wrong_clock_moves_neither_readings_nor_the_end_of_a_lease(tmp_path, ahead):
    async with Bench(tmp_path, limit_a=20) as bench:
        fake = await bench.charger(clock_ahead=ahead)
        await fake.plug_in(timestamp=fake.now.replace(tzinfo=None).isoformat())
        await until(lambda: "TxProfile" in fake.profiles and fake.limit_a == 16)
        await metering(bench, fake, rounds=2, every_s=61)
        await bench.skip(61)
        assert bench.metered_kwh() == pytest.approx(0.374)
        assert all(abs(reading.end - Clock.now()) < timedelta(minutes=4) for reading in bench.readings())
        await bench.kill("gate")
        await bench.skip(600)
        assert fake.limit_a == 10


@in_a_loop
async def test_units_phases_and_resets_of_the_meter_are_honoured(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench, register_wh=900_000)
        by_phase = [{"value": "301000", "phase": phase} for phase in ("L1", "L2", "L3-N", "N")]
        for sampled in (
            [{"value": "901.5", "unit": "kWh"}],
            by_phase,
            [*by_phase, {"value": "904000"}],
            [{"value": "0"}],  # a glitch
            [{"value": "905000"}],
            [{"value": "500"}],  # a reset
            [{"value": "1500"}],
        ):
            await bench.skip(600)
            await fake.meter(*sampled)
        await fake.plug_out(meterStop=2000)
        assert bench.metered_kwh() == pytest.approx(7)
        assert min(reading.power_kw for reading in bench.readings()) == 0


@in_a_loop
async def test_a_need_is_met_in_kwh_without_a_state_of_charge_and_replanned_when_the_car_takes_less(tmp_path):
    async with Bench(tmp_path, gateway="lease_s = 7200") as bench:
        book(bench, departure=Clock.now() + timedelta(hours=5), energy_kwh=1)
        fake = await charging(bench, appetite_a=7)
        await metering(bench, fake, rounds=17, every_s=61)
        assert (fake.limit_a, bench.state().soc_percent) == (0, None)
        assert 1 <= bench.metered_kwh() < 1.25  # At 16 A it would have been done in 6 minutes.


@pytest.mark.parametrize("wrong_id", [-1, 4711])
@in_a_loop
async def test_a_stop_with_an_unknown_id_is_kept_and_ends_nothing(tmp_path, wrong_id):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        stop = {"transactionId": wrong_id, "meterStop": 77_000, "timestamp": fake.now.isoformat()}
        assert await fake.call("StopTransaction", **stop) == {}
        ((_, orphan),) = await until(lambda: bench.ledger().records)
        assert (orphan.entity, orphan.actual["register_kwh"]) == ("orphan_stop", 77)
        assert (bench.events(), bench.metered_kwh()) == ([("plugged", "a")], 0)


@in_a_loop
async def test_what_is_sent_again_counts_once_and_late_data_goes_to_its_own_time(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        first = fake.transaction
        await fake.drop()
        await bench.skip(3600)
        left, stop = Clock.now(), fake.leave(wh=5000)
        await bench.skip(7200)
        await fake.connect()
        for _ in range(2):
            assert (await fake.call("StartTransaction", **fake.start))["transactionId"] == first
            await fake.call("StopTransaction", **stop)
        assert bench.events() == [("plugged", "a"), ("unplugged", "a")]
        assert bench.metered_kwh() == pytest.approx(5)
        assert abs(bench.readings()[-1].end - left) < timedelta(seconds=3)


@in_a_loop
async def test_connector_zero_is_never_a_vehicle(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        await fake.meter({"value": "50000"}, connectorId=0)
        await fake.call("StatusNotification", connectorId=0, status="Available", errorCode="NoError")
        await bench.settled()
        assert bench.events() == [("plugged", "a")]
        await fake.plug_out(wh=300)
        assert (await fake.plug_in(connectorId=0))["idTagInfo"]["status"] == "Invalid"
        assert (len(bench.events()), bench.metered_kwh()) == (2, pytest.approx(0.3))


@in_a_loop
async def test_without_a_subprotocol_it_is_taken_for_version_16(tmp_path, caplog):
    async with Bench(tmp_path) as bench:
        await charging(bench, subprotocols=None)
    assert "'a' names no subprotocol" in caplog.text


@in_a_loop
async def test_no_boot_is_awaited_and_each_one_gets_the_profiles_again(tmp_path):
    async with Bench(tmp_path, limit_a=20) as bench:
        fake = await charging(bench, boot=False)
        assert set(fake.profiles) == {"TxProfile", "TxDefaultProfile"}
        await fake.drop()
        fake.profiles = {}
        await fake.connect()
        await fake.boot()
        await until(lambda: set(fake.profiles) == {"TxProfile", "TxDefaultProfile"})


@in_a_loop
async def test_a_silent_chargers_lease_is_held_for_it_until_it_has_run_out(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=24) as bench:
        other, silent = await bench.charger("b"), await charging(bench)
        await bench.settled()
        await silent.drop()
        await other.plug_in()
        await metering(bench, other, rounds=2, every_s=200)
        assert (silent.drawn_a, other.drawn_a, bench.state("a").condition) == (16, 8, "silent")
        await metering(bench, other, rounds=2, every_s=150)
        assert (silent.drawn_a, other.drawn_a) == (6, 16)


@in_a_loop
async def test_profiles_are_written_on_change_and_renewed_sparingly(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        await bench.settled()
        await bench.kill("yard")
        written = len(fake.profile_calls)
        for power_kw in (11.0, 11.04, 11.02):
            await command(bench, power_kw + 0.03)
            await metering(bench, fake, every_s=60)
        await fake.drop()
        await fake.connect()
        await metering(bench, fake)
        assert len(fake.profile_calls) == written
        await metering(bench, fake, every_s=120)
        assert len(fake.profile_calls) == written + 1


@in_a_loop
async def test_pauses_are_capped(tmp_path):
    async with Bench(tmp_path, gateway="max_pauses = 2") as bench:
        fake, seen = await charging(bench), []
        await bench.settled()
        await bench.kill("yard")
        for _ in range(3):
            await metering(bench, fake)
            await command(bench, 0)
            seen.append(fake.limit_a)
            await command(bench, 11.04)
        assert seen == [0, 0, 6]


@in_a_loop
async def test_a_sleeping_car_raises_an_alert_and_leaves_its_room_to_others(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=22) as bench:
        awake, asleep = await bench.charger("b"), await charging(bench, appetite_a=0)
        await awake.plug_in()
        await metering(bench, awake, asleep, rounds=7, every_s=60)
        assert (bench.state("a").condition, awake.drawn_a) == ("not_drawing", 16)
        assert asleep.limit_a == 6


@in_a_loop
async def test_what_a_tapering_car_leaves_goes_to_the_others_and_comes_back(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=26) as bench:
        hungry, tapering = await bench.charger("b"), await charging(bench, appetite_a=7)
        await hungry.plug_in()
        await metering(bench, hungry, tapering, rounds=5, every_s=20)
        assert (tapering.drawn_a, hungry.drawn_a) == (7, 16)
        assert bench.state("a").takes_kw == pytest.approx(9 * KW_PER_A)
        tapering.appetite_a = 16
        await metering(bench, hungry, tapering, rounds=4, every_s=20)
        assert (tapering.drawn_a, hungry.drawn_a) == (13, 13)


@in_a_loop
async def test_a_slow_meter_is_waited_for(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=24, gateway="lease_s = 7200") as bench:
        second, slow = await bench.charger("b"), await charging(bench, appetite_a=12.5)
        await metering(bench, slow, rounds=2, every_s=300)
        await second.plug_in()
        await until(lambda: slow.limit_a == 12)
        await bench.skip(280)
        assert second.limit_a == 8  # A quick meter's silence would have been given up on by now.
        await metering(bench, slow, every_s=20)
        assert second.limit_a == 12


@in_a_loop
async def test_vendor_messages_and_nonsense_are_answered_and_change_nothing(tmp_path):
    async with Bench(tmp_path) as bench:
        fake = await charging(bench)
        assert await fake.call("DataTransfer", vendorId="x", data={"a": 1}) == {"status": "UnknownVendorId"}
        assert await fake.call("FirmwareStatusNotification", status="Idle") == {}
        assert await fake.call("Dance") == "NotSupported"
        for frame in ("", "[", "[2]", '[2,"x",[],{}]', '[3,"1",{}]', "[" * 5000, b"\xff"):
            await fake.socket.send(frame)
        await fake.meter(
            {"value": "NaN"}, {"value": None}, {"value": "1e999"}, 7, meterValue=[{"timestamp": 5}, 3]
        )
        assert "currentTime" in await fake.call("Heartbeat")
        await fake.plug_out(wh=100)
        assert bench.metered_kwh() == pytest.approx(0.1)
