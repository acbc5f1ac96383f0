import random

import pytest

from depots import assert_feasible, closed, depot, limit, plug, random_depot, route, van
from fleetvpp.agents.runtime.role import HandlingError
from fleetvpp.protocol.depot import Maintenance
from fleetvpp.protocol.messages.charging_slots import (
    ChargingRequest,
    ChargingRequests,
    ChargingSlots,
    GuestOffers,
    GuestRequests,
    Refusal,
    TariffPeriod,
    Tariffs,
)
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.messages.planning import (
    DepotChanges,
    DepotPlan,
    Prioritisation,
    Records,
    RouteExtension,
    VehicleReport,
    VehicleReports,
)
from support import at, site_of, small_scenario, tell, written

SCENARIO = small_scenario(("[sbvpp.vans]", "[sbvpp.vans]\nsearch = { generations = 5, local_search = 5 }"))
DAY = [route(f"r{n}", 6 + 1.5 * n, 9 + 1.5 * n) for n in range(6)]


def started(site):
    role = site_of("vans", SCENARIO, site)
    return role, role.turn(at(0), may_wake=True)


def plan_of(outgoing):
    return written(outgoing, DepotPlan)[-1]


def places(plan):
    return {trip.route_id: (trip.vehicle_id, trip.driver_id, trip.start) for trip in plan.trips}


def change(role, hour, **news):
    return plan_of(tell(role, at(hour), "simulator", DepotChanges(**news)))


@pytest.mark.parametrize("seed", range(25))
def test_a_plan_and_its_revision_under_a_sudden_restriction_are_feasible_together(seed):
    chance = random.Random(seed)
    site, now = random_depot(chance, hours=8), at(chance.uniform(1, 3)).replace(microsecond=0)
    role, outgoing = started(site)
    cap = limit(0, 6, 8).model_copy(update={"start": now})
    first, second = plan_of(outgoing), plan_of(tell(role, now, "grid", GridLimits(limits={"vans": [cap]})))

    assert all(trip in second.trips for trip in first.trips if trip.start <= now < trip.end)
    trips = [trip for trip in first.trips if trip.end <= now] + second.trips
    assert {trip.route_id for trip in trips} | set(second.unserved) == {r.route_id for r in site.routes}
    assert_feasible(site, trips, clip(first.charges, until=now) + second.charges, [cap, limit(0, 99, 60)])


@pytest.mark.parametrize("resource", ["d1", "v1"])
def test_a_sick_driver_or_broken_van_moves_only_its_own_routes(resource):
    role, outgoing = started(depot(DAY, [van("v1"), van("v2"), van("v3")], drivers=3))
    before = places(plan_of(outgoing))
    hit = {name for name, place in before.items() if resource in place and place[2] < at(9)}
    after = places(change(role, 5, unavailable=[closed(resource, 5, 8.9)]))
    assert hit and {name for name in before if before[name] != after[name]} == hit


def test_a_broken_plug_gets_no_power():
    role, _ = started(depot(DAY, plugs=[plug("p1"), plug("p2")]))
    outgoing = tell(role, at(5), "simulator", DepotChanges(unavailable=[closed("p1", 5, 99)]))
    assert {charge.plug_id for charge in plan_of(outgoing).charges} == {"p2"}


def test_a_route_is_added_and_another_cancelled():
    role, outgoing = started(depot(DAY))
    before, after = (
        places(plan_of(outgoing)),
        places(change(role, 5, routes=[route("new", 20, 22)], cancelled_routes=["r5"])),
    )
    assert after.pop("new") and before.pop("r5") and after == before


def test_a_late_return_hands_the_next_route_to_another_driver():
    role, outgoing = started(depot([route("a", 6, 7), route("b", 7.5, 8.5)]))
    plan = change(role, 6.5, extensions=[RouteExtension(route_id="a", minutes=120)])
    assert plan.trips[0].end == at(9)
    assert [[trip.driver_id for trip in p.trips] for p in (plan_of(outgoing), plan)] == [
        ["d1", "d1"],
        ["d1", "d2"],
    ]


def test_an_added_stop_and_cold_weather_raise_a_routes_needs():
    role, _ = started(depot(DAY[:1]))
    (trip,) = change(role, 1, extensions=[RouteExtension(route_id="r0", minutes=20, energy_kwh=2)]).trips
    assert (trip.hours * 60, trip.energy_kwh) == (pytest.approx(80), 12)
    assert change(role, 2, settings={"temperature_c": -5}).trips[0].energy_kwh > 13


