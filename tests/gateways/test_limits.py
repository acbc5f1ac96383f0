"""Ways of getting a limit into a charger, and of knowing that it is in force."""

import json

import pytest
from stations import ENERGY, Station, charging, connected, passing, profile, schedule_of

from chargers import Bench, in_a_loop, until
from fleetvpp.gateways.ocpp.stations import caller

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(caller, "ANSWER_WAIT_S", 0.3)
    monkeypatch.setattr(caller, "QUESTION_WAIT_S", 0.3)


def purposes(station):
    return [held["chargingProfilePurpose"] for held in station.profile_calls]


@pytest.mark.parametrize(("unit", "battery_v"), [(', unit = "W"', 800), ("", 400)])
@in_a_loop
async def test_a_dc_charger_is_judged_by_its_power(tmp_path, unit, battery_v):
    async with Bench(tmp_path, {"a": f"max_current_a = 72{unit}"}, limit_a=40) as bench:
        station = await charging(bench, at_a=40, max_a=72, appetite_a=72, battery_v=battery_v)
        await passing(bench, 60, station, step_s=20)
        assert (station.drawn_a, bench.state().condition) == (40, "charging")
        station.obeys = False
        await passing(bench, 60, station, step_s=20)
        assert bench.state().condition == "uncontrolled"


@in_a_loop
async def test_a_current_of_nothing_is_not_believed_while_the_register_rises(tmp_path):
    async with Bench(tmp_path, limit_a=10) as bench:
        station = await charging(bench, at_a=10)
        for _ in range(6):
            await bench.skip(61)
            station.register_wh += 190  # At 16 A.
            await station.meter(station.value(station.register_wh), station.value(0, "Current.Import"))
        await until(lambda: bench.state().condition == "uncontrolled")


@pytest.mark.parametrize("can_clear", [True, False])
@in_a_loop
async def test_a_profile_that_an_earlier_back_end_left_does_not_outrank_the_default(tmp_path, can_clear):
    def quirk(station, action, payload):
        return {"status": "NotSupported"} if action == "ClearChargingProfile" and not can_clear else None

    async with Bench(tmp_path, limit_a=20) as bench:
        left = {77: profile(77, "TxDefaultProfile", 32, level=8)}
        station = await connected(
            bench, held=left, quirk=quirk, settings={"ChargeProfileMaxStackLevel": "10"}
        )
        assert station.limit_a == 10
        assert can_clear or await until(lambda: "could not be cleared" in bench.notices())


@in_a_loop
async def test_a_foreign_profile_for_the_transaction_is_cleared_once_the_meter_shows_it(tmp_path):
    async with Bench(tmp_path, limit_a=10) as bench:
        station = await charging(bench, at_a=10)
        station.held[77] = profile(77, "TxProfile", 16, level=5)
        await passing(bench, 40, station)
        assert (station.drawn_a, bench.state().condition) == (10, "charging")


@pytest.mark.parametrize(
    "answer",
    [
        False,
        lambda key: json.dumps([4, key, "InternalError", "", {}]),
        {"state": 1},
        lambda key: f'[3,"{key}",{{"sta',
    ],
    ids=["silence", "an error", "no status", "cut short"],
)
@in_a_loop
async def test_anything_but_an_acceptance_leads_to_the_next_wording_which_is_remembered(tmp_path, answer):
    def quirk(station, action, payload):
        return answer if "Absolute" in json.dumps(payload) else None

    async with Bench(tmp_path, limit_a=20) as bench:
        station = await charging(bench, quirk=quirk)
        await bench.kill("gate")
        await bench.start("gate")
        station.calls = []
        await station.connect()
        await station.boot()
        await until(lambda: "TxProfile" in purposes(station))
        assert {held["chargingProfileKind"] for held in station.profile_calls} == {"Relative"}


@in_a_loop
async def test_an_acceptance_may_have_a_field_too_many_and_a_wording_can_be_pinned(tmp_path):
    def quirk(station, action, payload):
        return station.obey(action, payload) | {"statusInfo": {"reasonCode": "ok"}}

    async with Bench(tmp_path, {"a": 'profile_kind = "Absolute", stack_level = 4'}, limit_a=20) as bench:
        station = await charging(bench, quirk=quirk)
        assert {(p["chargingProfileKind"], p["stackLevel"]) for p in station.profile_calls} == {
            ("Absolute", 4)
        }


