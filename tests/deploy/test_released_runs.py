"""Runs that release 0.2.0 stopped carry on with every stay, booking and kWh."""

import json
from collections import defaultdict
from contextlib import closing
from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.agents.runtime.store import Store
from fleetvpp.agents.site.role import Site
from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import (
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    MeterReadings,
    energy_of,
)
from support import at, recorded, tell, unpacked, written


def stopped(name, folder):
    unpacked(f"{name}-0.2.0", folder)
    return load_setup(folder / "scenario"), json.loads((folder / "expected.json").read_text())


def reopened(company, setup, folder):
    with closing(Store(folder / "run" / "state" / f"{company}.sqlite", survive_power_loss=False)) as store:
        return DurableRole(lambda: Site(company, setup), store).role


@pytest.mark.parametrize("name", ["demo", "markets", "killed", "real-depot", "live-site"])
def test_every_stay_that_a_company_knew_opens_with_its_meter(tmp_path, name):
    setup, expected = stopped(name, tmp_path)
    checked = 0
    for company, known in expected["companies"].items():
        stays = reopened(company, setup, tmp_path).state.stays
        for old in (stay for stay in known["stays"] if stay["held_in"] in ("sessions", "sated")):
            stay, checked = stays[old["session_id"]], checked + 1
            assert stay.session.charger_id == old["charger_id"]
            if stay.round_trip == 1:
                assert stay.metered_kwh == pytest.approx(old["metered_kwh"], abs=1e-3)
    assert checked


@pytest.mark.parametrize(
    "name",
    ["killed", *(pytest.param(name, marks=pytest.mark.slow) for name in ("demo", "markets", "community"))],
)
def test_a_simulated_run_carries_on_to_the_releases_end(tmp_path, name):
    setup, expected = stopped(name, tmp_path)
    run, theirs = tmp_path / "run", expected["summary"]
    before = (run / "events.jsonl").read_bytes()
    ours = launch(setup, run, in_process=True).summary
    assert (run / "events.jsonl").read_bytes().startswith(before[: before.rindex(b"\n")])
    assert ours["complete"] and ours["set_aside"] == 0 and not (run / "earlier-1").exists()
    assert ours["sessions"] == theirs["sessions"]
    for company, depot in theirs["depots"].items():
        assert ours["depots"][company] == depot | {"energy_kwh": pytest.approx(depot["energy_kwh"], rel=0.03)}
    for company, account in theirs.get("regulation", {}).items():
        assert ours["regulation"][company] == pytest.approx(account, rel=0.03, abs=0.5)
    assert ours.get("community", {}).get("rentals") == theirs.get("community", {}).get("rentals")

    by_charger = defaultdict(list)
    for message in (
        message for message in recorded(run, MeterReadings) if message.header.source == "simulator"
    ):
        for reading in message.payload.readings:
            by_charger[message.header.destination, reading.charger_id].append(reading)
    assert all(one.end <= other.start for own in by_charger.values() for one, other in pairwise(own))


def ordered_kwh(outgoing, charger_id):
    controls = [control for batch in written(outgoing, EndDeviceControls) for control in batch.controls]
    return energy_of(next(c for c in reversed(controls) if c.charger_id == charger_id).profile)


def test_a_live_site_keeps_its_transaction_and_both_bookings(tmp_path):
    setup, expected = stopped("live-site", tmp_path)
    site, now = reopened("yard", setup, tmp_path), datetime.fromisoformat(expected["stopped_at"])
    outgoing = site.turn(now + timedelta(minutes=1), may_wake=True)
    (stay,) = site.state.stays.values()
    assert (stay.need.source, stay.need.departure, stay.need.energy_kwh) == ("booking", at(12), 20)
    assert 20 - 4.048 - 0.5 < ordered_kwh(outgoing, "a") < 20 - 4.048 + 0.5
    assert (len(site.state.memory.stays), site.state.memory.vehicle_kw) == (1, {"van-3": 11.04})

    ids = {"charger_id": "b", "session_id": "b-2", "vehicle_id": "van-2"}
    tell(
        site,
        at(9),
        "gate",
        EndDeviceEvents(events=[EndDeviceEvent(kind="plugged", time=at(9), max_power_kw=11, **ids)]),
    )
    need = site.state.stays["b-2"].need
    assert (need.source, need.departure, need.energy_kwh) == ("booking", at(18), 12)


def test_a_real_van_keeps_its_need_and_what_it_has_drawn(tmp_path):
    setup, expected = stopped("real-depot", tmp_path)
    (old,) = expected["companies"]["yard"]["stays"]
    site, now = reopened("yard", setup, tmp_path), datetime.fromisoformat(expected["stopped_at"])
    outgoing = site.turn(now + timedelta(minutes=1), may_wake=True)
    stay = site.state.stays[old["session_id"]]
    assert (stay.vehicle_id, stay.metered_kwh) == (old["vehicle_id"], pytest.approx(old["metered_kwh"]))
    assert stay.need.departure == datetime.fromisoformat(old["need"]["departure"])
    assert stay.need.energy_kwh == pytest.approx(old["need"]["energy_kwh"])
    assert ordered_kwh(outgoing, "a") > 40
