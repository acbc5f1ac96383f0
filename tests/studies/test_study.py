import random
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest

from fleetvpp.agents.aggregator.position import series
from fleetvpp.agents.recorder.summary import peak_kw
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.protocol.scenario.levels import AggregatorConfig
from fleetvpp.studies.dispatch.cases import FLEET, StudyOptions, carsharing_case, request_case
from fleetvpp.studies.dispatch.study import Grid
from fleetvpp.tables.csv_table import write_table
from fleetvpp.tables.errors import InputError
from support import at, fleetvpp, reference, rows, score_dispatch, summary

COLUMNS = ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw", "site_id")


def random_inputs(seed):
    chance, sessions = random.Random(seed), []
    for number in range(25):
        arrival = chance.uniform(-2, 8)
        times = (
            at(hour).replace(microsecond=0).isoformat()
            for hour in (arrival, arrival + chance.uniform(0.1, 9))
        )
        kwh, kw = round(chance.uniform(0, 20), 2), chance.choice([3.7, 7, 22])
        sessions.append((f"s{number}", *times, kwh, kw, chance.choice("ab")))
    request = [(at(q / 4).isoformat(), chance.uniform(5, 30), chance.uniform(-4, 4)) for q in range(72)]
    return sessions, request


def run(folder, sessions, request, grid=None, soft=False, **config):
    write_table(folder / "s.csv", COLUMNS, sessions)
    write_table(folder / "r.csv", ("time", "baseline_kw", "activation_kw"), request)
    options = StudyOptions(
        AggregatorConfig(**{"max_pauses": None} | config), grid=grid or Grid(), soft_deadlines=soft
    )
    case = request_case(folder / "s.csv", folder / "r.csv", options)
    return case.ledger(case.run())


def by_session(ledger):
    readings = ledger.readings[FLEET]
    return {key: [r for r in readings if r.session_id == key[1]] for key in ledger.controlled}


def pauses(readings):
    return sum(later.start > earlier.end for earlier, later in pairwise(readings))


@pytest.mark.parametrize("solver", ["lookahead", "habc", "abc", "none"])
@pytest.mark.parametrize("control", ["start", "power"])
@pytest.mark.parametrize("seed", [1, 2])
def test_hard_deadlines_give_everyone_what_charging_on_arrival_gives(tmp_path, solver, control, seed):
    ledger = run(tmp_path, *random_inputs(seed), solver=solver, control=control)
    for key, readings in by_session(ledger).items():
        s = ledger.sessions[key]
        assert sum(r.power_kw * r.hours for r in readings) == pytest.approx(s.reachable_kwh, abs=1e-4)
        assert all(
            s.arrival <= r.start and r.end <= s.departure and r.power_kw <= s.max_power_kw for r in readings
        )
        if readings and (control == "start" or s.arrival < at(0)):
            assert [r.power_kw for r in readings] == [s.max_power_kw]
        if readings and s.arrival < at(0):
            assert readings[0].start == s.arrival


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_power_control_keeps_the_minimum_current_and_the_cap_on_pauses(tmp_path, seed):
    free = run(tmp_path, *random_inputs(seed), control="power")
    capped = run(tmp_path, *random_inputs(seed), Grid(min_current_a=6), control="power", max_pauses=1)
    assert max(map(pauses, by_session(free).values())) > 1 >= max(map(pauses, by_session(capped).values()))
    for key, readings in by_session(capped).items():
        assert all(
            r.power_kw >= (4.14 if capped.sessions[key].max_power_kw == 22 else 1.38) - 1e-9 for r in readings
        )
    assert capped.shortfalls_kwh() == {}


