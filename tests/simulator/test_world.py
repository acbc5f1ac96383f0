from datetime import date
from itertools import groupby, islice, takewhile
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from depots import depot, van
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.devices import EndDeviceControl, EndDeviceEvents, Stretch, energy_of
from fleetvpp.protocol.messages.market import EnergyBid, EnergyBidPoint, ReserveBid, ReserveBidPoint
from fleetvpp.protocol.messages.outside import DayAheadPrices, ReserveCall
from fleetvpp.protocol.messages.planning import Charge, DepotPlan, Trip
from fleetvpp.protocol.quarters import DAY
from fleetvpp.simulator.carsharing import Checkpoint, carsharing_sessions
from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.market import Market
from fleetvpp.simulator.reserve_calls import call_shares
from fleetvpp.simulator.role import Simulator
from fleetvpp.simulator.vehicles import SimulatedVehicle
from fleetvpp.simulator.world import World
from support import SMALL, at, copy_small, session, small_scenario, tell, written


def test_the_carsharing_fleet_has_the_papers_statistics():
    sessions = carsharing_sessions("cars", 1600, date(2026, 5, 29), ZoneInfo("UTC"), 1)
    sessions = [s for s in takewhile(lambda s: s.arrival < at(24 * 20), sessions) if s.arrival >= at(0)]
    assert sum(s.reachable_kwh for s in sessions) / 20 == pytest.approx(7940, rel=0.04)
    assert np.mean([s.reachable_kwh >= s.energy_kwh for s in sessions]) == pytest.approx(0.9, abs=0.03)
    busy_until = {}
    for s in sessions:
        assert busy_until.get(s.charger_id, s.arrival) <= s.arrival
        busy_until[s.charger_id] = s.departure


def drawn(count, seed=1, zone="Europe/Rome", **resumed):
    return list(
        islice(carsharing_sessions("cars", 300, date(2026, 3, 27), ZoneInfo(zone), seed, **resumed), count)
    )


@pytest.mark.parametrize("played", [10, 480, 900])
def test_a_fleet_goes_on_from_its_stored_checkpoint_as_if_it_had_never_stopped(played):
    whole, checkpoints = drawn(1800), {}
    after = drawn(played, checkpoints=checkpoints)[-1].arrival
    stored = {key: Checkpoint.model_validate_json(x.model_dump_json()) for key, x in checkpoints.items()}
    rest = [session for session in whole if session.arrival > after]
    assert drawn(len(rest), after=after) == drawn(len(rest), after=after, checkpoints=stored) == rest


def test_a_checkpoint_is_used_only_for_its_own_fleet_and_once_its_sessions_have_been_played():
    checkpoints = {}
    after = drawn(900, checkpoints=checkpoints)[-1].arrival
    checkpoints["cars"].sessions += 1  # It shows in the ids.

    def is_used(**draw):
        return drawn(5, checkpoints=dict(checkpoints), **draw) != drawn(5, **draw)

    assert is_used(after=after)
    assert not (
        is_used(after=after, seed=2) or is_used(after=after, zone="UTC") or is_used(after=after - 2 * DAY)
    )


@pytest.fixture
def with_fleet(tmp_path):
    fleet = (
        '[sbvpp.cars]\nfeeder = "town"\nlimit_kw = 99\n[simulator.fleets.cars]\ncarsharing_vehicles = 50\n'
    )
    path = copy_small(tmp_path / "plant")
    path.write_text(f"{path.read_text()}\n{fleet}")
    return load_setup(path)


def test_a_restarted_simulator_plays_on_as_the_first_would_have(with_fleet):
    first, second = Simulator(with_fleet), Simulator(with_fleet)
    for hour in (0, 9):
        first.turn(at(hour), may_wake=True)
    second.state = World.model_validate_json(first.state.model_dump_json())
    assert second.state.checkpoints["cars"].day == date(2026, 6, 2)
    played = first.turn(at(23), may_wake=True)
    assert second.turn(at(23), may_wake=True) == played and written(played, EndDeviceEvents, to="cars")


def test_checkpoints_are_still_left_after_a_change_of_scenario(with_fleet):
    simulator = Simulator(with_fleet)
    simulator.turn(at(-1), may_wake=True)  # As a host takes the journal's turns again, before it adapts.
    simulator.state.checkpoints["gone"] = simulator.state.checkpoints["cars"]
    simulator.adapt()
    simulator.turn(at(9), may_wake=True)
    assert {key: x.day for key, x in simulator.state.checkpoints.items()} == {"cars": date(2026, 6, 2)}


