"""The scheduler, against a linear programme that shares no code with it."""

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetvpp.optimizers.charging.problem import CAR, NEWCOMER, STRETCH, PeakCharge, Prices, Problem, Steps
from fleetvpp.optimizers.charging.scheduler import schedule
from scheduling import car, cars_of, energy_kwh, profiles_of

SEEDS = st.integers(0, 10_000)
QUARTERS = 48


def random_problem(seed, priced=False, min_kw=0.0):
    """On whole quarter-hours, as the linear programme is."""
    rng, count = np.random.default_rng(seed), 1 + seed % 9
    cars = np.zeros(count, CAR)
    cars["arrival_s"] = 900 * rng.integers(0, 20, count) * rng.integers(0, 2, count)
    cars["departure_s"] = cars["due_s"] = cars["arrival_s"] + 900 * rng.integers(1, QUARTERS - 20, count)
    cars["left_kwh"] = cars["claim_kwh"] = rng.uniform(0.01, 30, count)
    cars["max_kw"], cars["min_kw"], cars["pauses_left"] = rng.choice([3.7, 7, 22], count), min_kw, 3

    def steps(low, high, length=4):
        return Steps(900 * np.arange(0, QUARTERS, length), rng.uniform(low, high, QUARTERS // length))

    building_kw, limit_kw = steps(-10, 10), rng.uniform(10, 50)
    room_kw = Steps(building_kw.from_s, limit_kw - building_kw.values)
    price = steps(-0.05, 0.4, 2)
    export = Steps(price.from_s, np.minimum(price.values, 0.07))
    peak = PeakCharge(rng.choice([0.1, 1, 12]), rng.uniform(0, 20)) if seed % 3 else None
    return Problem(0, cars, room_kw, prices=Prices(price, export, building_kw, peak) if priced else None)


def load_kwh(stretches):
    starts_s = 900 * np.arange(QUARTERS)[:, None]
    seconds = np.minimum(stretches["end_s"], starts_s + 900) - np.maximum(stretches["start_s"], starts_s)
    return np.maximum(0, seconds) @ stretches["power_kw"] / 3600


def optimum(problem):
    """The most energy that can be delivered, and the least bill at that."""
    lp, times_s, prices = highspy.Highs(), 900 * np.arange(QUARTERS), problem.prices
    lp.silent()
    kwh = [
        [lp.addVariable(0, c["max_kw"] / 4 * (c["arrival_s"] <= t < c["departure_s"])) for t in times_s]
        for c in problem.cars
    ]
    loads = [sum(column) for column in zip(*kwh, strict=True)]
    lp.addConstrs(sum(row) <= c["left_kwh"] for row, c in zip(kwh, problem.cars, strict=True))
    lp.addConstrs(load <= problem.room_kw.at(t) / 4 for load, t in zip(loads, times_s, strict=True))
    lp.maximize(sum(loads))
    most_kwh = lp.getObjectiveValue()
    if not prices:
        return most_kwh, 0
    lp.addConstr(sum(loads) >= most_kwh - 1e-7)
    peak_kw = lp.addVariable(prices.peak.free_kw if prices.peak else 0)
    cost = peak_kw * (prices.peak.per_kw if prices.peak else 0)
    for load, t in zip(loads, times_s.tolist(), strict=True):
        bought, sold = lp.addVariable(), lp.addVariable()
        lp.addConstr(bought - sold == load + float(prices.building_kw.at(t)) / 4)
        lp.addConstr(4 * bought <= peak_kw)
        cost += bought * float(prices.import_per_kwh.at(t)) - sold * float(prices.export_per_kwh.at(t))
    lp.minimize(cost)
    return most_kwh, lp.getObjectiveValue()


@given(SEEDS)
def test_it_delivers_as_much_as_any_schedule_can(seed):
    problem = random_problem(seed)
    assert load_kwh(schedule(problem).stretches).sum() == pytest.approx(optimum(problem)[0], abs=0.03)


@given(SEEDS)
def test_no_schedule_that_delivers_as_much_has_a_lower_bill(seed):
    problem, times_s = random_problem(seed, priced=True), 900 * np.arange(QUARTERS)
    # A last car that wants nothing makes the scheduler look at the building for as long as the bill does.
    problem = problem._replace(cars=np.append(problem.cars, cars_of(car(0, QUARTERS / 4))))
    prices, charged_kwh = problem.prices, load_kwh(schedule(problem).stretches)
    net_kwh = charged_kwh + prices.building_kw.at(times_s) / 4
    bill = net_kwh @ np.where(
        net_kwh > 0, prices.import_per_kwh.at(times_s), prices.export_per_kwh.at(times_s)
    )
    if prices.peak:
        bill += prices.peak.per_kw * max(prices.peak.free_kw, 4 * net_kwh.max())
    assert (charged_kwh.sum(), bill) == pytest.approx(optimum(problem), abs=0.03)


@given(SEEDS, st.booleans())
def test_no_moment_passes_the_room_and_every_power_is_one_that_a_charger_can_give(seed, priced):
    problem, rng = random_problem(seed, priced, min_kw=1.4), np.random.default_rng(seed)
    cars, count = problem.cars, len(problem.cars)
    cars["departure_s"] += rng.integers(0, 900, count)
    cars["drawn_kw"], cars["pauses_left"] = rng.integers(0, 2, (2, count))
    cars["hold_s"] = 1020 * rng.integers(0, 2, count)
    wishes = [(n, rng.integers(0, 900), 1020, rng.uniform(0, 22)) for n in np.flatnonzero(cars["hold_s"])]
    newcomers = np.array([(3600, 20_000, 30, 20, 3)], NEWCOMER)
    problem = problem._replace(now_s=77, wishes=np.array(wishes, STRETCH), newcomers=newcomers)
    result = schedule(problem)
    stretches = result.stretches
    for moment in {*stretches["start_s"], *problem.room_kw.from_s}:
        during = (stretches["start_s"] <= moment) & (moment < stretches["end_s"])
        assert stretches["power_kw"][during].sum() <= problem.room_kw.at(moment) + 1e-6
    for own, profile in zip(cars, profiles_of(result, count), strict=True):
        for start_s, end_s, kw in profile:
            assert max(77, own["arrival_s"]) <= start_s < end_s <= own["departure_s"]
            assert 1.4 <= kw <= own["max_kw"]
        assert energy_kwh(profile) <= own["left_kwh"] + own["max_kw"] / 3600


def planned(cars, room_kw, **more):
    return profiles_of(schedule(Problem(0, cars_of(*cars), Steps.constant(room_kw), **more)), len(cars))


def test_a_car_that_cannot_wait_takes_over_from_one_that_can():
    cars = [car(14, 10, drawn_kw=7), car(7, 1.5, arrival_s=1800)]
    assert planned(cars, 7) == [[(0, 1800, 7), (5400, 10800, 7)], [(1800, 5400, 7)]]


@pytest.mark.parametrize(("priority", "shares"), [([1, 1], [0.5, 0.5]), ([3, 1], [0.3, 0.9])])
def test_a_shortfall_is_shared_by_need_and_priority(priority, shares):
    cars = [car(44, 4, 11, claim_kwh=44 / priority[0]), car(22, 4, 5.5, claim_kwh=22 / priority[1])]
    given_kwh = np.array(list(map(energy_kwh, planned(cars, 8.25))))
    assert 1 - given_kwh / [44, 22] == pytest.approx(shares, abs=0.001)


def test_only_cars_that_compete_share_a_shortfall():
    cars = [car(7, 1), car(7, 1), car(14, 10, arrival_s=3600)]
    assert list(map(energy_kwh, planned(cars, 7))) == pytest.approx([3.5, 3.5, 14], abs=0.01)


def test_what_a_route_depends_on_comes_before_any_priority():
    cars = [car(20, 2, 11, firm_kwh=18), car(20, 2, 11, claim_kwh=0.2)]
    assert list(map(energy_kwh, planned(cars, 11))) == pytest.approx([18, 4], abs=0.01)


@pytest.mark.parametrize(("margin_kwh", "now_kwh"), [(0, 0), (49, 0), (50, 1), (51, 2), (80, 2.75)])
def test_a_held_car_charges_only_as_much_as_newcomers_make_necessary(margin_kwh, now_kwh):
    """After this quarter-hour the room has 124 kWh for the car's 44 and the newcomers' 31 or more."""
    newcomers = np.array([(900, 8 * 3600, 31, margin_kwh, 2)], NEWCOMER)
    (profile,) = planned([car(44, 8, 11, hold_s=900)], 16, newcomers=newcomers)
    assert energy_kwh(profile, until_s=900) == pytest.approx(now_kwh, abs=0.01)


@pytest.mark.parametrize(("pauses_left", "now_kw"), [(1, 0), (0, 1.4)])
def test_a_car_that_may_pause_no_more_goes_on_at_its_minimum(pauses_left, now_kw):
    prices = Prices(Steps(np.array([0, 3600]), np.array([0.4, 0.1])), Steps.constant(0), Steps.constant(0))
    (profile,) = planned([car(7, 4, drawn_kw=7, min_kw=1.4, pauses_left=pauses_left)], 22, prices=prices)
    assert 4 * energy_kwh(profile, until_s=900) == pytest.approx(now_kw)


def test_the_meter_corrects_the_rest_of_a_quarter_hour():
    """Of the 5 kWh that a peak of 20 kW allows, 4 went in the first ten minutes."""
    flat = Steps.constant(0.2)
    prices = Prices(flat, flat, Steps.constant(2), PeakCharge(12, 20, imported_kwh=4))
    result = schedule(Problem(600, cars_of(car(30, 8, 22)), Steps.constant(50), prices=prices))
    assert [stretch[2] for stretch in profiles_of(result, 1)[0][:2]] == pytest.approx([10, 18])
