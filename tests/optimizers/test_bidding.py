from dataclasses import replace

import numpy as np
import pytest

from fleetvpp.optimizers.bidding import (
    Bid,
    Infeasible,
    NoBidsFound,
    Problem,
    clear,
    purchase_cost,
    relaxation,
    solve,
)
from fleetvpp.optimizers.bidding.synthetic import synthetic_problem

CURVE = [(1.0, 30.0), (2.5, 40.0), (4.0, 60.0)]


def problem_of(fleet, *scenarios, **others):
    fleet = {"max_rate_mwh": 4, "max_mwh": 12, "initial_mwh": 0} | fleet
    return Problem(
        fleet=fleet, scenarios=[{"probability": 1 / len(scenarios)} | s for s in scenarios], **others
    )


def flat(*prices, upto=4):
    return [[(upto, price)] for price in prices]


def audit(problem, answer):
    """Replays an answer from the problem alone, and checks every limit and figure."""
    fleet, costs = problem.fleet, []

    def at(values, period):
        return values[period] if isinstance(values, list) else values

    for scenario, day in zip(problem.scenarios, answer.scenarios, strict=True):
        level, cost = fleet.initial_mwh, 0
        for t, bid in enumerate(answer.bids):
            bought, paid = clear(scenario.day_ahead[t], bid)
            assert bought == pytest.approx(day.day_ahead_mwh[t], abs=1e-8)
            for curves, mwh in (
                (scenario.adjustment, day.adjustment_mwh),
                (scenario.balancing, day.balancing_mwh),
            ):
                assert mwh[t] >= 0
                bought, paid = bought + mwh[t], paid + purchase_cost(curves[t] if curves else [], mwh[t])
            if sold := day.sold_mwh[t]:
                assert (
                    0
                    < sold
                    <= (np.inf if fleet.max_discharge_mwh is None else at(fleet.max_discharge_mwh, t))
                )
                paid += sold * (
                    problem.degradation_per_mwh - at(scenario.sell_price or problem.sell_price, t)
                )
            assert bought + sold <= at(fleet.max_rate_mwh, t) + 1e-6
            level += (
                bought * fleet.charge_efficiency - sold / fleet.discharge_efficiency - fleet.driving_mwh[t]
            )
            assert at(fleet.min_mwh, t) - 1e-6 <= level <= at(fleet.max_mwh, t) + 1e-6
            cost += paid
        assert fleet.final_mwh is None or level == pytest.approx(fleet.final_mwh, abs=1e-6)
        costs.append(cost)
    costs, chance = np.array(costs), np.array([s.probability for s in problem.scenarios])
    cvar = min(level + chance @ np.maximum(costs - level, 0) / (1 - problem.risk.alpha) for level in costs)
    assert (answer.expected_cost, answer.cvar) == pytest.approx((chance @ costs, cvar), abs=1e-4)
    assert answer.objective == pytest.approx(
        np.interp(problem.risk.beta, [0, 1], [chance @ costs, cvar]), abs=1e-4
    )
    assert answer.lower_bound <= answer.objective
    return answer


def solved(problem, **options):
    return audit(problem, solve(problem, **options))


def awkward_problem(seed, periods, scenarios, steps, beta):
    """Feasible, but with odd amounts, tied or negative prices, short curves and narrow limits."""
    random = np.random.default_rng(seed)
    data = synthetic_problem(periods, scenarios, seed, steps, beta).model_dump()
    shift, decimals = random.choice([0, -45]), random.choice([0, 2])
    for scenario, chance in zip(data["scenarios"], random.dirichlet([3] * scenarios), strict=True):
        scenario["probability"] = chance
        for market in ("day_ahead", "adjustment", "balancing"):
            depth = 1 if market == "balancing" else random.uniform(0.2, 1.2)
            scenario[market] = [
                [(upto * depth, round(price + shift, decimals)) for upto, price in curve]
                for curve in scenario[market]
            ]
    rate, efficiency = random.uniform(0.5, 4, periods), random.uniform(0.8, 1)
    driving = random.uniform(0, 1.5, periods)
    path = 30 + np.cumsum(rate * efficiency * random.uniform(-0.2, 1.2, periods).clip(0, 1) - driving)
    below, above = random.uniform(0, 4, (2, periods)) * (random.random(periods) > 0.2)
    data["fleet"] |= {
        "max_rate_mwh": rate.tolist(),
        "max_discharge_mwh": [0, None, 0.77][seed % 3],
        "charge_efficiency": efficiency,
        "driving_mwh": driving.tolist(),
        "initial_mwh": 30,
        "final_mwh": path[-1] if seed % 2 else None,
        "min_mwh": (path - below).tolist(),
        "max_mwh": (path + above).tolist(),
    }
    data["risk"]["alpha"] = random.choice([0.5, 0.95])
    return Problem(**data | {"sell_price": random.uniform(35, 60) + shift})