@in_a_loop
async def test_a_relative_lease_for_a_transaction_of_unknown_age_is_in_force_and_ends(tmp_path):
    async with Bench(tmp_path, limit_a=20) as bench:
        station = await connected(bench, refuses=lambda held: held["chargingProfileKind"] == "Absolute")
        station.arrive()
        station.queue, station.stay.transaction = [], 77
        await bench.skip(7200)
        await passing(bench, 20, station)
        await until(lambda: station.drawn_a == 16)
        await bench.kill("gate")
        await bench.skip(601)
        assert station.drawn_a == 10


@pytest.mark.parametrize("taken", ["TxDefaultProfile", "ChargePointMaxProfile"])
@in_a_loop
async def test_one_that_takes_no_lease_is_steered_by_its_default_and_held_at_that(tmp_path, taken):
    async with Bench(tmp_path, "ba", limit_a=15) as bench:
        other = await connected(bench, "b")
        station = await connected(bench, refuses=lambda held: held["chargingProfilePurpose"] != taken)
        station.arrive()
        await passing(bench, 80, station, step_s=20)
        assert (station.drawn_a, other.limit_a) == (15, 0)
        station.depart()
        await station.talk()
        await until(lambda: station.limit_a == 0)
        station.calls = []
        station.arrive()
        await station.talk()
        await until(lambda: station.drawn_a == 15)
        assert set(purposes(station)) == {taken}
        await station.drop()
        other.arrive()
        await passing(bench, 2000, other, step_s=1000)
        assert other.drawn_a == 0


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
@in_a_loop
async def test_a_car_that_waits_for_energy_to_begin_is_offered_the_minimum(tmp_path, version):
    async with Bench(tmp_path, site="default_share = 0") as bench:
        station = await connected(bench, version=version, starts="with energy")
        drawn_a = set()
        station.on_change = lambda: station.began and drawn_a.add(station.drawn_a)
        station.arrive()
        await station.talk()
        await until(lambda: bench.state().condition == "waiting")
        await passing(bench, 40, station)
        assert (station.drawn_a, min(drawn_a) >= 6) == (16, True)
        assert schedule_of(station.held[1])["chargingSchedulePeriod"][0]["limit"] == 0


@in_a_loop
async def test_a_lease_that_is_refused_after_its_transaction_keeps_no_later_car_waiting(tmp_path):
    async with Bench(tmp_path, site="default_share = 0") as bench:
        station = await charging(bench)
        station.quirk = lambda _, action, payload: False if action == "SetChargingProfile" else None
        await bench.skip(301)
        station.depart()
        await station.talk()
        await until(lambda: bench.memory("a").limits.pending is None)
        station.quirk, station.starts = Station.quirk, "with energy"
        station.arrive()
        await passing(bench, 40, station, step_s=20)
        await until(lambda: station.began and station.drawn_a >= 6)


@in_a_loop
async def test_a_default_that_was_lent_for_chargers_yet_to_connect_comes_back(tmp_path):
    async with Bench(tmp_path, "abc", limit_a=36) as bench:
        stations = [await connected(bench, key) for key in "abc"]
        await bench.skip(70)
        assert [station.limit_a for station in stations] == [6, 6, 6]


@in_a_loop
async def test_an_acceptance_without_a_meter_frees_no_room_unless_the_scenario_says_so(tmp_path):
    for keys, shares_a in (("", [16, 8]), ("has_meter = false", [12, 12])):
        async with Bench(tmp_path / str(len(keys)), {"a": keys, "b": ""}, limit_a=24) as bench:
            other, mute = await connected(bench, "b"), await charging(bench, is_meterless=True)
            other.arrive()
            await passing(bench, 400, other, mute, step_s=100)
            assert [mute.drawn_a, other.drawn_a] == shares_a


@in_a_loop
async def test_a_slow_charger_is_waited_for_and_its_delay_is_learned(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=24, site="default_share = 0") as bench:
        other, slow = await connected(bench, "b"), await charging(bench, delay_s=35)
        for stay in range(2):
            other.arrive()
            conditions = set()
            for _ in range(9 if stay == 0 else 6):
                await passing(bench, 10, slow, other)
                conditions.add(bench.state().reason)
                assert slow.drawn_a + other.drawn_a <= 24
            assert (slow.drawn_a, other.drawn_a) == (12, 12)
            other.depart()
            await passing(bench, 10, slow, other)
        assert conditions == {"it may draw 12 A, lowered for the site's limit"}


