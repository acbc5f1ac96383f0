"""Dispatch speed in CPU time, as ratios within one run. Needs the `benchmarks` extra, for acnportal."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import timedelta

import numpy as np

from fleetvpp.optimizers.dispatch import exact
from fleetvpp.optimizers.dispatch.decision import Policy, Situation, decide, pose, solve_slots
from fleetvpp.optimizers.dispatch.window import SLOT_H, cost_and_gap
from fleetvpp.protocol.quarters import QUARTER, quarter_start
from fleetvpp.protocol.scenario.levels import AggregatorConfig
from fleetvpp.studies.dispatch.cases import StudyOptions, carsharing_case


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def situations(vehicles: int, solver: str) -> list[Situation]:
    """Those of a second day, when the backlog has built up."""
    case, seen = carsharing_case(vehicles, 2, StudyOptions(AggregatorConfig(solver=solver))), []
    case.study.on_decision = seen.append
    case.run()
    return seen[96:]


def habc_against_exact() -> None:
    rows = []
    for situation in situations(3200, "habc")[::4]:
        window = pose(situation, Policy("habc"), ~situation.plugged["is_charging"])
        habc, habc_s = timed(solve_slots, window, "habc", 1)
        (best, bound), exact_s = timed(exact.solve, window)
        (habc_cost, habc_gap), (best_cost, best_gap) = cost_and_gap(window, habc), cost_and_gap(window, best)
        extra_kwh = abs(habc_gap[-1, 0]) - abs(best_gap[-1, 0])
        rows.append(
            (habc_s, exact_s, extra_kwh, habc_cost - best_cost, best_cost - bound, *situation.request_kwh)
        )
    habc_s, exact_s, extra_kwh, extra_cost, open_gap, *request_kwh = np.mean(rows, axis=0)
    print(f"3,200 vehicles, {len(rows)} windows: h-ABC {1000 * habc_s:.1f} ms, exact {1000 * exact_s:.0f} ms")
    print(f"  h-ABC is {exact_s / habc_s:.0f} times faster; exact ends {open_gap:.3f} kWh above its bound")
    print(f"  extra imbalance: {100 * extra_kwh / request_kwh[0]:.3f} % of the first quarter-hour,")
    print(f"  and {100 * extra_cost / (request_kwh @ window.weight):.3f} % over the weighted window")


def against_acnportal(days: int = 2) -> None:
    warnings.simplefilter("ignore")
    from acnportal import acnsim, algorithms

    carsharing_case(50, 1, StudyOptions()).run()  # Loads the compiled code.
    case = carsharing_case(1600, days, StudyOptions())
    _, ours_s = timed(case.run)

    start, volts = quarter_start(case.quarters.start), 230
    sessions = [session for session in case.sessions if session.arrival >= start]
    network, chargers = acnsim.ChargingNetwork(), sorted({session.charger_id for session in sessions})
    for charger in chargers:
        network.register_evse(acnsim.EVSE(charger, max_rate=7000 / volts), volts, 0)
    # It follows no request, so it gets a limit at the highest that we bought.
    network.add_constraint(
        acnsim.Current(chargers), 1000 * max(case.market.position.baseline_kw.values()) / volts
    )
    events, end = acnsim.EventQueue(), start + timedelta(days)
    for s in sessions:
        arrival, departure = (s.arrival - start) // QUARTER, (min(s.departure, end) - start) // QUARTER
        battery = acnsim.Battery(s.energy_kwh, 0, s.max_power_kw)
        vehicle = acnsim.EV(arrival, departure, s.energy_kwh, s.charger_id, s.session_id, battery)
        events.add_event(acnsim.PluginEvent(arrival, vehicle))
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    _, theirs_s = timed(acnsim.Simulator(network, scheduler, events, start, period=15, verbose=False).run)
    print(f"A 1,600-vehicle day: ours {ours_s / days:.2f} s, acnportal {theirs_s / days:.1f} s")
    print(f"  {theirs_s / ours_s:.0f} times faster")


def one_large_decision(situation: Situation, copies: int, policy: Policy) -> tuple[float, float]:
    """The fleet many times over, each copy with other needs."""
    decide(situation, policy, 1)
    plugged, expected = np.tile(situation.plugged, copies), np.tile(situation.expected, copies)
    rng = np.random.default_rng(1)
    for sessions in (plugged, expected):
        sessions["left_kwh"] *= rng.uniform(0.8, 1.2, len(sessions))
        sessions["deadline_h"] += rng.uniform(0, SLOT_H, len(sessions))
    large = situation._replace(plugged=plugged, expected=expected, request_kwh=situation.request_kwh * copies)
    seconds = min(timed(decide, large, policy, 1)[1] for _ in range(3))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scaling() -> None:
    busiest = max(situations(1000, "lookahead"), key=lambda situation: len(situation.plugged))
    for policy in (Policy(), replace(Policy(), control="power"), Policy("habc")):
        figures = []
        for copies in (10, 100):
            with ProcessPoolExecutor(1) as fresh:
                figures.append(fresh.submit(one_large_decision, busiest, copies, policy).result())
        (small_s, _), (large_s, megabytes) = figures
        print(f"{policy.solver}, {policy.control}: 100,000 vehicles are decided in {1000 * large_s:.0f} ms")
        print(f"  and {megabytes:.0f} MB, {large_s / small_s:.1f} times as long as for 10,000")


if __name__ == "__main__":
    scaling()
    habc_against_exact()
    against_acnportal()