@pytest.mark.parametrize("control", ["start", "power"])
def test_site_and_feeder_limits_hold_at_every_moment_and_the_shortfall_is_reported(tmp_path, control):
    sessions, request = random_inputs(4)
    ledger = run(tmp_path, sessions, request, Grid(18, {"a": 9}), control=control)
    readings = [r for r in ledger.readings[FLEET] if r.end > at(0)]
    readings = [r.model_copy(update={"start": max(r.start, at(0))}) for r in readings]
    site_a = {row[0] for row in sessions if row[-1] == "a"}
    assert 17 < peak_kw(readings) <= 18 + 1e-6
    assert peak_kw(r for r in readings if r.session_id in site_a) <= 9 + 1e-6
    possible_kwh = sum(ledger.sessions[key].reachable_kwh for key in ledger.controlled)
    short_kwh = possible_kwh - sum(r.power_kw * r.hours for r in ledger.readings[FLEET])
    assert sum(ledger.shortfalls_kwh().values()) == pytest.approx(short_kwh, abs=0.1) and short_kwh > 1


@pytest.mark.parametrize("solver", ["lookahead", "habc"])
def test_soft_deadlines_trade_energy_for_imbalance(tmp_path, solver):
    sessions, request = random_inputs(1)
    request = [(time, 2, 0) for time, _, _ in request]
    hard, soft = (run(tmp_path, sessions, request, soft=soft, solver=solver) for soft in (False, True))
    assert soft.shortfalls_kwh() and not hard.shortfalls_kwh()
    assert sum(soft.position.metered_kwh.values()) < sum(hard.position.metered_kwh.values())


def before(ledger, moment):
    return sorted(
        (r.session_id, r.start, min(r.end, moment), r.power_kw)
        for r in ledger.readings[FLEET]
        if r.start < moment
    )


@pytest.mark.parametrize(
    ("solver", "control"), [("lookahead", "start"), ("lookahead", "power"), ("habc", "start")]
)
def test_changing_the_future_changes_no_earlier_dispatch(tmp_path, solver, control):
    (sessions, request), (other_sessions, other_request) = random_inputs(5), random_inputs(6)
    past = [row for row in sessions if datetime.fromisoformat(row[1]) < at(4)]
    future = [
        (f"new-{row[0]}", *row[1:]) for row in other_sessions if datetime.fromisoformat(row[1]) >= at(4)
    ]
    # The quarter-hour from 04:00 is announced at 03:45; the baseline is known a day ahead.
    changed = (
        request[:17] + [(*row[:2], other[2]) for row, other in zip(request, other_request, strict=True)][17:]
    )
    first = run(tmp_path, sessions, request, solver=solver, control=control)
    second = run(tmp_path, past + future, changed, solver=solver, control=control)
    assert before(first, at(4)) == before(second, at(4)) != []
    assert before(first, at(6)) != before(second, at(6))


def test_changing_the_future_changes_no_earlier_bid_or_offer():
    first, second = (carsharing_case(100, 3, StudyOptions()) for _ in range(2))
    noon = first.quarters.start + 48
    for session in second.sessions:
        session.energy_kwh *= 2 if session.arrival.timestamp() > noon * 900 else 1
    second.__post_init__()
    first.run(), second.run()

    def same(key, until):
        quarters = range(first.quarters.start, until)
        return (
            series(getattr(first.market.position, key), quarters)
            == series(getattr(second.market.position, key), quarters)
        ).all()

    assert same("baseline_kw", first.quarters.start + 192) and not same("baseline_kw", first.quarters.stop)
    assert same("activation_kw", noon + 2) and not same("activation_kw", first.quarters.stop)


def test_load_moves_to_cheap_hours_and_is_still_delivered():
    prices = [20.0] * 6 + [80.0] * 18

    def cheap_share(case):
        ledger = case.ledger(case.run())
        account = ledger.position.account(case.quarters, case.setup.scenario.market)
        assert account.imbalance_percent < 8 and not ledger.shortfalls_kwh()
        return (
            series(ledger.position.metered_kwh, case.quarters).reshape(-1, 96)[1:, :24].sum()
            / account.energy_kwh
        )

    flat, priced = (cheap_share(carsharing_case(800, 3, StudyOptions(), p)) for p in (None, prices))
    assert priced > 1.15 * flat