def test_reserve_calls_have_the_papers_statistics():
    shares = np.array(list(islice(call_shares(1), 400_000)))
    calls = shares[shares != 0]
    assert len(calls) / len(shares) == pytest.approx(0.406, abs=0.01)
    assert (calls > 0).mean() == pytest.approx(0.792, abs=0.015)
    assert np.abs(calls).mean() == pytest.approx(0.116, abs=0.003)
    assert 0.25 < np.abs(calls).max() <= 0.26
    assert np.mean([len(list(run)) for share, run in groupby(shares) if share]) == pytest.approx(12, abs=0.4)


def test_a_charger_obeys_within_the_cars_power_and_stops_when_it_is_full():
    chargers = Chargers()
    chargers.plug_in_session(session("a", 0, 9, 10.5))
    chargers.read_meters(at(1))
    assert chargers.readings == []
    profile = [Stretch(start=at(0), end=at(2), power_kw=3.5), Stretch(start=at(3), end=at(9), power_kw=22)]
    chargers.obey(EndDeviceControl(charger_id="plug-a", session_id="a", profile=profile), at(1))
    chargers.obey(EndDeviceControl(charger_id="plug-a", session_id="gone", profile=[]), at(1))
    chargers.let_leave(at(9))
    assert [(r.start, r.end, r.power_kw) for r in chargers.readings] == [
        (at(1), at(2), 3.5),
        (at(3), at(4), 7),
    ]
    assert energy_of(chargers.readings) == 10.5


def test_a_van_sent_too_far_is_reported_stranded():
    sent = SimulatedVehicle(vehicle_id="van", capacity_kwh=40, level_kwh=10, max_power_kw=50)
    trip = Trip(route_id="far", vehicle_id="van", driver_id="d", start=at(1), end=at(2), energy_kwh=9)
    sent.follow(DepotPlan(trips=[trip], charges=[], unserved={}), "vans", at(0))
    sent.begin(at(1), {})
    sent.finish(at(2), {}, lambda _: 11)
    assert [report.event for report in sent.reports] == ["departed", "stranded", "returned"]


def restarted_while_charging(vans):
    """The van "old" is at the plug, with 10 of its 40 kWh, when the depot's vehicles become `vans`."""
    setup = load_setup(SMALL / "scenario.toml")
    before, after = (
        Simulator(setup.model_copy(update={"depots": {"vans": depot([], vehicles)}}))
        for vehicles in ([van("old", 10)], vans)
    )
    before.turn(at(0), may_wake=True)
    tell(before, at(0), "vans", stay_of("old", 0))
    after.state, after.now = before.state, at(1)
    after.adapt()
    return after


def stay_of(vehicle_id, start_h):
    stay = Charge(vehicle_id=vehicle_id, plug_id="p1", start=at(start_h), end=at(5), power_kw=5)
    return DepotPlan(trips=[], charges=[stay], unserved={})


def test_a_van_that_leaves_the_scenario_frees_its_plug():
    simulator = restarted_while_charging([van("new", 0)])
    tell(simulator, at(1), "vans", stay_of("new", 1))
    assert simulator.state.chargers["vans"].connections["p1"].session_id.startswith("new@")


def test_a_van_takes_its_new_figures_from_the_scenario_and_keeps_its_energy():
    kept = restarted_while_charging([van("old", 60, 80, kw=22)]).state.vehicles["vans"]["old"]
    assert (kept.capacity_kwh, kept.max_power_kw, kept.level_kwh, kept.under_way) == (80, 22, 10, True)


def test_the_market_keeps_its_gates_prices_and_offers():
    market, scenario, day = Market(), small_scenario(), date(2026, 6, 2)
    points = [EnergyBidPoint(time=at(hour), power_kw=10) for hour in (0, 0.25)]
    bid = EnergyBid(day=day, max_price_per_mwh=100, points=points)
    with pytest.raises(ValueError, match="gate"):
        market.take_energy_bid(bid, at(-11.9), scenario)
    market.take_energy_bid(bid, at(-12), scenario)
    schedule = market.clear(DayAheadPrices(time=at(-11), day=day, prices_per_mwh=[50, 101] * 48), scenario)
    assert [point.power_kw for point in schedule.points[:3]] == [10, 0, 0]

    offer = ReserveBid(points=[ReserveBidPoint(time=at(hour), up_kw=1, down_kw=5) for hour in (8, 9)])
    with pytest.raises(ValueError, match="gate"):
        market.take_reserve_bid(offer, at(4.1), scenario)
    market.take_reserve_bid(offer, at(4), scenario)
    market.observe(at(0), 480)
    calls = [
        market.activate(ReserveCall(time=at(h - 0.25), share_of_mean_power=s))
        for h, s in ((8, -0.2), (9, 0.2))
    ]
    assert [call.power_kw for call in calls] == [-1, 4]
    assert market.activate(ReserveCall(time=at(10), share_of_mean_power=0.2)) is None
