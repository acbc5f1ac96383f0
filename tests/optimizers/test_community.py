"""Properties of the community's market, over seeded random communities."""

import os
import pickle
import subprocess
import sys
from functools import cache, partial

import numpy as np
import pytest
from communities import away_steps, cleared, least_cost, random_community, steps_of

from fleetvpp.agents.community.day_problem import participant_of, tariff_of
from fleetvpp.agents.community.statements import LINES, metered_statements
from fleetvpp.optimizers.community import programme, search, sharing
from fleetvpp.optimizers.community.clearing import clear
from fleetvpp.optimizers.community.programme import Effort
from fleetvpp.protocol.community import Community

QUICK = range(4)
SEEDS = [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 28))]
NEAR = {"abs": 2e-4, "rel": 2e-4}


@cache
def day(seed, optimal):
    community = random_community(seed)
    return community, cleared(community, optimal)


def check_devices(member, own, steps):
    hours = np.array(steps.hours)
    drawn = [*own.loads_kw, *own.storage_kw, *own.vehicles_kw.values(), np.zeros(steps.count)]
    assert np.sum(drawn, 0) - np.sum(own.generators_kw, 0) == pytest.approx(own.net_kw, abs=1e-4)
    for store, kw in zip(member.storage, own.storage_kw, strict=True):
        # From net power alone, so a store that went both ways at once would overflow here.
        stored_kw = np.maximum(kw, 0) * store.efficiency + np.minimum(kw, 0) / store.efficiency
        level_kwh = store.battery_kwh / 2 + np.cumsum(stored_kw * hours)
        assert -1e-4 <= level_kwh.min() <= level_kwh.max() <= store.battery_kwh + 1e-4
        assert level_kwh[-1] >= (store.final_kwh or store.battery_kwh / 2) - 1e-4
    for vehicle in member.vehicles:
        kw, away, used_kwh = (
            np.array(own.vehicles_kw[vehicle.id]),
            np.zeros(steps.count),
            np.zeros(steps.count),
        )
        for request in member.requests:
            if own.assignment.get(request.id) == vehicle.id:
                away[away_steps(steps, request)] += 1
                used_kwh[away_steps(steps, request)[0]] += request.energy_kwh
        level_kwh = vehicle.starts_with_kwh + np.cumsum(kw * hours * vehicle.efficiency - used_kwh)
        assert (
            away.max() <= 1 and not kw[away > 0].any() and 0 <= kw.min() <= kw.max() <= vehicle.max_charge_kw
        )
        assert -1e-4 <= level_kwh.min() <= level_kwh.max() <= vehicle.battery_kwh + 1e-4
        assert level_kwh[-1] >= (vehicle.final_kwh or vehicle.starts_with_kwh) - 1e-4
    if member.charging_limit_kw:
        assert np.max(np.sum(list(own.vehicles_kw.values()), 0)) <= member.charging_limit_kw[0] + 1e-4
    assert sorted([*own.assignment, *(left.request for left in own.unserved)]) == [
        r.id for r in member.requests
    ]


def check_money(community, result):
    schedules, statements, prices = result.schedules, result.statements, community.prices
    assert sum(own.cost for own in schedules) == pytest.approx(result.total_cost, abs=1e-6)
    assert sum(s.cost_cents for s in statements) == pytest.approx(100 * result.total_cost, abs=0.501)
    assert sum(s.community_bought_cents + s.community_sold_cents for s in statements) == 0
    # What the energy lines leave open is the peak charge less the reserve's revenue, but for four roundings.
    shared = result.peak_kw * prices.peak_per_kw - result.reserve_kw * prices.reserve_per_kw
    assert sum(s.share_cents for s in statements) == pytest.approx(100 * shared, abs=2.51)
    for own, statement in zip(schedules, statements, strict=True):
        assert own.cost <= own.standalone_cost + 1e-6
        assert statement.cost_cents <= statement.standalone_cents
        assert statement.cost_cents == sum(getattr(statement, f"{line}_cents") for line in LINES)
        assert abs(statement.cost_cents - 100 * own.cost) < 1
        if result.gain_percent is not None:
            gain = result.gain_percent / 100 * abs(own.standalone_cost)
            assert own.standalone_cost - own.cost == pytest.approx(gain, abs=1e-4)