@pytest.mark.parametrize(
    ("bid", "awarded"),
    [
        (Bid(2.5, 45), (2.5, 100)),
        (Bid(0.5, 45), (0.5, 15)),
        (Bid(3, 45), (2.5, 112.5)),
        (Bid(3, 40), (2.5, 100)),
        (Bid(3, 29), (0, 0)),
        (Bid(5, 70), (4, 280)),
        (Bid(3, None), (3, 180)),
    ],
)
def test_a_bid_clears_whole_at_the_curves_price_or_is_cut_at_its_own(bid, awarded):
    assert clear(CURVE, bid) == awarded


def test_a_price_lets_the_dear_scenario_buy_later():
    days = [{"day_ahead": flat(price), "adjustment": flat(50)} for price in (30, 60)]
    problem = problem_of({"driving_mwh": [2]}, *days)
    priced = solved(problem)
    assert (priced.bids, priced.objective) == ([Bid(2, 30)], 80)
    assert [day.adjustment_mwh for day in priced.scenarios] == [[0], [2]]
    plain = solved(problem, self_schedule=True)
    assert (plain.bids, plain.objective) == ([Bid(2, None)], 90)


def test_purchases_end_exactly_on_a_step():
    curves = [[(1.237, 30), (4, 45)], [(0.911, 35), (4, 60)]]
    answer = solved(problem_of({"driving_mwh": [0, 2.2]}, {"day_ahead": curves, "balancing": flat(99, 70)}))
    assert [bid.energy_mwh for bid in answer.bids] == [1.237, 0.911]
    assert answer.objective == pytest.approx(1.237 * 30 + 0.911 * 35 + 0.052 * 70)


def test_risk_aversion_pays_more_on_average_for_a_better_worst_day():
    days = [{"day_ahead": flat(50), "adjustment": flat(price)} for price in (10, 80)]
    bold, wary = (solved(problem_of({"driving_mwh": [1]}, *days, risk={"beta": beta})) for beta in (0, 0.5))
    assert (bold.expected_cost, bold.cvar, wary.expected_cost, wary.cvar) == pytest.approx((45, 80, 50, 50))


@pytest.mark.parametrize(
    ("wear", "most_sold", "sold"), [(4, None, 1.62), (4, 0.5, 0.5), (4, 0, 0), (25, None, 0)]
)
def test_energy_is_sold_only_if_it_pays_for_losses_and_wear(wear, most_sold, sold):
    fleet = {"driving_mwh": [0, 0], "max_rate_mwh": 2, "max_discharge_mwh": most_sold}
    fleet |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    answer = solved(
        problem_of(fleet, {"day_ahead": flat(30, 90)}, sell_price=[0, 60], degradation_per_mwh=wear)
    )
    assert answer.scenarios[0].sold_mwh == pytest.approx([0, sold])


@pytest.mark.parametrize("solver", ["descent", "milp"])
def test_negative_prices_fill_the_store_but_not_past_the_step(solver):
    curves = [[(1.5, -40), (4, -10)], [(4, -5)]]
    answer = solved(problem_of({"driving_mwh": [0, 0], "max_mwh": 3}, {"day_ahead": curves}), solver=solver)
    assert answer.objective == pytest.approx(-1.5 * 40 - 1.5 * 5)


def test_a_price_can_be_all_that_makes_a_day_feasible():
    thin = [{"day_ahead": [[(1, 10)], []]}, {"day_ahead": [[], [(1, 20)]]}]
    problem = problem_of({"driving_mwh": [0, 1]}, *thin)
    assert solved(problem).objective == pytest.approx(15)
    with pytest.raises(Infeasible, match="hour 2"):
        solve(problem, self_schedule=True)


def test_a_fleet_that_is_never_plugged_in_bids_nothing():
    answer = solved(problem_of({"driving_mwh": [0, 0], "max_rate_mwh": 0}, {"day_ahead": flat(5, -5)}))
    assert (answer.objective, [bid.energy_mwh for bid in answer.bids]) == (0, [0, 0])


def against_the_milp(problem, self_schedule):
    default, exact = (
        solved(problem, solver=name, self_schedule=self_schedule) for name in ("descent", "milp")
    )
    assert exact.objective - exact.lower_bound < 2e-3
    assert default.objective == pytest.approx(exact.objective, abs=1e-3)
    assert default.lower_bound <= exact.objective


@pytest.mark.parametrize("beta", [0, 0.6])
def test_the_default_finds_the_milps_optimum(beta):
    for seed in range(2):
        against_the_milp(awkward_problem(seed, 2, 2, 2, beta), self_schedule=False)


