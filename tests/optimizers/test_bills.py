"""The yardsticks of a bill: a plain load balancer, hindsight, and the smallest connection."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from fleetvpp.optimizers.bills import hindsight, programme
from fleetvpp.optimizers.bills.balancer import balance
from fleetvpp.optimizers.bills.connection import smallest_for_balancer_kw, smallest_with_hindsight_kw
from fleetvpp.optimizers.bills.hindsight import Hindsight
from fleetvpp.optimizers.bills.problem import PastCars, PastSite


def site(cars, limit_kw, prices, other_kw=0.0, export=0.0, peak=0.0, window=1, months=None, periods=None):
    """Each car is its arrival and departure in hours, its kWh and its kW."""
    steps = len(prices)
    one = np.zeros(steps, np.int64)
    return PastSite(
        cars=PastCars(*np.array(cars, float).reshape(-1, 4).T),
        limit_kw=limit_kw,
        other_kw=np.zeros(steps) + other_kw,
        import_per_kwh=np.array(prices, float),
        export_per_kwh=np.zeros(steps) + export,
        months=one if months is None else months,
        peak_per_kw=peak,
        peak_so_far_kw=0.0,
        peak_periods=one if periods is None else periods,
        peak_windows=np.arange(steps) // window,
        peak_window_h=window / 4,
    )


def cost(past, kwh):
    net_kwh = kwh + past.other_kw / 4
    window_kw = np.bincount(past.peak_windows, net_kwh.clip(0))[past.peak_windows] / past.peak_window_h
    peaks_kw = sum(window_kw[past.peak_periods == period].max() for period in set(past.peak_periods))
    energy = net_kwh @ np.where(net_kwh > 0, past.import_per_kwh, past.export_per_kwh)
    return energy + past.peak_per_kw * peaks_kw


def random_site(seed, steps=96, cars=12, **options):
    draw = np.random.default_rng(seed)
    arrival_h = draw.uniform(0, steps / 4 - 10, cars)
    stay_h = draw.uniform(0.1, 10, cars)
    max_kw = draw.choice([3.7, 11, 22], cars)
    rows = np.column_stack(
        (arrival_h, arrival_h + stay_h, draw.uniform(0, 0.6, cars) * stay_h * max_kw, max_kw)
    )
    prices = draw.uniform(-0.05, 0.4, steps)
    return site(rows, draw.uniform(15, 50), prices, draw.uniform(-15, 20, steps), export=-0.05, **options)


def test_the_balancer_shares_evenly_and_passes_on_what_a_slow_or_full_car_leaves():
    charged = balance(site([(0, 1, 9, 2), (0, 1, 2.5, 11), (0, 0.75, 9, 11)], 12, [0] * 4))
    # For half an hour they take 2, 5 and 5 kW, and then the first and the last take 2 and 10.
    assert charged.kwh == pytest.approx([3, 3, 3, 0.5])
    assert charged.short_kwh == pytest.approx(7 + 4)


def test_hindsight_serves_a_driver_whatever_the_peak_costs_and_no_more_at_a_negative_price():
    charged = Hindsight().charge(site([(0, 0.25, 2, 11), (0, 1, 1, 11)], 50, [1, 1, -1, 1], peak=1000))
    assert charged.kwh == pytest.approx([2, 0, 1, 0], abs=1e-4) and charged.short_kwh < 1e-4


def test_hindsight_does_not_take_a_cheap_import_that_only_lies_behind_a_well_paid_surplus():
    # In the first step the car would use up 2 kWh of export, worth 0.3 each, before anything is imported.
    past = site([(0, 0.5, 1, 12)], 50, [0.01, 0.2], other_kw=np.array([-8, 0]), export=0.3)
    assert Hindsight().charge(past).kwh == pytest.approx([0, 1], abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_in_whole_kwh_beats_hindsight(seed):
    draw = np.random.default_rng(seed)
    prices = draw.uniform(0.1, 0.4, 4)
    past = site([(0, 1, 5, 12)], 16, prices, 4 * draw.integers(-2, 3, 4), 0.05, draw.uniform(0, 0.1), 2)
    plans = [np.array(plan) for plan in product(range(4), repeat=4) if sum(plan) == 5]
    best = min(cost(past, plan) for plan in plans if (plan * 4 <= past.room_kw).all())
    charged = Hindsight().charge(past)
    assert charged.kwh.sum() == pytest.approx(5) and cost(past, charged.kwh) <= best + 1e-6


@pytest.mark.parametrize("seed", range(12))
def test_both_keep_the_limit_and_the_books_and_hindsight_is_never_worse(seed):
    past = random_site(seed, peak=seed % 3, window=(1, 2, 4)[seed // 4])
    plain, least = balance(past), Hindsight().charge(past)
    for charged in (plain, least):
        assert (charged.kwh * 4 <= past.room_kw + 1e-6).all()
        assert charged.kwh.sum() + charged.short_kwh == pytest.approx(past.cars.need_kwh.sum())
    assert least.short_kwh <= plain.short_kwh + 1e-6
    assert least.short_kwh < plain.short_kwh - 1e-6 or cost(past, least.kwh) <= cost(past, plain.kwh) + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_smallest_connection_serves_everyone_and_a_kw_less_does_not(seed):
    past = random_site(seed, cars=25)
    for smallest, charge in (
        (smallest_for_balancer_kw, balance),
        (smallest_with_hindsight_kw, Hindsight().charge),
    ):
        limit_kw = smallest(past)
        assert charge(replace(past, limit_kw=limit_kw)).short_kwh <= 0.01
        assert charge(replace(past, limit_kw=limit_kw - 1)).short_kwh > 1e-4


@pytest.mark.parametrize("is_yearly", [False, True])
def test_month_by_month_comes_close_to_the_whole_and_solves_no_month_twice(monkeypatch, is_yearly):
    months = np.arange(3 * 600) // 600
    past = random_site(1, len(months), 150, peak=5, months=months, periods=None if is_yearly else months)
    past = replace(past, limit_kw=100)
    whole = Hindsight().charge(past)
    monkeypatch.setattr(hindsight, "MOST_AT_ONCE", 0)
    solver = Hindsight()
    pieces = solver.charge(past)
    assert pieces.short_kwh == pytest.approx(0, abs=1e-6)
    assert cost(past, whole.kwh) - 1e-6 <= cost(past, pieces.kwh) <= 1.01 * cost(past, whole.kwh)
    monkeypatch.delattr(programme, "cheapest_charges")
    assert (solver.charge(past).kwh == pieces.kwh).all()
