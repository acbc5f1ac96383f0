from itertools import product

import numpy as np
import pytest

from fleetvpp.optimizers.dispatch.decision import SESSION, Policy, Situation, decide, pose, solve_slots
from fleetvpp.optimizers.dispatch.window import cost_and_gap
from fleetvpp.optimizers.forecasting.baseline import demand_of, reserve_offer_kw, steer, within_room
from fleetvpp.optimizers.forecasting.stay_forecast import guess_need
from fleetvpp.optimizers.forecasting.weekdays import alike_weekdays
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.optimizers.settlement import lost_rentals, settle


def situation(seed, count, slots=3, limit_kw=1e6, slack_h=1.5):
    rng, plugged = np.random.default_rng(seed), np.zeros(count, SESSION)
    plugged["arrival_h"], plugged["power_kw"] = rng.uniform(-1, 0, count), rng.choice([7.0, 11.0], count)
    plugged["left_kwh"] = rng.uniform(0.1, 0.8, count) * plugged["power_kw"]
    plugged["deadline_h"] = plugged["left_kwh"] / plugged["power_kw"] + rng.uniform(0, slack_h, count)
    return Situation(
        0.0, plugged, plugged[:0], rng.uniform(0, count, slots), 0.0, np.full((1, slots), limit_kw)
    )


def window_of(case, policy=None):
    return pose(case, policy or Policy("habc"), np.ones(len(case.plugged), bool))


def cost(window, solver):
    slots = solve_slots(window, solver, 1)
    assert (window.jobs["first_slot"] <= slots).all() and (slots <= window.jobs["last_slot"]).all()
    return cost_and_gap(window, slots)[0]


@pytest.mark.parametrize("late_cost", [None, 0.5])
def test_every_solver_against_enumeration(late_cost):
    totals = dict.fromkeys(["best", "exact", "abc", "habc"], 0)
    for seed in range(10):
        window = window_of(situation(seed, 5, limit_kw=20.0), Policy("habc", late_cost_kwh=late_cost))
        choices = product(*map(range, window.jobs["first_slot"], window.jobs["last_slot"] + 1))
        totals["best"] += min(cost_and_gap(window, np.array(slots))[0] for slots in choices)
        for solver in ("exact", "abc", "habc"):
            totals[solver] += cost(window, solver)
    assert totals["exact"] == pytest.approx(totals["best"], abs=0.2)
    assert totals["best"] - 1e-6 <= min(totals["abc"], totals["habc"])
    assert max(totals["abc"], totals["habc"]) <= 1.1 * totals["best"]


def test_habc_beats_abc_on_a_large_window():
    case = situation(1, 400, slots=5, slack_h=8)
    case.request_kwh[:] = 80
    assert cost(window_of(case), "habc") < cost(window_of(case), "abc") / 10


@pytest.mark.parametrize("solver", ["lookahead", "habc", "exact"])
@pytest.mark.parametrize("control", ["start", "power"])
def test_a_site_limit_outranks_the_request(solver, control):
    case = situation(1, 12, limit_kw=40.0)
    case.plugged["deadline_h"] += 2
    case.request_kwh[:] = 40
    orders = decide(case, Policy(solver, control), 1)
    drawn_kwh = np.minimum(
        case.plugged["left_kwh"], orders.power_kw * np.maximum(0, 0.25 - orders.start_h)
    ).sum()
    assert 8 < drawn_kwh <= 10.2


def test_energy_by_step_cuts_stretches_at_both_ends():
    energy = energy_by_step(np.array([-1, 0.3]), np.array([0.1, 9]), np.array([10.0, 4.0]), 3)
    assert energy == pytest.approx([1, 0.8, 1])


def test_the_account_follows_the_papers_rules():
    metered, baseline, called = np.array([1000.0, 500]), np.array([800.0, 800]), np.array([200.0, -100])
    account = settle(metered, baseline, called, np.array([50.0, 100]), 40, 30)
    assert account == (1500, 200, 300, 100, 8, 9)
    assert account.total_cost == 99
    assert lost_rentals(np.array([5.0, 20, 24]), 0.28) == pytest.approx(20 * 0.084)


def test_the_baseline_buys_off_a_backlog_and_no_offer_exceeds_it():
    arrival = np.arange(0, 48, 0.25)
    demand = demand_of(arrival, arrival + 6, np.full(192, 7.0), np.full(192, 7.0), np.zeros(220))
    steady = demand._make(row[50:150] for row in demand)
    target, nothing = steady.target_backlog_kwh[0], np.full(100, np.nan)
    room = np.full(100, np.inf)
    assert steer(steady, target, nothing, 0.0, room)[0].sum() == pytest.approx(700)
    assert steer(steady, target + 40, nothing, 0.0, room)[0].sum() == pytest.approx(740, abs=1)
    assert steer(steady, target, nothing, 0.1, room)[0].sum() == pytest.approx(700 / 1.1)
    assert reserve_offer_kw(7, 0, 140) == (28, 0)
    assert reserve_offer_kw(7, 140, 140) == (0, 28)


def test_a_site_bids_only_what_its_room_can_keep():
    """28 kWh arrive in the first hour and could wait for seven more. The room takes 2 kWh in each quarter."""
    prices = np.array([9.0] * 24 + [1.0] * 8)
    loose = demand_of(np.zeros(4), np.full(4, 8.0), np.full(4, 7.0), np.full(4, 7.0), prices)
    tight = within_room(loose, np.full(32, 2.0))
    assert loose.target_kwh.max() > 2.5 and tight.target_kwh.max() == pytest.approx(2)
    assert tight.target_kwh.sum() == pytest.approx(28)
    assert (loose.most_backlog_kwh[27], tight.most_backlog_kwh[27]) == pytest.approx((28, 8))


def test_weekdays_are_pooled_unless_they_differ():
    weekday, noise = np.arange(28) % 7, np.random.default_rng(1).normal(0, 5, (28, 1))
    assert alike_weekdays(100 + noise, weekday).all()
    office = alike_weekdays(np.array([100, 100, 100, 100, 60, 10, 10])[weekday, None] + noise, weekday)
    assert office[5].tolist() == [0, 0, 0, 0, 0, 1, 1]
    assert office[4].tolist() == [0, 0, 0, 0, 1, 0, 0]
    assert office[0].tolist() == [1, 1, 1, 1, 0, 0, 0]


def test_a_cautious_guess_is_a_shorter_stay_and_more_energy():
    rng = np.random.default_rng(1)
    commuters = np.column_stack(
        (rng.uniform(7, 9, 60), np.zeros(60), rng.uniform(6, 10, 60), rng.uniform(5, 15, 60))
    )
    past = np.vstack((commuters, np.tile([15, 0, 1, 3], (60, 1))))
    (stay, kwh), (wary_stay, wary_kwh) = guess_need(past, 8, False, 0.5), guess_need(past, 8, False, 0.9)
    assert 6 < wary_stay < stay - 1 and kwh + 2 < wary_kwh < 15
    assert guess_need(past[:10], 8, False, 0.9) is None
