"""Cars that taper, use one phase, and follow their orders late and in whole amps."""

import random
from itertools import pairwise

import pytest

from depots import depot, plug, van
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.actions import Action
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargerStates
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.planning import Charge, DepotPlan
from fleetvpp.protocol.scenario.cars import SimulatedCars
from fleetvpp.protocol.setup import BuildingLoad
from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.role import Simulator
from fleetvpp.simulator.world import World
from support import SMALL, at, session, tell, written

SECOND_H = 1 / 3600


def order(*stretches, charger_id="plug-a"):
    profile = [Stretch(start=at(start_h), end=at(end_h), power_kw=kw) for start_h, end_h, kw in stretches]
    return EndDeviceControl(charger_id=charger_id, profile=profile)


def plugged(stay, cars):
    chargers = Chargers()
    chargers.plug_in_session(stay, car=cars.car(stay.session_id, stay.max_power_kw))
    return chargers


def drawn(stay, control, **keys):
    chargers = plugged(stay, SimulatedCars(**keys))
    chargers.obey(control, stay.arrival)
    chargers.let_leave(stay.departure)
    return [(r.start, r.end, round(r.power_kw, 3)) for r in chargers.readings]


def test_a_car_slows_in_three_steps_when_it_is_nearly_full():
    edges = [at(hour) for hour in (0, 1, 1 + 1 / 3, 1 + 5 / 6, 2 + 5 / 6)]
    readings = drawn(session("a", 0, 9, 21, kw=12), order((0, 9, 12)), taper_minutes=45)
    assert readings == [(*span, kw) for span, kw in zip(pairwise(edges), (12, 9, 6, 3), strict=True)]


@pytest.mark.parametrize(
    ("charger_kw", "one_phase_share", "ordered_kw", "drawn_kw"),
    [
        (7, 0, 3, [2.99]),
        (7, 0, 1.38, [1.38]),
        (7, 0, 1.37, []),
        (7, 1, 7, [7]),
        (11, 0, 10.9, [10.35]),
        (11, 0, 11, [11]),
        (11, 0, 4, []),
        (11, 1, 11, [3.667]),
        (11, 1, 3, [2.99]),
        (50, 1, 40.1, [40.1]),
    ],
)
def test_an_order_becomes_whole_amps_on_the_cars_phases(charger_kw, one_phase_share, ordered_kw, drawn_kw):
    stay = session("a", 0, 1, 99, charger_kw)
    readings = drawn(stay, order((0, 1, ordered_kw)), whole_amps=True, one_phase_share=one_phase_share)
    assert [kw for *_, kw in readings] == drawn_kw


def test_the_share_of_cars_on_one_phase_is_as_asked():
    cars = SimulatedCars(realistic=True)
    assert sum(cars.car(f"s{n}", 11).max_kw < 11 for n in range(2000)) == pytest.approx(400, abs=40)


def test_a_start_and_a_raise_come_late_and_a_lowering_at_once():
    control = order((0, 1, 3), (1, 2, 7), (2, 3, 2), (4, 5, 2))
    readings = drawn(session("a", 0, 9, 99), control, delay_s=360)
    expected = [(0.1, 1, 3), (1, 1.1, 3), (1.1, 2, 7), (2, 2.1, 2), (2.1, 3, 2), (4.1, 5, 2)]
    assert readings == [(at(start_h), at(end_h), kw) for start_h, end_h, kw in expected]


def test_keys_override_the_switch_either_way():
    assert SimulatedCars().car("a", 11) is None
    car = SimulatedCars(realistic=True, taper_minutes=0, delay_s=5, one_phase_share=0).car("a", 11)
    assert (car.taper_kwh, car.delay_s, car.kw_per_amp) == (0, 5, pytest.approx(0.69))


@pytest.mark.parametrize("seed", range(40))
def test_no_car_passes_its_order_and_repeating_the_order_changes_nothing(seed):
    chance = random.Random(seed)
    cars = SimulatedCars(realistic=True, one_phase_share=0.5, delay_s=chance.choice([0, 30, 400]))
    stay = session(
        f"s{seed}", 0, chance.uniform(0.01, 4), chance.uniform(0, 25), chance.choice([3.7, 11, 50])
    )
    edges = sorted(chance.uniform(0, 4) for _ in range(15))
    steps = [(*span, chance.uniform(0, 14)) for span in pairwise(edges) if chance.random() < 0.8]

    def readings(stretches, repeated_at=()):
        chargers = plugged(stay, cars)
        for moment in (at(0), *repeated_at):
            chargers.watch_cars(moment)
            chargers.obey(order(*stretches, charger_id=stay.charger_id), moment)
        chargers.let_leave(stay.departure)
        return chargers.readings

    once = readings(steps)
    for reading in once:
        (ordered,) = clip(order(*steps).profile, reading.start, reading.end)
        assert reading.power_kw <= ordered.power_kw + 1e-6 and ordered.hours == reading.hours
    moments = sorted(stay.arrival + chance.random() * (stay.departure - stay.arrival) for _ in range(30))
    assert energy_of(readings(steps, moments)) == pytest.approx(energy_of(once), abs=1e-4)
    on_arrival_kwh = energy_of(readings([(0, 9, stay.max_power_kw)]))
    assert energy_of(once) - 1e-4 <= cars.reachable_kwh(stay) == pytest.approx(on_arrival_kwh, abs=1e-4)