def test_an_option_changes_by_message_and_a_bad_one_changes_nothing():
    role, _ = started(depot(DAY))
    assert len(change(role, 1, settings={"reuse_drivers": False}).trips) == 2
    before = role.state.model_copy(deep=True)
    with pytest.raises(HandlingError, match="settings: reuse: unknown key"):
        change(role, 2, settings={"reuse": True}, cancelled_routes=["r0"])
    assert role.state == before


def test_a_replan_starts_from_the_last_population():
    role, _ = started(depot(DAY))
    assert {len(keys) for keys in role.state.depot.population.values()} == {20}
    (search,) = written(tell(role, at(1), "grid", GridLimits(limits={"vans": []})), Prioritisation)
    assert search.evaluations == 2


def test_the_retailers_tariff_moves_the_charging():
    role, _ = started(depot([route("a", 9, 10)], [van("v", 0)]))
    periods = [
        TariffPeriod(starts="00:00", price_per_kwh=0.4),
        TariffPeriod(starts="04:00", price_per_kwh=0.1),
    ]
    assert plan_of(tell(role, at(0), "retail", Tariffs(periods=periods))).charges[0].start == at(4)


def report(role, trip, event, moment, kwh):
    fields = {"vehicle_id": trip.vehicle_id, "route_id": trip.route_id, "event": event, "battery_kwh": kwh}
    return tell(role, moment, "simulator", VehicleReports(reports=[VehicleReport(time=moment, **fields)]))


def test_a_heavy_foot_is_learned_recorded_and_planned_for():
    role, outgoing = started(
        depot([route(f"r{n}", 3 * n, 3 * n + 1) for n in range(7)], [van("v")], drivers=1)
    )
    for trip in plan_of(outgoing).trips[:6]:
        report(role, trip, "departed", trip.start, 40)
        outgoing = report(role, trip, "returned", trip.end, 27)
    assert 11.5 < plan_of(outgoing).trips[0].energy_kwh <= 13
    (kept,) = [r for note in written(outgoing, Records) for r in note.records if r.entity == "route"]
    assert (kept.planned["energy_kwh"], kept.actual["energy_kwh"]) == (10, 13)


def test_a_van_that_returns_as_planned_causes_no_new_plan():
    role, outgoing = started(depot(DAY))
    trip = plan_of(outgoing).trips[0]
    assert written(report(role, trip, "returned", trip.end, 30), DepotPlan) == []


@pytest.mark.parametrize("event", ["departed", "returned"])
def test_a_report_of_an_unknown_vehicle_is_refused_by_name(event):
    stranger = VehicleReport(vehicle_id="typo", time=at(1), event=event, battery_kwh=5)
    with pytest.raises(HandlingError, match="'typo' is not one of the depot's vehicles"):
        tell(site_of("vans", SCENARIO, depot(DAY)), at(1), "simulator", VehicleReports(reports=[stranger]))


def asked(outgoing):
    return [request for batch in written(outgoing, ChargingRequests) for request in batch.requests]


def test_outside_charging_is_asked_for_when_needed_or_preferred():
    routes = [route("long", 6, 16, 240, 60), route("medium", 17, 23, 120, 25)]
    assert asked(started(depot(routes))[1]) == []
    assert [r.request_id for r in asked(started(depot(routes, outside_charging=True))[1])] == ["long#1"]
    assert len(asked(started(depot(routes, outside_charging=True, prefer_outside_charging=True))[1])) == 2


def test_after_a_refusal_another_connector_is_tried_and_then_the_reason_is_given():
    vans = [van("v1"), van("v2", 50, 50, "type2")]
    role, outgoing = started(depot([route("long", 6, 16, 240, 60)], vans, outside_charging=True))
    for connector in ("type2", "ccs2"):
        (request,) = asked(outgoing)
        assert request.connector == connector
        outgoing = tell(
            role,
            at(0),
            "grid",
            ChargingSlots(refusals=[Refusal(request_id=request.request_id, reason="full")]),
        )
    assert plan_of(outgoing).unserved == {"long": "its outside charging slot was refused: full"}


