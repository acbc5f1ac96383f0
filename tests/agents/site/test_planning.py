import json
import random
import subprocess
import sys
from zoneinfo import ZoneInfo

import pytest

from depots import assert_feasible, closed, depot, limit, plug, random_depot, route, van
from fleetvpp.inputs.depot_folder import read_depot
from fleetvpp.optimizers.prioritisers import load
from fleetvpp.optimizers.prioritisers.search import Settings
from fleetvpp.protocol.depot import Maintenance, Price, RouteLeg
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.scenario.levels import DepotSearchConfig
from fleetvpp.studies.depot_plan import fresh_situation, plan_depot, searcher, write_plan
from support import SMALL, at, fleetvpp, reference, rows

UTC = ZoneInfo("UTC")
BRIEF = Settings(generations=5, local_search=5)


def plan(site, algorithm="ga", settings=BRIEF):
    return plan_depot(fresh_situation(site, UTC), searcher(load(algorithm), 1, settings, lambda _: None))


def served(site):
    return {trip.route_id for trip in plan(site).trips}


@pytest.mark.parametrize("seed", range(60))
def test_no_random_depot_gets_an_infeasible_plan(seed):
    site = random_depot(random.Random(seed))
    schedule = plan(site, ["ga", "gaec", "pso"][seed % 3])
    assert_feasible(site, schedule.trips, schedule.charges)
    assert sorted([*schedule.unserved, *(t.route_id for t in schedule.trips)]) == sorted(
        r.route_id for r in site.routes
    )


def test_vans_share_one_slow_plug_overnight():
    vans = [van("v1", 10, 60), van("v2", 10, 60)]
    assert served(
        depot([route("a", 7, 8, kwh=25), route("b", 7, 8, kwh=25)], vans, plugs=[plug("p", 7)])
    ) == {"a", "b"}


def test_a_longer_horizon_keeps_the_one_driver_for_a_route_that_cannot_wait():
    routes = [route("loose", 0, 12, 300), route("tight", 3, 4)]
    assert served(depot(routes, drivers=1, horizon_hours=1)) == {"loose"}
    assert served(depot(routes, drivers=1, horizon_hours=24)) == {"loose", "tight"}


def test_without_partial_charging_a_van_leaves_only_when_full():
    def start(**option):
        return plan(depot([route("a", 0, 5)], [van("v", 0)], plugs=[plug("p", 20)], **option)).trips[0].start

    assert (start(), start(partial_charging=False)) == (at(0.5), at(2))


def test_a_driver_who_is_not_reused_drives_once_a_day():
    routes = [route("a", 8, 9), route("b", 12, 13), route("tomorrow", 32, 33)]
    assert served(depot(routes, drivers=1)) == {"a", "b", "tomorrow"}
    assert served(depot(routes, drivers=1, reuse_drivers=False)) == {"a", "tomorrow"}


@pytest.mark.parametrize("resource", ["v", "d1", "p1"])
def test_unavailability_and_recurring_maintenance_move_a_route(resource):
    def start(**tables):
        site = depot([route("first", 40, 48, 480, 40), route("a", 48, 60)], [van("v")], 1, tables=tables)
        return plan(site).trips[-1].start

    assert start() == at(48.25)
    assert start(unavailable=[closed(resource, 48, 52)]) >= at(52)
    assert start(maintenance=[Maintenance(**dict(closed(resource, 0, 4)), every_days=2)]) >= at(52)
    assert start(maintenance=[Maintenance(**dict(closed(resource, 0, 4)), every_days=3)]) == at(48.25)


def test_rest_along_a_route_lengthens_it():
    (trip,) = plan(depot([route("a", 0, 9, 250)], max_driving_min=120, rest_along_route_min=20)).trips
    assert trip.end == at(290 / 60)


def test_rest_between_routes_delays_the_next():
    trips = plan(depot([route("a", 0, 1), route("b", 0, 9)], drivers=1, rest_between_routes_min=90)).trips
    assert trips[1].start == at(2.5)


def test_plug_changeover_parts_two_vans():
    first, second = plan(depot([], [van("v1", 15), van("v2", 15)], plug_changeover_min=30)).charges
    assert (first.end, second.start) == (at(0.5), at(1))


def test_balancing_spreads_the_energy_over_the_stations():
    def plugs_used(**option):
        routes = [route(f"r{n}", 4 * n, 4 * n + 1) for n in range(4)]
        return [
            c.plug_id
            for c in plan(depot(routes, [van("v")], plugs=[plug("p1"), plug("p2")], **option)).charges
        ]

    assert (plugs_used(), plugs_used(balance_stations=True)) == (["p1"] * 4, ["p1", "p2"] * 2)


def test_several_vehicles_relay_a_route_beyond_any_battery_whole_or_not_at_all():
    long = [route("long", 8, 12.5, 240, 70)]
    assert "several_vehicles_per_route" in plan(depot(long)).unserved["long"]
    first, second = plan(depot(long, plugs=[], several_vehicles_per_route=True)).trips
    assert first.end <= second.start and first.vehicle_id != second.vehicle_id
    assert plan(depot(long, [van("v")], plugs=[], several_vehicles_per_route=True)).trips == []