def test_the_persistence_baseline_is_the_load_of_two_days_before():
    case = carsharing_case(100, 1, StudyOptions(AggregatorConfig(baseline="persistence", solver="none")))
    case.run()
    facts = np.array([((s.arrival - at(-72)).total_seconds() / 3600, s.reachable_kwh) for s in case.sessions])
    load_kw = 4 * energy_by_step(facts[:, 0], facts[:, 0] + facts[:, 1] / 7, np.full(len(facts), 7.0), 96)
    assert series(case.market.position.baseline_kw, case.quarters) == pytest.approx(load_kw, abs=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda request: request[:3] + request[4:], "line 5: it is not a quarter-hour after"),
        (lambda request: [("2026-06-02T00:07:00Z", 1, 0)], "line 2: .* not the start of a quarter-hour"),
        (lambda request: [(request[0][0], "much", 0)], "line 2: 'much' is not a number"),
        (lambda request: [("2030-01-01T00:00:00Z", 1, 0)], "no session"),
    ],
)
def test_a_bad_request_names_the_line(tmp_path, change, cause):
    sessions, request = random_inputs(1)
    with pytest.raises(InputError, match=f"r.csv.*{cause}"):
        run(tmp_path, sessions, change(request))


def test_what_simulate_writes_is_what_dispatch_reads(tmp_path):
    first, second = tmp_path / "simulated", tmp_path / "dispatched"
    fleetvpp("simulate", "--vehicles", 300, "--days", 1, "--seed", 3, "--out", first)
    fleetvpp("dispatch", first / "sessions.csv", first / "schedule.csv", "--out", second)
    assert len(rows(first / "schedule.csv")) == 96
    assert rows(first / "schedule.csv") == rows(second / "schedule.csv")
    assert summary(second)["imbalance_percent"] == pytest.approx(summary(first)["imbalance_percent"], abs=0.3)
    score = score_dispatch(*(first / f"{name}.csv" for name in ("sessions", "schedule", "charging")))
    assert (score["fault_count"], score["withheld_kwh"], score["paused_sessions"]) == (0, 0, 0)
    assert score["imbalance_percent"] == pytest.approx(summary(first)["imbalance_percent"], abs=0.002)


@pytest.mark.slow
def test_on_the_reference_month_power_control_reaches_the_lower_bound():
    """Nothing gets ahead of charging on arrival, so the request's largest lead over it is always missed."""
    folder = reference("cases/carsharing-1600")
    case = request_case(
        folder / "sessions.csv",
        folder / "request.csv",
        StudyOptions(AggregatorConfig(control="power", max_pauses=None)),
    )
    origin_s, steps, position = case.quarters.start * 900, len(case.quarters), case.market.position
    request_kwh = (
        series(position.baseline_kw, case.quarters) + series(position.activation_kw, case.quarters)
    ) / 4
    arrival_h, kwh = np.array(
        [((s.arrival.timestamp() - origin_s) / 3600, s.reachable_kwh) for s in case.sessions]
    ).T
    bound_kwh = np.cumsum(
        request_kwh - energy_by_step(arrival_h, arrival_h + kwh / 7, np.full(len(kwh), 7.0), steps)
    ).max()
    _, start_s, end_s, power_kw = case.run()
    load_kwh = energy_by_step((start_s - origin_s) / 3600, (end_s - origin_s) / 3600, power_kw, steps)
    assert np.abs(load_kwh - request_kwh).sum() == pytest.approx(bound_kwh, rel=1e-3)


def test_under_a_limit_the_market_costs_no_driver_anything(tmp_path):
    sessions = [("a", at(0), at(8), 44, 11, ""), ("b", at(4), at(8), 44, 11, "")]
    request = [(at(quarter / 4), 0, 0) for quarter in range(32)]
    assert run(tmp_path, sessions, request, Grid(16)).shortfalls_kwh() == {}