@pytest.mark.parametrize(
    ("options", "guest_start_h"),
    [({}, None), ({"accepts_guests": True}, 53 / 60), ({"accepts_guests": True, "guests_first": True}, 0)],
)
def test_a_guest_is_declined_fitted_in_or_put_first(options, guest_start_h):
    role, _ = started(depot([route("a", 6, 7)], [van("v", 0)], **options))
    car = {"customer": "car", "vehicle_id": "car", "connector": "ccs2", "max_power_kw": 50}
    request = ChargingRequest(request_id="x", start=at(0), end=at(4), energy_kwh=25, **car)
    outgoing = tell(role, at(0), "grid", GuestRequests(requests={"x": request}))
    (offers,) = written(outgoing, GuestOffers)
    if guest_start_h is None:
        assert offers.declined == ["x"]
        return
    assert (offers.slots["x"].owner, offers.slots["x"].start) == ("vans", at(guest_start_h))
    assert plan_of(outgoing).trips[0].start == at(6)


def test_a_relay_that_has_begun_is_finished_in_order():
    role, _ = started(depot([route("long", 6, 22, 240, 70)], several_vehicles_per_route=True))
    late = [RouteExtension(route_id="long", minutes=480)]
    first, second = change(role, 7, settings={"several_vehicles_per_route": False}, extensions=late).trips
    assert (first.end, second.start, second.end) == (at(16), at(16), at(18))


def test_a_relay_keeps_an_earlier_extension_after_its_first_part_has_left():
    role, _ = started(depot([route("long", 6, 22, 240, 60)], several_vehicles_per_route=True))
    change(role, 1, extensions=[RouteExtension(route_id="long", minutes=60, energy_kwh=10)])
    trips = change(role, 7, extensions=[RouteExtension(route_id="long", minutes=30, energy_kwh=2)]).trips
    assert [(trip.hours, trip.energy_kwh) for trip in trips] == [(3, 37), (2.5, 35)]


@pytest.mark.parametrize("told_h", [6 - 1 / 120, 7, 7.25], ids=["as it leaves", "when due", "when overdue"])
def test_a_late_return_counts_whenever_it_is_told(told_h):
    role, _ = started(depot([route("a", 6, 7), route("b", 7.5, 12)], [van("v")]))
    first, second = change(role, told_h, extensions=[RouteExtension(route_id="a", minutes=120)]).trips
    assert first.end == second.start == at(9)


@pytest.mark.parametrize("order", [1, -1], ids=["return first", "extension first"])
def test_an_extension_holds_up_no_van_that_is_back(order):
    role, _ = started(depot([route("a", 6, 7), route("b", 7.5, 12)], [van("v")]))
    back = VehicleReport(vehicle_id="v", route_id="a", event="returned", time=at(7), battery_kwh=30)
    mail = [
        VehicleReports(reports=[back]),
        DepotChanges(extensions=[RouteExtension(route_id="a", minutes=120)]),
    ]
    assert [trip.start for trip in plan_of(tell(role, at(7), "simulator", *mail[::order])).trips] == [at(7.5)]


def test_extensions_that_could_not_be_stored_together_are_refused():
    role, _ = started(depot(DAY))
    days = [RouteExtension(route_id="r0", minutes=6000)]
    change(role, 1, extensions=days)
    with pytest.raises(HandlingError, match=r"extensions of 'r0' together: minutes: .* 10080"):
        change(role, 2, extensions=days)
    assert type(role.state).model_validate_json(role.state.model_dump_json()) == role.state


def test_maintenance_that_is_over_keeps_no_van_from_a_long_route():
    weekly = Maintenance(**dict(closed("large", 0, 2)), every_days=7)
    vans, tables = [van("small"), van("large", 50, 50)], {"maintenance": [weekly]}
    _, outgoing = started(depot([route("long", 6, 16, 240, 60)], vans, tables=tables, outside_charging=True))
    assert [request.vehicle_id for request in asked(outgoing)] == ["large"]


def test_a_van_that_is_back_in_service_drives_again_unless_the_files_keep_it_away():
    routes = [route("early", 6, 7), route("late", 12, 13)]
    role, _ = started(depot(routes, [van("v")], tables={"unavailable": [closed("v", 11, 14)]}))
    assert set(change(role, 1, unavailable=[closed("v", 1, 400)]).unserved) == {"early", "late"}
    assert set(change(role, 2, back_in_service={"v": at(3)}).unserved) == {"late"}
    with pytest.raises(HandlingError, match="'w' is no vehicle"):
        change(role, 2, back_in_service={"w": at(3)})


def test_a_route_that_is_announced_after_its_window_is_listed_as_unserved():
    role, _ = started(depot([route("own", 6, 7)], [van("v")]))
    plan = change(role, 10, routes=[route("missed", 8, 9)])
    assert plan.unserved == {"missed": "its window had passed when it was announced"}