@pytest.mark.slow
@pytest.mark.parametrize("beta", [0, 0.6, 1])
@pytest.mark.parametrize(
    ("periods", "scenarios", "self_schedule"), [(3, 2, False), (2, 3, False), (4, 3, True)]
)
def test_the_default_finds_the_milps_optimum_on_more_cases(periods, scenarios, self_schedule, beta):
    for seed in range(10, 13):
        against_the_milp(awkward_problem(seed + round(10 * beta), periods, scenarios, 2, beta), self_schedule)


@pytest.mark.parametrize("seed", range(6))
def test_whole_days_keep_every_limit_and_end_near_the_bound(seed):
    problem = awkward_problem(seed, [23, 24, 25][seed % 3], 4, 3, beta=seed % 2 / 2)
    answer = solved(problem, effort=0)
    assert answer.objective - answer.lower_bound < 15


@pytest.mark.slow
def test_a_day_of_a_hundred_quarter_hours():
    answer = solved(synthetic_problem(100, 10, seed=3, beta=0.5), effort=0)
    assert answer.objective < 1.005 * answer.lower_bound


def test_the_bound_holds_when_there_are_too_many_bids_to_price(monkeypatch):
    problem = awkward_problem(4, 4, 3, 4, beta=0)
    best = solved(problem)
    monkeypatch.setattr(relaxation, "MOST_CANDIDATES", 3)
    assert solved(problem).lower_bound <= best.objective


def test_a_seed_gives_one_answer_and_the_clock_owns_up():
    problem = synthetic_problem(12, 4, seed=2)
    first = solved(problem, effort=0.3)
    assert first == solve(problem, effort=0.3)
    assert not first.stopped_by_clock
    assert solved(problem, time_limit_s=0).stopped_by_clock


@pytest.mark.slow
def test_the_ga_evolves_feasible_bids_towards_the_optimum():
    problem = synthetic_problem(2, 2, seed=1, beta=0.5)
    early, late = (solved(problem, solver="ga", effort=effort) for effort in (0.03, 0.4))
    assert late.lower_bound <= late.objective < early.objective
    assert late.objective < late.lower_bound + 10


def test_the_ga_keeps_the_milps_start():
    problem = awkward_problem(1, 2, 2, 2, beta=0)
    started = solved(problem, solver="milp-ga", effort=0.02)
    assert started.objective == pytest.approx(solve(problem).objective, abs=1e-3)


def test_a_ga_without_a_feasible_individual_says_so():
    with pytest.raises(NoBidsFound):
        solve(synthetic_problem(24, 3, seed=1), solver="ga", effort=0)


def test_the_audit_notices_a_wrong_answer():
    problem = problem_of({"driving_mwh": [2]}, {"day_ahead": flat(30)})
    with pytest.raises(AssertionError):
        audit(problem, replace(solve(problem), bids=[Bid(2, 29)]))


@pytest.mark.parametrize(
    ("fleet", "upto", "cause"),
    [
        (
            {"driving_mwh": [0, 9, 0]},
            4,
            r"hour 2 \(index 1\): fleet.min_mwh is 0.*max_rate_mwh.* 1 MWh short",
        ),
        ({"driving_mwh": [0, 0, 4]}, 1, "hour 3 .*min_mwh.*the curves of scenario 1"),
        ({"final_mwh": 11, "max_rate_mwh": [4, 0, 4]}, 4, "hour 3 .*final_mwh is 11.*3 MWh short"),
        ({"initial_mwh": 6, "max_mwh": [12, 5, 12]}, 4, "hour 2 .*max_mwh is 5.*cannot discharge"),
        ({"min_mwh": [0, 3, 0], "max_mwh": [9, 2, 9]}, 4, r"hour 2 .*min_mwh \(3\) and fleet.max_mwh \(2\)"),
        ({"final_mwh": 13}, 4, r"hour 3 .*final_mwh \(13\) does not lie between"),
    ],
)
def test_an_infeasible_problem_names_the_hour_and_the_limit(fleet, upto, cause):
    with pytest.raises(Infeasible, match=cause):
        solve(problem_of({"driving_mwh": [0, 0, 0]} | fleet, {"day_ahead": flat(1, 2, 3, upto=upto)}))


@pytest.mark.parametrize("solver", ["descent", "milp"])
def test_scenarios_that_no_one_bid_can_serve_together_are_infeasible(solver):
    # The first needs 2 MWh at once, which would overfill the second; it cannot be cut there by price.
    fleet = {"driving_mwh": [0, 0], "final_mwh": 2}
    days = [
        {"day_ahead": [[(2, 50)], []]},
        {"day_ahead": [[(1, 10)], [(2, 10)]]},
        {"day_ahead": [[], [(2, 10)]]},
    ]
    with pytest.raises(Infeasible, match=r"hour 2 .*final_mwh is 2.*no day-ahead bids"):
        solve(problem_of(fleet, *days), solver=solver)
