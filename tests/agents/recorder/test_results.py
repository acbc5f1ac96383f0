"""The result files of recordings with second thoughts, restarts and missing parts."""

import io
import random
from datetime import date

import pytest

from faulty_plant import live_setup
from fleetvpp.agents.recorder import spool
from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.agents.recorder.opening import open_ledger, read_ledger
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.messages.devices import EndDeviceEvent, EndDeviceEvents, IntervalReading, MeterReadings
from fleetvpp.protocol.messages.grid import Restriction, Restrictions
from fleetvpp.protocol.messages.planning import DepotChanges, Record, Records
from fleetvpp.protocol.messages.runtime import TurnRecord
from fleetvpp.protocol.quarters import quarters_of_day, quarters_touched
from support import ROOT, SMALL, at, rows, session, unpacked


@pytest.fixture
def ledger():
    ledger = Ledger(load_setup(SMALL))
    ledger.span = quarters_touched(at(0), at(24))
    return ledger


def take(ledger, hour, source, destination, payload, stamped=None):
    ledger.take(
        TurnRecord(agent=destination or source, time=at(hour), woken=False, consumed=[], pid=1, seconds=0)
    )
    ledger.take(decode(envelop(source, stamped or at(hour), Outgoing(destination, payload), "m", None)))


def meter(ledger, start_h, end_h, kw, name="a", owner="office", source="simulator"):
    ids = {"charger_id": f"plug-{name}", "session_id": name}
    reading = IntervalReading(start=at(start_h), end=at(end_h), power_kw=kw, **ids)
    take(ledger, end_h, source, owner, MeterReadings(readings=[reading]))


def plug(ledger, hour, kind, name, owner="office", **details):
    event = EndDeviceEvent(kind=kind, time=at(hour), charger_id=f"plug-{name}", session_id=name, **details)
    take(ledger, hour, "simulator", owner, EndDeviceEvents(events=[event]))


def cap(limit_kw):
    return Restrictions(imposed=[Restriction(restriction_id="r", start=at(1), end=at(5), limit_kw=limit_kw)])


@pytest.mark.parametrize(
    ("hour", "order", "judged"),
    [
        (3, Restrictions(lifted=["r"]), [(1, 3, 10, 9)]),
        (0.5, Restrictions(lifted=["r"]), []),
        (3, cap(30), [(1, 3, 10, 9), (3, 5, 30, 25)]),
        (0.5, cap(30), [(1, 5, 30, 25)]),
        (3, cap(10), [(1, 5, 10, 25)]),
    ],
)
def test_a_restriction_is_judged_only_while_it_was_in_force(hour, order, judged, ledger, tmp_path):
    take(ledger, 0, "operator", "evpp", cap(10))
    take(ledger, hour, "operator", "evpp", order, stamped=at(-7))
    meter(ledger, 1, 3, 9)
    meter(ledger, 3, 5, 25)
    assert [tuple(r.values()) for r in write_results(tmp_path, ledger)["restrictions"]] == [
        (at(start).isoformat(), at(end).isoformat(), *kw) for start, end, *kw in judged
    ]


def test_a_real_car_that_is_full_but_has_not_left_is_still_plugged(ledger, tmp_path):
    for name in "ab":
        plug(ledger, 1, "plugged", name, max_power_kw=11)
        meter(ledger, 1, 2, 11, name)
    plug(ledger, 3, "unplugged", "b", max_power_kw=11)
    sessions = write_results(tmp_path, ledger)["sessions"]
    assert (sessions["arrived"], sessions["still_plugged"]) == (2, 1)


def test_a_shortfall_is_given_with_the_booked_departure_and_priority(ledger, tmp_path):
    plug(ledger, 1, "plugged", "a", need=session("a", 1, 4, 14))
    booking = Booking(charger_id="plug-a", departure=at(2), priority=3)
    take(ledger, 1.5, "simulator", "office", Bookings(bookings=[booking]))
    write_results(tmp_path, ledger)
    (short,) = rows(tmp_path / "shortfalls.csv")
    assert (short["departure"], short["priority"], short["short_kwh"]) == (at(2).isoformat(), "3.0", "7.0")


def test_changes_to_what_has_since_left_the_depot_still_count(ledger, tmp_path):
    routes = write_results(tmp_path, ledger)["depots"]["vans"]["routes"]
    changes = DepotChanges(
        cancelled_routes=[ledger.setup.depots["vans"].routes[0].route_id],
        unavailable=[Unavailability(resource_id="sold-van", start=at(1), end=at(2))],
    )
    take(ledger, 0, "operator", "vans", changes)
    assert write_results(tmp_path, ledger)["depots"]["vans"]["routes"] == routes - 1


def test_the_drivers_of_a_company_that_has_left_got_what_was_metered(ledger, tmp_path):
    plug(ledger, 1, "plugged", "a", owner="gone", need=session("a", 1, 4, 14))
    meter(ledger, 1, 2.5, 7, owner="gone")
    assert ledger.shortfalls_kwh() == {("gone", "a"): 3.5}