@pytest.fixture
def setup():
    setup = load_setup(SMALL / "scenario.toml")
    setup.scenario.simulator.cars = SimulatedCars(taper_minutes=45, one_phase_share=1, whole_amps=True)
    setup.session_logs["office"] = [session("a", 1, 9, 7, kw=12)]
    return setup


def until(simulator, hour):
    """Each turn's time and output. The state goes through JSON before every turn."""
    turns = []
    while (now := simulator.state.wake_at) <= at(hour):
        simulator.state = World.model_validate_json(simulator.state.model_dump_json())
        turns.append((now, simulator.turn(now, may_wake=True)))
    return turns


def states(turns, to="office"):
    told = [(time, news) for time, outgoing in turns for news in written(outgoing, ChargerStates, to)]
    return [(time, state.condition, state.takes_kw) for time, news in told for state in news.chargers]


def test_the_site_learns_what_a_car_takes_only_as_it_shows(setup):
    simulator = Simulator(setup)
    turns = until(simulator, 2)
    (told,) = [events for _, outgoing in turns for events in written(outgoing, EndDeviceEvents, "office")]
    assert told.events[0].need.max_power_kw == 12 and states(turns) == []
    turns = [(at(2), tell(simulator, at(2), "office", EndDeviceControls(controls=[order((2.1, 9, 12))])))]
    assert states(turns + until(simulator, 10)) == [
        (at(2.1), "charging", 4),
        (at(3.1), "charging", 3.22),
        (at(3.1 + 1 / 3), "charging", 2.07),
        (at(3.1 + 5 / 6), "charging", 1.38),
        (at(4.1 + 5 / 6), "not_drawing", None),
        (at(9), "idle", None),
    ]


def test_a_full_car_draws_again_when_its_driver_books_more(setup):
    simulator = Simulator(setup)
    until(simulator, 1)
    tell(simulator, at(1), "office", EndDeviceControls(controls=[order((1, 9, 12))]))
    assert states(until(simulator, 5))[-1][1] == "not_drawing"
    more = Bookings(bookings=[Booking(charger_id="plug-a", departure=at(9), energy_kwh=30)])
    tell(simulator, at(5), "operator", Action.of("office", more))
    assert states(until(simulator, 6)) == [(at(5 + SECOND_H), "charging", 4)]


def test_the_headroom_is_the_connection_less_the_building(setup):
    loads = [(0, 2, 15, 0), (2, 3, 50, 0), (3, 24, 5, 10)]
    setup.buildings["office"] = [
        BuildingLoad(start=at(start_h), end=at(end_h), load_kw=load_kw, solar_kw=solar_kw)
        for start_h, end_h, load_kw, solar_kw in loads
    ]
    turns = until(Simulator(setup), 9)
    told = [(time, news.headroom_kw) for time, out in turns for news in written(out, ChargerStates, "office")]
    assert told == [(at(0), 25), (at(2), 0), (at(3), 45)]


def test_a_van_on_one_phase_takes_a_third_of_its_plug(setup):
    setup.depots["vans"] = depot([], [van("v1", 0, kw=11)], plugs=[plug("p1", kw=21)])
    simulator = Simulator(setup)
    until(simulator, 0)
    stay = Charge(vehicle_id="v1", plug_id="p1", start=at(0), end=at(2), power_kw=11)
    plan = DepotPlan(trips=[], charges=[stay], unserved={})
    control = EndDeviceControls(controls=[order((0, 2, 11), charger_id="p1")])
    turns = [(at(0), tell(simulator, at(0), "vans", plan, control)), *until(simulator, 2)]
    readings = [r for _, out in turns for told in written(out, MeterReadings, "vans") for r in told.readings]
    assert energy_of(readings) == pytest.approx(14)
    assert states(turns, "vans") == [(at(0), "charging", 7), (at(2), "idle", None)]
