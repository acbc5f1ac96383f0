"""What a site expects of its prices, its building and its peak."""

import math
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from fleetvpp.optimizers.charging.problem import Steps
from fleetvpp.optimizers.forecasting.arrivals import add_arrivals, past_arrivals
from fleetvpp.optimizers.forecasting.building import from_now, usual_building
from fleetvpp.optimizers.forecasting.like_days import like_quarters
from fleetvpp.optimizers.forecasting.peak import evened_out, foreseen_peak_kw
from fleetvpp.optimizers.forecasting.prices import expected_prices
from support import MIDNIGHT

UTC = ZoneInfo("UTC")
# A Tuesday's first hour, counted from the epoch. The tests' hours are counted from it.
TUESDAY = int(MIDNIGHT.timestamp()) // 3600


def hours(first, end):
    return range(TUESDAY + first, TUESDAY + end)


def by_quarter(*spans):
    return {
        4 * TUESDAY + q: value for first, end, value in spans for q in range(int(4 * first), int(4 * end))
    }


def test_like_days_keep_weekends_apart_and_give_their_spread():
    friday_to_monday = by_quarter((-96, -72, 10), (-72, -24, 1), (-24, 0, 14))
    mean, deviation = like_quarters(friday_to_monday, hours(0, 120), UTC)
    assert mean[::96].tolist() == [12, 12, 12, 12, 1]
    assert deviation[::96].tolist() == [2, 2, 2, 2, 0]


def test_a_weekday_stands_in_for_an_unseen_weekend_and_nothing_for_an_hour_not_wholly_seen():
    mean, _ = like_quarters(by_quarter((-24, -22.25, 5)), hours(0, 120), UTC)
    assert mean[4 * 96 : 4 * 96 + 8] == pytest.approx([5] * 4 + [math.nan] * 4, nan_ok=True)


def test_like_days_look_at_nothing_from_the_present_hour_on():
    mean, _ = like_quarters(by_quarter((-24, 0, 5), (0, 48, 99)), hours(0, 48), UTC)
    assert set(mean) == {5}


def test_published_prices_come_first_then_like_days_and_then_the_mean_of_all():
    rows = [(-24, -22, 10), (0, 1.1, 70)]
    published = np.array([(3600 * (TUESDAY + a), 3600 * (TUESDAY + b), price) for a, b, price in rows])
    prices = Steps(*expected_prices(published, hours(0, 3), UTC))
    minutes = np.array([0, 65, 66, 119, 120])
    assert prices.at(3600 * TUESDAY + 60 * minutes).tolist() == [70, 70, 10, 10, 40]


def test_the_meters_difference_from_like_days_fades():
    usual = usual_building(by_quarter((-24, 0, 10)), {}, hours(0, 49), UTC)
    power_kw = from_now(usual, 2, now_kw=16).power_kw
    assert power_kw[[0, 12, -1]] == pytest.approx([16, 10 + 6 / math.e, 10], abs=1e-4)


def test_the_margin_grows_from_nothing_to_the_like_days_spread():
    usual = usual_building(by_quarter((-96, -72, 10), (-24, 0, 14)), {}, hours(0, 49), UTC)
    assert from_now(usual, 0, now_kw=12).margin_kw[[0, -1]] == pytest.approx([0, 2])


def test_a_solar_forecast_replaces_the_like_days_sun_as_far_as_it_reaches():
    metered_kw = by_quarter((-24, 0, 3), (-12, -11, -7))
    solar_kw = by_quarter((-12, -11, 10), (12, 13, 4))
    power_kw = usual_building(metered_kw, solar_kw, hours(0, 49), UTC).power_kw
    assert power_kw[[4 * 11, 4 * 12, 4 * 36]].tolist() == [3, -1, -7]


def test_without_like_days_the_load_stays_and_the_sun_follows_its_forecast():
    usual = usual_building({}, by_quarter((0, 1, 2), (1, 2, 9)), hours(0, 3), UTC)
    assert from_now(usual, 0, now_kw=1).power_kw[::4].tolist() == [1, -6, 3]


def foreseen_kw(sessions, building_kw=(), days_left=30, limit_kw=100):
    arrivals = {}
    rows = [(3600 * (TUESDAY + a), 3600 * (TUESDAY + b), kwh, 22) for a, b, kwh in sessions]
    add_arrivals(arrivals, np.array(rows, float).reshape(-1, 4))
    terms = {"hour": TUESDAY, "hours_left": 24 * days_left, "limit_kw": limit_kw, "period_s": 900}
    return pytest.approx(
        foreseen_peak_kw(past_arrivals(arrivals), by_quarter(*building_kw), **terms), abs=0.01
    )


def test_the_foreseen_peak_is_the_least_that_served_cars_and_building_together():
    assert foreseen_kw([]) == 0
    assert foreseen_kw([(-40, -36, 40)]) == 10
    assert foreseen_kw([(-4, 0, 40)]) == 10
    assert foreseen_kw([(-40, -36, 40)], [(-40, -38, 8)]) == 14
    assert foreseen_kw([(-40, -36, 40)], [(-40, -38, -8)]) == 6
    assert foreseen_kw([(-40, -36, 40)], [(-90, -89, 25)]) == 25
    assert foreseen_kw([(-40, -36, 40)], limit_kw=7) == 7


@pytest.mark.parametrize(("days_left", "expected_kw"), [(300, 20), (25, 20), (15, 10), (1, 10)])
def test_the_peak_is_foreseen_from_as_many_days_as_are_left_but_one_to_four_weeks(days_left, expected_kw):
    sessions = [(-24 * ago, 2 - 24 * ago, kwh) for ago, kwh in ((40, 44), (20, 40), (6, 20))]
    assert foreseen_kw(sessions, days_left=days_left) == expected_kw


def test_a_building_is_evened_out_over_what_is_left_of_each_period_unless_it_exports():
    building = Steps(900 * np.arange(2, 12), np.array([10.0, 4, 40, 4, 4, 4, 8, -2, 8, 8]))
    assert evened_out(building, 2250, 3600).values.tolist() == [6, 6, 13, 13, 13, 13, 8, -2, 8, 8]
