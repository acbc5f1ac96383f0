import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetvpp.optimizers.charging.site_sharing import Demands, Limit, plan_site, share_site

CARS = st.lists(
    st.tuples(
        st.integers(0, 7200), st.integers(1, 14400), st.floats(0.01, 30), st.sampled_from([3.7, 7, 22])
    ),
    min_size=1,
    max_size=8,
)


def demands(cars, priority=1, min_kw=0.0, low_share=0.0):
    """Each car is (wished start, stay after it, kWh, kW)."""
    start, stay, kwh, kw = (np.array(column) for column in zip(*cars, strict=True))
    kwh, kw = kwh.astype(float), kw.astype(float)
    return Demands(0, low_share * kw, start, start + stay, kwh, kw, np.full(len(kw), min_kw), kwh / priority)


def flat(limit_kw, members):
    return Limit(np.array(members, bool), np.array([0]), np.array([float(limit_kw)]))


def energy(profile):
    return sum((end - start) * kw for start, end, kw in profile) / 3600


@given(
    CARS,
    st.lists(st.floats(0, 60), min_size=4, max_size=4),
    st.sampled_from([0, 1.4]),
    st.sampled_from([0, 0.5]),
)
def test_no_moment_exceeds_a_site_or_feeder_limit(cars, limits_kw, min_kw, low_share):
    site = flat(limits_kw[0], np.arange(len(cars)) % 2)
    feeder = Limit(np.ones(len(cars), bool), np.array([0, 3600, 9000]), np.array(limits_kw[1:]))
    profiles = plan_site(demands(cars, min_kw=min_kw, low_share=low_share), 900, [site, feeder])
    for limit in (site, feeder):
        stretches = [
            s for profile, member in zip(profiles, limit.members, strict=True) if member for s in profile
        ]
        for moment in {3600, 9000, *(start for start, _, _ in stretches)}:
            assert sum(kw for start, end, kw in stretches if start <= moment < end) <= limit.at(moment) + 1e-6
    for (start, stay, _, kw), profile in zip(cars, profiles, strict=True):
        assert all(0 <= a < b <= start + stay and min_kw <= power <= kw for a, b, power in profile)


@given(CARS, st.sampled_from([0, 0.5]))
def test_without_a_binding_limit_every_driver_gets_all_that_the_stay_allows(cars, low_share):
    profiles = plan_site(demands(cars, low_share=low_share), 900, [flat(1000, [1] * len(cars))])
    for (start, stay, kwh, kw), profile in zip(cars, profiles, strict=True):
        assert energy(profile) >= min(kwh, kw * (start + stay) / 3600) - 1e-5


def test_a_car_that_cannot_wait_takes_over_from_one_that_can():
    profiles, short_kwh = share_site(demands([(0, 36000, 14, 7), (1800, 3600, 7, 7)]), [flat(7, [1, 1])])
    assert profiles == [[(0, 1800, 7), (5400, 10800, 7)], [(1800, 5400, 7)]]
    assert short_kwh.sum() == pytest.approx(0)


@pytest.mark.parametrize(("priority", "shares"), [([1, 1], [0.5, 0.5]), ([3, 1], [0.3, 0.9])])
def test_a_shortfall_is_shared_by_need_and_priority(priority, shares):
    cars = [(0, 14400, 44, 11), (0, 14400, 22, 5.5)]
    profiles, short_kwh = share_site(demands(cars, np.array(priority)), [flat(8.25, [1, 1])])
    assert [1 - energy(p) / car[2] for p, car in zip(profiles, cars, strict=True)] == pytest.approx(
        shares, abs=0.01
    )
    assert short_kwh.sum() == pytest.approx(33, abs=0.01)


def test_cars_take_turns_when_there_is_not_even_the_minimum_for_each():
    profiles, _ = share_site(demands([(0, 10800, 21, 7)] * 3, min_kw=1.4), [flat(2, [1, 1, 1])])
    assert [energy(profile) for profile in profiles] == pytest.approx([2, 2, 2], abs=0.01)


@pytest.mark.parametrize(
    ("capacity_kw", "peak_kw", "waits"),
    [(np.inf, np.inf, False), (22, 11, False), (16, 11, True), (99, 4, True)],
)
def test_a_car_waits_for_the_market_only_if_newcomers_could_not_crowd_it_out(capacity_kw, peak_kw, waits):
    site = flat(16, [1])._replace(capacity_kw=capacity_kw, peak_kw=peak_kw)
    ((start, *_),) = plan_site(demands([(900, 27900, 44, 11)]), 900, [site])[0]
    assert (start > 0) == waits
