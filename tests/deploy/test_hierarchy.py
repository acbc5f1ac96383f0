"""Whole days of the small plant, in this process."""

import json
import sqlite3
from contextlib import closing

import pytest

from fleetvpp.deploy.launch import launch
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.grid import GridLimits, LoadForecast
from support import copy_small, recorded, rows

RESTRICTION = (
    "announced = 2026-06-02T12:00:00\nstart = 2026-06-02T13:00:00\nend = 2026-06-02T16:00:00\nlimit_kw = 30"
)
NO_OFFICE_LOG = ('[simulator.fleets.office]\nsessions = "office.csv"', "")


def run(tmp_path, *changes, depot_settings=""):
    scenario = copy_small(tmp_path / "s", *changes)
    with (tmp_path / "s" / "vans" / "depot.toml").open("a") as file:
        file.write(depot_settings)
    summary = launch(load_setup(scenario), tmp_path / "run", in_process=True).summary
    assert summary["set_aside"] == 0
    assert all(cap["peak_kw"] <= cap["limit_kw"] for cap in summary["restrictions"])
    return summary


def restriction(announced, start, end, kw):
    times = {"announced": announced, "start": start, "end": end}
    lines = [f"{key} = 2026-06-{time}:00" for key, time in times.items()]
    return RESTRICTION, "\n".join([*lines, f"limit_kw = {kw}"])


def test_a_van_on_the_road_waits_out_a_blackout_instead_of_running_flat(tmp_path):
    vans = run(tmp_path, restriction("02T08:00", "02T09:00", "02T10:00", 0), NO_OFFICE_LOG)["depots"]["vans"]
    assert (vans["driven"], vans["stranded"]) == (4, [])


def test_a_van_that_must_finish_displaces_the_car_behind_it(tmp_path):
    car = ("announced = 2026-06-02T18:00:00\nstart = 2026-06-02T19:00:00\nend = 2026-06-02T23:30:00",)
    car += ("announced = 2026-06-02T06:00:00\nstart = 2026-06-02T09:50:00\nend = 2026-06-02T15:00:00",)
    summary = run(tmp_path, restriction("02T09:10", "02T09:15", "02T09:45", 0), NO_OFFICE_LOG, car)
    assert (summary["depots"]["vans"]["driven"], summary["depots"]["vans"]["stranded"]) == (4, [])
    assert summary["public_charging"]["slots"] == 2


def test_a_detour_on_the_road_gets_a_larger_slot(tmp_path):
    detour = '[[simulator.incidents]]\ncompany = "vans"\nannounced = 2026-06-02T07:30:00\n'
    detour += 'extensions = [{ route_id = "long", energy_kwh = 20 }]'
    vans = run(tmp_path, (NO_OFFICE_LOG[0], detour))["depots"]["vans"]
    assert (vans["driven"], vans["stranded"]) == (4, [])


def test_a_restriction_announced_before_any_forecast_is_shared_again(tmp_path):
    vans = run(tmp_path, restriction("01T09:00", "02T00:00", "02T12:00", 45), NO_OFFICE_LOG)["depots"]["vans"]
    assert vans["driven"] == 4


def test_a_restriction_is_shared_among_distributors(tmp_path):
    second = ("[rvpp.retail]", "[dvpp.rural.feeders.moor]\nlimit_kw = 40\n\n[rvpp.retail]")
    summary = run(tmp_path, second, ('[sbvpp.office]\nfeeder = "town"', '[sbvpp.office]\nfeeder = "moor"'))
    shares = {
        m.header.destination: m.payload.limits
        for m in recorded(tmp_path / "run", GridLimits)
        if m.header.source == "evpp"
    }
    first_kw = [limits[0].limit_kw for by_point in shares.values() for limits in by_point.values()]
    assert set(shares) == {"grid", "rural"} and sum(first_kw) == pytest.approx(30, abs=0.01)
    assert summary["restrictions"][0]["peak_kw"] > 0
    assert max(recorded(tmp_path / "run", LoadForecast)[-1].payload.power_kw) > 0


def test_a_car_that_finds_no_public_plug_charges_as_a_guest(tmp_path):
    changes = [NO_OFFICE_LOG, ('power_kw = 50, connector = "ccs2"', 'power_kw = 50, connector = "type2"')]
    run(tmp_path, *changes, depot_settings="accepts_guests = true\nguests_first = true\n")
    at_the_yard = [
        r for r in rows(tmp_path / "run" / "records.csv") if r["entity"] == "slot" and "private" in r["id"]
    ]
    assert json.loads(at_the_yard[-1]["planned"])["owner"] == "vans"
    late = [
        r
        for r in rows(tmp_path / "run" / "meters.csv")
        if r["charger_id"] == "yard" and "T22:00" <= r["time"][10:16] < "T22:30"
    ]
    assert sum(float(row["energy_kwh"]) for row in late) == pytest.approx(20, abs=0.01)


def test_a_day_of_incidents_is_driven_and_recorded(tmp_path):
    incidents = """
[[simulator.incidents]]
company = "vans"
announced = 2026-06-02T08:30:00
extensions = [{ route_id = "morning", minutes = 45, energy_kwh = 2 }]
settings = { temperature_c = 15 }

[[simulator.incidents]]
company = "vans"
announced = 2026-06-02T14:00:00
cancelled_routes = ["evening"]
routes = [{ route_id = "urgent", earliest_start = 2026-06-02T15:00:00, latest_end = 2026-06-02T19:00:00, duration_min = 50, distance_km = 40 }]
"""  # noqa: E501
    vans = run(tmp_path, (NO_OFFICE_LOG[0], incidents))["depots"]["vans"]
    assert (vans["routes"], vans["driven"], vans["stranded"]) == (4, 4, [])
    with closing(sqlite3.connect(tmp_path / "run" / "state" / "vans.sqlite")) as state:
        kept = state.execute("SELECT id, planned, actual FROM current_records WHERE entity = 'route'")
        routes = {name: (json.loads(planned), json.loads(actual)) for name, planned, actual in kept}
        entities = {entity for (entity,) in state.execute("SELECT entity FROM records")}
    assert set(routes) == {"long", "morning", "noon", "urgent"}
    assert routes["morning"][1]["end"] == "2026-06-02T10:15:00+00:00"
    assert all(
        actual["energy_kwh"] == pytest.approx(planned["energy_kwh"], rel=0.051)
        for planned, actual in routes.values()
    )
    assert entities >= {
        "vehicle",
        "driver",
        "plug",
        "period",
        "configuration",
        "charging",
        "contingency",
        "search",
    }
