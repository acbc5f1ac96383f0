"""One company with a depot, a log of sessions and rental cars at once."""

import pytest

from depots import depot, plug, route, van
from fleetvpp.inputs.clashing_ids import check_ids
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.actions import Action
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    energy_of,
)
from fleetvpp.protocol.messages.planning import Charge, DepotPlan, Trip, VehicleReports
from fleetvpp.protocol.scenario.gateway import GatewayConfig
from fleetvpp.protocol.scenario.markets import DischargeConfig
from fleetvpp.protocol.scenario.simulator import SimulatedFleet
from fleetvpp.simulator.role import Simulator
from fleetvpp.tables.errors import InputError
from support import ROOT, at, session, tell, written

COMPANY = "rentals"


@pytest.fixture
def setup():
    """Its rental cars are car-1, car-2 and van-1."""
    setup = load_setup(ROOT / "examples" / "community")
    scenario = setup.scenario
    scenario.simulator.route_energy_spread = 0
    scenario.simulator.fleets = {COMPANY: SimulatedFleet(sessions="log.csv")}
    scenario.sbvpp[COMPANY].depot = "vans"
    vans = [van("v1", 30).model_copy(update={"reserve_kwh": 10}), van("v2", 30)]
    plugs = [plug("two-way"), plug("one-way")]
    setup.depots[COMPANY] = depot([route("r1", 0, 9, kwh=12)], vans, plugs=plugs, charge_efficiency=0.8)
    setup.session_logs[COMPANY] = [session("visitor", 1, 5, 7)]
    return setup


def started(setup, *stays, trips=()):
    simulator = Simulator(setup)
    simulator.turn(at(0), may_wake=True)
    charges = [Charge(vehicle_id=v, plug_id=p, start=at(0), end=at(4), power_kw=0) for v, p in stays]
    plan = DepotPlan(trips=list(trips), charges=charges, unserved={})
    return simulator, tell(simulator, at(0), COMPANY, plan)


def until(simulator, hour):
    outgoing = []
    while simulator.state.wake_at <= at(hour):
        outgoing += simulator.turn(simulator.state.wake_at, may_wake=True)
    return outgoing


def trip(route_id, vehicle_id, start_h, kwh):
    times = {"start": at(start_h), "end": at(start_h + 1)}
    return Trip(route_id=route_id, vehicle_id=vehicle_id, driver_id="d1", energy_kwh=kwh, **times)


def order(charger_id, power_kw, **more):
    profile = [Stretch(start=at(0), end=at(4), power_kw=power_kw)]
    return EndDeviceControl(charger_id=charger_id, profile=profile, **more)


def test_one_plan_moves_vans_and_rental_cars_each_by_its_own_rules(setup):
    trips = [trip("r1", "v1", 5, 1), trip("2026-06-02/lake", "car-1", 5, 20)]
    simulator, outgoing = started(setup, ("v1", "two-way"), ("car-1", "car-1"), trips=trips)
    before_kwh = simulator.state.vehicles[COMPANY]["car-1"].level_kwh
    outgoing += until(simulator, 7)
    events = [event for told in written(outgoing, EndDeviceEvents, to=COMPANY) for event in told.events]
    plugged = [(event.charger_id, event.vehicle_id) for event in events if event.kind == "plugged"]
    assert plugged == [("two-way", "v1"), ("car-1", "car-1"), ("plug-visitor", None)]
    reports = [report for told in written(outgoing, VehicleReports) for report in told.reports]
    returned = [(report.vehicle_id, report.battery_kwh) for report in reports if report.event == "returned"]
    assert returned == [("v1", 30 - 12), ("car-1", before_kwh - 20)]


def test_a_van_discharges_at_a_matching_plug_down_to_its_reserve(setup):
    setup.scenario.sbvpp[COMPANY].discharge = DischargeConfig(chargers=["two-*"], depth_kwh=5)
    simulator, _ = started(setup, ("v1", "two-way"), ("v2", "one-way"))
    tell(simulator, at(0), COMPANY, EndDeviceControls(controls=[order("two-way", -9), order("one-way", -9)]))
    readings = [r for told in written(until(simulator, 4), MeterReadings) for r in told.readings]
    assert {reading.charger_id for reading in readings} == {"two-way"}
    assert energy_of(readings) == pytest.approx(-(30 - 10) * 0.8)
    assert simulator.state.vehicles[COMPANY]["v1"].level_kwh == pytest.approx(10)


@pytest.mark.parametrize(
    "wish",
    [ChargeNow(charger_ids=["two-way"]), Bookings(bookings=[Booking(charger_id="two-way", departure=at(2))])],
)
def test_an_operators_wish_reaches_a_company_with_a_depot(setup, wish):
    simulator, _ = started(setup, ("v1", "two-way"))
    tell(simulator, at(0), "operator", Action.of(COMPANY, wish))
    assert written(until(simulator, 1), type(wish), to=COMPANY) == [wish]


def test_after_release_0_2_standing_controls_end_and_plugged_vehicles_are_announced_again(setup):
    simulator, outgoing = started(setup, ("v1", "two-way"), ("car-1", "car-1"))
    first = written(outgoing, EndDeviceEvents)[0].events
    until(simulator, 1)
    controls = [order("two-way", 2), order("one-way", 2), order("plug-visitor", 1, session_id="visitor")]
    tell(simulator, at(1), COMPANY, EndDeviceControls(controls=controls))
    simulator.after_upgrade()
    readings, events = (out.payload for out in simulator.turn(at(1.2), may_wake=True))
    assert {(r.charger_id, r.end) for r in readings.readings} == {
        ("two-way", at(1.2)),
        ("plug-visitor", at(1.2)),
    }
    assert (
        events.events == [event.model_copy(update={"time": at(1.2)}) for event in first] and len(first) == 2
    )
    later = until(simulator, 3)
    assert {r.charger_id for told in written(later, MeterReadings) for r in told.readings} == {"plug-visitor"}
    assert written(later, EndDeviceEvents) == [] and list(simulator.state.chargers[COMPANY].controls) == [
        "plug-visitor"
    ]


def test_a_company_with_real_chargers_has_no_simulated_vehicles(setup):
    setup.scenario.simulator.fleets = {}
    chargers = {"two-way": {"max_current_a": 16}}
    setup.scenario.gateway = {"box": GatewayConfig(sites={COMPANY: {"chargers": chargers}})}
    simulator, outgoing = started(setup, ("v1", "two-way"), trips=[trip("r1", "v1", 5, 1)])
    assert [out for out in outgoing + until(simulator, 7) if out.destination == COMPANY] == []


@pytest.mark.parametrize(
    ("van_id", "plug_id", "fault"),
    [
        ("van-1", "p", "'van-1' is both a vehicle of its depot and a rental car"),
        ("v", "car-2", "'car-2' is both a plug of its depot and the charger of a rental car"),
        ("v", "plug-visitor", "'plug-visitor' is both a plug of its depot and a charger in its log"),
        ("v", "rentals-07-1", "'rentals-07-1' is a plug of its depot, and has the form of its carsharing"),
    ],
)
def test_one_id_for_two_things_is_refused(setup, van_id, plug_id, fault):
    check_ids(setup, "scenario.toml")
    setup.depots[COMPANY] = depot([], [van(van_id)], plugs=[plug(plug_id)])
    setup.scenario.simulator.fleets[COMPANY].carsharing_vehicles = 9
    with pytest.raises(InputError, match=f"scenario.toml: sbvpp.rentals: {fault}"):
        check_ids(setup, "scenario.toml")