def test_a_site_limit_slows_the_charge():
    charges = plan(depot([], [van("v", 10)], tables={"limits": [limit(0, 1, 5)]})).charges
    assert [(c.end, c.power_kw) for c in charges] == [(at(1), 5), (at(1.5), 50)]


def test_charging_moves_to_cheap_hours_only_where_no_route_suffers():
    prices = [
        Price(start=at(0), end=at(3), price_per_kwh=0.4),
        Price(start=at(3), end=at(30), price_per_kwh=0.1),
    ]

    def first_charge(departs_h):
        schedule = plan(
            depot([route("a", departs_h, departs_h + 1)], [van("v", 0)], tables={"prices": prices})
        )
        assert schedule.trips[0].start == at(departs_h) and energy_of(schedule.charges) == pytest.approx(50)
        return schedule.charges[0].start

    assert (first_charge(8), first_charge(2)) == (at(3), at(0))


def test_energy_comes_from_a_distance_or_legs_and_rises_in_the_cold():
    def kwh(weather=20, stated=None, **more):
        return plan(depot([route("a", 0, 9, 60, stated, **more)], temperature_c=weather)).trips[0].energy_kwh

    uphill = [RouteLeg(distance_km=60, duration_min=60, climb_m=900)]
    assert 6 < kwh(distance_km=60) < kwh(-5, distance_km=60) < 20
    assert kwh(legs=uphill) > kwh(distance_km=60) + 4
    assert kwh(stated=10) == 10 < kwh(-5, stated=10)


@pytest.mark.parametrize(
    ("site", "reason"),
    [
        (depot([route("x", 8, 9)], drivers=0), "no driver is on duty for 60 minutes between 02 Jun 08:00"),
        (depot([route("a", 8, 9), route("x", 8.5, 9.5)], drivers=1), "add a driver"),
        (depot([route("a", 8, 9), route("x", 8.5, 9.5)], [van("v")]), "no vehicle with the range is free"),
        (depot([route("x", 8, 9)], [van("v")], tables={"unavailable": [closed("v", 0, 9)]}), "in service"),
        (depot([route("x", 8, 9)], [van("v", 0, connector="type2")]), "no plug has the connector"),
        (
            depot([route("x", 8, 9)], [van("v", 0)], tables={"limits": [limit(0, 9, 1)]}),
            "raise the site's limit",
        ),
        (depot([route("x", -3, -1)]), "it had to leave by 01 Jun 22:00"),
        (depot([route("x", 8, 12, 235)], max_driving_min=120), "250 whole minutes do not fit"),
    ],
)
def test_an_unserved_route_has_a_reason_to_act_on(site, reason):
    assert reason in plan(site).unserved["x"]


def test_a_window_of_decades_is_planned_like_any_other():
    assert served(depot([route("a", 8, 24 * 365 * 36)])) == {"a"}


def test_the_command_writes_the_plan_and_says_what_is_left(tmp_path):
    done = fleetvpp("plan", SMALL / "vans", "--out", tmp_path, "--algorithm", "gaec")
    assert "Served 3 of 4 routes" in done.stdout
    assert [row["route_id"] for row in rows(tmp_path / "assignments.csv")] == ["morning", "noon", "evening"]
    assert "needs 82.5 kWh" in rows(tmp_path / "unserved.csv")[0]["reason"]


@pytest.mark.parametrize(("case", "algorithm"), [("a", "ga"), ("a", "gaec"), ("a", "pso"), ("b", "pso")])
def test_the_reference_depots_are_served(tmp_path, case, algorithm):
    folder = reference(f"cases/depot-{case}")
    write_plan(tmp_path, plan(read_depot(folder, UTC), algorithm, Settings(**dict(DepotSearchConfig()))), UTC)
    command = [sys.executable, reference("checks/score_plan.py"), folder, tmp_path]
    score = json.loads(subprocess.run(command, capture_output=True).stdout)
    assert score["faults"] == [] and score["served"] >= 0.995 * score["routes"]


def test_a_depot_without_plugs_drives_on_what_it_has():
    assert served(depot([route("a", 8, 9)], plugs=[], plug_changeover_min=5000)) == {"a"}


def test_a_window_of_days_is_searched_to_its_end():
    site = depot([route("a", 8, 150)], drivers=1, tables={"unavailable": [closed("d1", 0, 120)]})
    schedule = plan(site)
    assert [trip.start for trip in schedule.trips] == [at(120)]
    assert_feasible(site, schedule.trips, schedule.charges)


def test_a_slow_plug_may_begin_days_before_the_route():
    assert served(depot([route("a", 130, 132, kwh=200)], [van("v", 0, 200)], plugs=[plug("p", 2.3)])) == {"a"}


def test_a_relay_fills_an_odd_window_exactly():
    trips = plan(depot([route("a", 8, 8 + 241 / 60, 241, 70)], several_vehicles_per_route=True)).trips
    assert [(trip.end - trip.start).seconds // 60 for trip in trips] == [120, 121]