@in_a_loop
async def test_one_amp_less_is_not_taken_as_shown_by_the_old_current(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=30, site="default_share = 0") as bench:
        other, slow = await connected(bench, "b"), await charging(bench, delay_s=15)
        other.arrive()
        await other.talk()
        await until(lambda: slow.limit_a == 15)
        for expected_a in ((16, 6), (15, 15)):
            await passing(bench, 10, slow, other)
            await until(lambda expected_a=expected_a: (slow.drawn_a, other.drawn_a) == expected_a)


@in_a_loop
async def test_under_a_fuse_a_power_that_may_be_on_one_phase_shows_no_lower_limit(tmp_path):
    async with Bench(tmp_path, "ab", limit_a=100, site="limit_a = 22\ndefault_share = 0") as bench:
        other, first = await connected(bench, "b"), await charging(bench, is_meterless=True)
        other.arrive()
        for follows in (False, False, True):
            on_one_phase_a = first.limit_a if follows else 16
            await passing(bench, 30, other, step_s=30)
            await first.meter(first.value(on_one_phase_a * 230, "Power.Active.Import"))
            await bench.skip(5)
            assert (other.drawn_a > 6, other.drawn_a + on_one_phase_a <= 22) == (follows, True)


@in_a_loop
async def test_connectors_share_their_supply(tmp_path):
    chargers = {"a": 'supply = "post"', "b": 'supply = "post"', "c": ""}
    async with Bench(tmp_path, chargers, limit_a=100, site="supplies.post.limit_a = 20") as bench:
        stations = [await connected(bench, key) for key in chargers]
        assert stations[0].limit_a + stations[1].limit_a <= 10
        shared_a = []
        for station in stations:
            station.on_change = lambda: shared_a.append(stations[0].drawn_a + stations[1].drawn_a)
            station.arrive()
            await passing(bench, 20, *stations)
        assert ([station.drawn_a for station in stations], max(shared_a)) == ([10, 10, 16], 20)


def is_question(action, payload, about=""):
    return action == "GetConfiguration" and about in str(payload["key"])


@pytest.mark.parametrize(
    "quirk",
    [
        lambda s, action, p: {"unknownKey": []} if is_question(action, p, ",") else None,
        lambda s, action, p: (
            (lambda key: f'[3,"{key}",{{"configurationKey":[]') if is_question(action, p) else None
        ),
        lambda s, action, p: False if is_question(action, p) else None,
    ],
    ids=["one key a call", "cut short", "silent"],
)
@in_a_loop
async def test_metering_is_switched_on_however_the_question_fails(tmp_path, quirk):
    async with Bench(tmp_path) as bench:
        station = await connected(bench, quirk=quirk, settings={"MeterValueSampleInterval": "0"})
        await until(lambda: station.settings["MeterValueSampleInterval"] == "30")


@in_a_loop
async def test_a_question_that_makes_it_reboot_is_left_out_and_so_is_a_skipped_one(tmp_path):
    def quirk(station, action, payload):
        if is_question(action, payload, "SampledData"):
            station.socket.transport.abort()
            return False

    async with Bench(tmp_path, {"a": "", "b": 'skipped_settings = ["MeterValuesSampledData"]'}) as bench:
        station = await bench.charger("a", Station, boot=False, quirk=quirk)
        await station.boot()
        await until(lambda: "was lost on reading its settings" in bench.notices())
        for key in "ab":
            station = await connected(bench, key, quirk=quirk, settings={"MeterValueSampleInterval": "0"})
            await until(lambda station=station: station.settings["MeterValueSampleInterval"] == "30")
            assert "currentTime" in await station.call("Heartbeat")


@in_a_loop
async def test_a_201_start_and_end_are_given_their_readings(tmp_path):
    async with Bench(tmp_path) as bench:
        settings = {"TxStartedMeasurands": "", "TxEndedMeasurands": ""}
        station = await connected(bench, version="2.0.1", settings=settings)
        await until(lambda: set(station.settings.values()) == {ENERGY})
        station.arrive()
        await station.talk()
        await passing(bench, 20, station)
        station.draw(10)
        station.depart()
        await station.talk()
        assert bench.metered_kwh() == pytest.approx(station.stays[0].wh / 1000)