@pytest.mark.parametrize("optimal", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_energy_and_money_balance_and_nobody_is_worse_off(seed, optimal):
    community, result = day(seed, optimal)
    for member, own in zip(community.members, result.schedules, strict=True):
        check_devices(member, own, steps_of(community))
    assert np.sum([own.community_kw for own in result.schedules], 0) == pytest.approx(0, abs=1e-4)
    check_money(community, result)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_serves_more_than_the_heuristic_or_costs_no_more(seed):
    heuristic, optimum = (day(seed, optimal)[1] for optimal in (False, True))
    served = [[set(own.assignment) for own in result.schedules] for result in (heuristic, optimum)]
    assert all(few == many or len(few) < len(many) for few, many in zip(*served, strict=True))
    if served[0] == served[1]:
        assert optimum.total_cost <= heuristic.total_cost + 1e-6
    assert optimum.lower_bound == pytest.approx(optimum.total_cost, **NEAR)


@pytest.mark.parametrize("optimal", [False, True])
@pytest.mark.parametrize("seed", [pytest.param(seed, marks=pytest.mark.slow) for seed in range(20)])
def test_costs_are_those_of_the_papers_model_written_out(seed, optimal):
    community, result = day(seed, optimal)
    allowed = {
        member.name: {
            r: [v.id for v in member.vehicles] if optimal else [v] for r, v in own.assignment.items()
        }
        for member, own in zip(community.members, result.schedules, strict=True)
    }
    assert result.total_cost == pytest.approx(least_cost(community, community.members, allowed), **NEAR)
    for member, own in zip(community.members, result.schedules, strict=True):
        assert own.standalone_cost == pytest.approx(least_cost(community, [member], allowed), **NEAR)
        for left in own.unserved if optimal and member.vehicles else ():
            one_more = allowed[member.name] | {left.request: [v.id for v in member.vehicles]}
            assert least_cost(community, [member], {member.name: one_more}) is None


@pytest.mark.parametrize("seed", SEEDS)
def test_with_no_time_to_search_the_plan_is_still_sound_and_fair(seed):
    community = random_community(seed)
    result = cleared(community, optimal=True, effort=Effort(seconds=0))
    for member, own in zip(community.members, result.schedules, strict=True):
        check_devices(member, own, steps_of(community))
    check_money(community, result)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_method_for_large_communities_finds_the_same_cost(seed, monkeypatch):
    community, result = day(seed, False)
    monkeypatch.setattr(programme, "INTERIOR_FROM_COLUMNS", 0)
    assert cleared(community).total_cost == pytest.approx(result.total_cost, **NEAR)


@pytest.mark.parametrize("export_per_kwh", [-0.3, -0.05, 0.04])
def test_a_store_never_goes_both_ways_at_negative_prices(export_per_kwh):
    store = {"battery_kwh": 10, "max_charge_kw": 5, "efficiency": 0.8}
    prices = {"import_per_kwh": -0.2, "export_per_kwh": export_per_kwh}
    community = Community(step_minutes=240, prices=prices, members=[{"name": "store", "storage": [store]}])
    steps = steps_of(community)
    plan = clear(tariff_of(community.prices, steps), [participant_of(community.members[0], steps)]).plan
    assert plan.schedules[0].charge_kw.max() > 1
    assert np.minimum(plan.schedules[0].charge_kw, plan.schedules[0].discharge_kw).max() < 1e-6
    buying = plan.schedules[0].net_kw > 1e-6
    assert plan.prices_per_kwh[buying] == pytest.approx(-0.2)


@pytest.mark.parametrize(("load_kw", "price"), [(1, 0.03 + 0.01), (4, 0.08 + 0.01), (9, 0.2 - 0.01)])
def test_the_price_is_that_of_the_last_kilowatt_hour(load_kw, price):
    plant = {"name": "plant", "generators": [{"kw": 2}, {"max_kw": 5, "cost_per_kwh": 0.08}]}
    prices = {"import_per_kwh": 0.2, "export_per_kwh": 0.03, "community_fee_per_kwh": 0.01}
    members = [plant, {"name": "home", "loads": [{"kw": load_kw}]}]
    result = cleared(Community(step_minutes=500, prices=prices, members=members))
    assert result.prices_per_kwh == pytest.approx([price] * 3)


def test_members_that_all_cost_nothing_alone_share_equally():
    costs, gain = sharing.share_gain(-3.0, np.zeros(3))
    assert (costs.tolist(), gain) == ([-1, -1, -1], None)


@pytest.mark.parametrize("seed", SEEDS)
def test_deviations_pay_for_the_metered_bill_and_spare_those_on_plan(seed):
    community, result = day(seed, False)
    tariff, rng = tariff_of(community.prices, steps_of(community)), np.random.default_rng(seed)
    planned_kw = np.array([own.net_kw for own in result.schedules])
    strays = rng.random(len(planned_kw)) < 0.6
    metered_kw = planned_kw + strays[:, None] * rng.normal(rng.normal(0, 2), 3, planned_kw.shape)

    def bill(net_kw):
        total = max(0, net_kw.sum(0).max()) * tariff.peak_per_kw
        for t, kw in enumerate(net_kw.T):
            buying, selling, bought, sold = (
                tariff.import_per_kwh[t],
                tariff.export_per_kwh[t],
                kw[kw > 0].sum(),
                -kw[kw < 0].sum(),
            )
            saved = min(bought, sold) * max(0, buying - selling - 2 * tariff.fee_per_kwh)
            total += tariff.hours[t] * (bought * buying - sold * selling - saved)
        return total

    statements = metered_statements(result.statements, tariff, planned_kw, metered_kw)
    extra = bill(metered_kw) - bill(planned_kw)
    assert sum(s.deviation_cents for s in statements) == pytest.approx(100 * extra, abs=0.501)
    for planned, metered, strayed in zip(result.statements, statements, strays, strict=True):
        assert (planned != metered) == strayed


def test_a_higher_peak_falls_on_whoever_drew_more_at_that_time():
    community = Community(step_minutes=720, prices={"import_per_kwh": 0.1, "peak_per_kw": 2})
    tariff = tariff_of(community.prices, steps_of(community))
    planned_kw = np.array([[1.0, 5.0], [1.0, 5.0], [1.0, 5.0]])
    metered_kw = planned_kw + np.array([[0, 3], [3, 0], [0, -1]])
    assert sharing.deviation_costs(tariff, planned_kw, metered_kw) == pytest.approx([3.6 + 2 * 2, 3.6, -1.2])


def test_a_search_in_its_own_process_gives_the_same_day_and_is_stopped_at_the_limit(monkeypatch):
    vehicles = [{"id": name, "battery_kwh": 40, "max_charge_kw": 5} for name in "ab"]
    requests = [{"id": "r", "leaves": "08:00", "returns": "12:00", "energy_kwh": 20}]
    members = [{"name": "cars", "vehicles": vehicles, "requests": requests}]
    community = Community(step_minutes=240, prices={"import_per_kwh": 0.2}, members=members)
    here = cleared(community, optimal=True)
    monkeypatch.setattr(programme, "APART_FROM_COLUMNS", 0)
    assert cleared(community, optimal=True) == here and here.lower_bound == pytest.approx(4)

    monkeypatch.setattr(search, "_COMMAND", [sys.executable, "-c", "import signal; signal.pause()"])
    stopped = cleared(community, optimal=True, effort=Effort(seconds=0.2))
    assert (stopped.timed_out, stopped.lower_bound, stopped.total_cost) == (True, None, pytest.approx(4))


def test_a_stopped_search_keeps_the_best_solution_and_the_bound_that_it_had(monkeypatch):
    rng, knapsack, reports = np.random.default_rng(0), programme.Programme(), []
    knapsack.constant, weights = 1000, rng.uniform(1, 9, (4, 20))
    taken = knapsack.columns(np.ones(20), -weights.sum(0) - rng.uniform(0, 3, 20))
    knapsack.put(knapsack.rows(upper=weights.sum(1) / 2)[:, None], taken, weights)
    monkeypatch.setattr(programme, "search_here", partial(search.search_here, report=reports.append))
    best, bound = knapsack.search(taken, np.zeros(20), Effort())
    written = b"".join(map(pickle.dumps, [*reports, search.Outcome(best, bound, timed_out=False)]))
    assert not search.latest_outcome(written).timed_out
    stopped = search.latest_outcome(written[:-9])
    assert stopped.timed_out and knapsack.cost_of(stopped.values) == pytest.approx(knapsack.cost_of(best))
    assert knapsack.solve().cost - 1e-6 <= stopped.lower_bound <= bound + 1e-6


# The child holds a named pipe open, and is as silent as HiGHS is in a long phase.
SILENT_SEARCH = """
import sys, time
from fleetvpp.optimizers.community import search

def stay_silent(*_):
    with open(sys.argv[1], "w") as pipe:
        time.sleep(20)
        pipe.write("it outlived its parent")

if sys.argv[2:]:
    search.search_here = stay_silent
    search.serve()
else:
    search._COMMAND = [sys.executable, __file__, sys.argv[1], "child"]
    search.search_apart(search.Search(None, None, None, {}, 60))
"""


def test_a_search_ends_when_its_parent_is_killed(tmp_path):
    (tmp_path / "parent.py").write_text(SILENT_SEARCH)
    os.mkfifo(pipe := tmp_path / "pipe")
    with subprocess.Popen([sys.executable, tmp_path / "parent.py", pipe]) as parent, pipe.open() as child:
        parent.kill()
        assert child.read() == ""


def test_a_search_runs_the_code_that_a_script_has_put_on_its_path(tmp_path, monkeypatch):
    (tmp_path / "vendored.py").write_text("from fleetvpp.optimizers.community.search import serve")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(search, "_COMMAND", [*search._COMMAND[:-1], "from vendored import serve; serve()"])
    monkeypatch.setattr(programme, "APART_FROM_COLUMNS", 0)
    one = programme.Programme()
    values, bound = one.search(one.columns(np.ones(1), -2), np.zeros(1), Effort())
    assert (values.tolist(), bound) == ([1], -2)