@pytest.mark.parametrize("source", ["operator", "gateway-that-has-left"])
def test_a_reading_counts_once_whoever_stood_for_the_charger(source, ledger, tmp_path):
    meter(ledger, 1, 2, 7, source=source)
    meter(ledger, 1, 2, 7, source="office", owner="aggregator")
    assert write_results(tmp_path, ledger)["account"]["energy_kwh"] == 7
    assert sum(float(row["energy_kwh"]) for row in rows(tmp_path / "meters.csv")) == 7


def test_a_discharge_whose_plug_in_is_in_a_segment_that_is_gone_still_counts(tmp_path):
    ledger = Ledger(load_setup(ROOT / "examples" / "markets"))
    ledger.span = quarters_touched(at(0), at(12))
    meter(ledger, 1, 2, -5, owner="carsharing")
    summary = write_results(tmp_path, ledger)
    assert (summary["discharged"]["energy_kwh"], summary["sessions"]["left_short"]) == (5, 0)


@pytest.mark.parametrize(("day", "hours"), [(date(2027, 3, 28), 23), (date(2026, 10, 25), 25)])
def test_each_quarter_hour_of_a_clock_change_day_has_its_own_row(day, hours, ledger, tmp_path):
    ledger.scenario.timezone = "Europe/Madrid"
    ledger.span = quarters_of_day(day, ledger.scenario.zone)
    midnight_h = (ledger.span.start - quarters_touched(at(0), at(1)).start) / 4
    meter(ledger, midnight_h, midnight_h + hours, 4)
    assert write_results(tmp_path, ledger)["account"]["energy_kwh"] == 4 * hours
    kwh = {r["time"]: r["energy_kwh"] for r in rows(tmp_path / "meters.csv") if r["charger_id"] == "plug-a"}
    assert list(kwh.values()) == ["1.000000"] * 4 * hours and {time[:10] for time in kwh} == {str(day)}


@pytest.fixture
def live_run(tmp_path):
    return unpacked("live-run-v1", tmp_path / "run")


def test_the_prices_of_a_segment_that_is_gone_still_hold(live_run):
    (live_run / "segments" / "events-000001.jsonl").unlink()
    summary = write_results(live_run, read_ledger(Recording(live_run / "events.jsonl")))
    assert summary["start"] == at(1).isoformat()
    assert summary["account"]["energy_kwh"] == 7 * 0.5
    assert summary["account"]["energy_cost"] == pytest.approx(7 * 0.5 * 50 / 1000, abs=0.001)


def test_an_old_segment_that_cannot_be_opened_keeps_no_plant_from_starting(live_run):
    (segment := live_run / "segments" / "events-000001.jsonl").unlink()
    segment.mkdir()
    recording = Recording(live_run / "events.jsonl")
    assert open_ledger(recording.setup, recording.path).market_companies == {"office"}


def test_the_past_of_a_company_that_has_left_stays_in_the_account(live_run, tmp_path):
    recording = Recording(live_run / "events.jsonl")
    renamed = live_setup(tmp_path / "s", ("[sbvpp.office]", "[sbvpp.shop]"), ("fleets.office", "fleets.shop"))
    ledger = open_ledger(renamed, recording.path)
    for entry in recording.entries():
        ledger.take(entry)
    assert write_results(tmp_path, ledger)["account"]["energy_kwh"] == 7 * 1.5


@pytest.mark.parametrize("disk", ["free", "unwritable"])
def test_readings_kept_on_disk_give_the_same_files_even_if_some_come_late(disk, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "PAGE_ITEMS", 5)
    chance, files, setup = random.Random(1), [], load_setup(SMALL)
    readings = [
        (tenth / 10, (tenth + 1) / 10, chance.choice([7, 7, 7, 3]), name, owner)
        for tenth in range(60)
        for name, owner in zip("abcd", ("office", "office", "vans", "grid"), strict=True)
    ]
    readings.sort(key=lambda reading: reading[0] + 2 * (chance.random() < 0.05))
    for folder in (None, tmp_path if disk == "free" else tmp_path / "missing"):
        ledger = Ledger(setup, folder)
        ledger.span = quarters_touched(at(1), at(8))
        take(ledger, 0, "operator", "evpp", cap(10))
        for number, reading in enumerate(readings):
            meter(ledger, *reading)
            take(ledger, 0, "office", None, Records(records=[Record(entity="e", id=str(number))]))
        write_results(tmp_path, ledger)
        files.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert files[0] == files[1] and len(rows(tmp_path / "records.csv")) == len(ledger.records) == 240
    assert ledger.readings["office"].pages == (25 if disk == "free" else 1)


def test_a_full_disk_is_tried_once_a_page_and_keeps_no_part_of_one(tmp_path, monkeypatch):
    class Disk(io.BytesIO):
        room, writes = 3, 0

        def write(self, data):
            self.writes += 1
            return super().write(data[: self.room])

    disk, numbers = Disk(), spool.Spool(tmp_path)
    monkeypatch.setattr(spool, "PAGE_ITEMS", 5)
    monkeypatch.setattr(spool, "TemporaryFile", lambda **_: disk)
    for number in range(19):
        numbers.extend([number])
    assert (disk.writes, disk.getvalue(), list(numbers)) == (3, b"", [*range(19)])
    disk.room = 1000
    numbers.extend([19, 20])
    assert (numbers.pages, list(numbers)) == (5, [*range(21)])
