"""The CPU time of a whole run in one process, against acnportal's least-laxity simulation of its sessions.

    python benchmarks/site_month.py SCENARIO

The scenario needs a company with a log of sessions. acnportal gets the same days, plugs and limit, at
five-minute steps. Both times include the imports, and ours the recording and the result files. Needs the
`benchmarks` extra.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from datetime import timedelta
from pathlib import Path

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.messages.runtime import TurnRecord
from fleetvpp.protocol.setup import Setup

STEP_MINUTES = 5
VOLTS = 230


def amps(power_kw: float) -> float:
    return 1000 * power_kw / VOLTS


def time_fleetvpp(scenario: Path) -> tuple[float, Counter[str]]:
    """Returns the command's CPU seconds, and the seconds that each agent's turns took on the wall clock."""
    with tempfile.TemporaryDirectory() as run:
        command = ["up", scenario, "--in-process", "--headless", "--out", run]
        done = subprocess.run(
            [sys.executable, "-m", "fleetvpp.cli", *command], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        turns_s = Counter[str]()
        for entry in Recording(Path(run) / RECORDING_FILE).entries():
            if isinstance(entry, TurnRecord):
                turns_s[entry.agent] += entry.seconds
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime, turns_s


def time_acnportal(setup: Setup) -> tuple[float, float]:
    """Returns its CPU seconds, and the share of the wanted energy that it delivered."""
    began_s = time.process_time()
    warnings.simplefilter("ignore")
    from acnportal import acnsim, algorithms

    scenario, step = setup.scenario, timedelta(minutes=STEP_MINUTES)
    start, end = scenario.starts_at, scenario.ends_at
    network, events, limits = acnsim.ChargingNetwork(), acnsim.EventQueue(), []
    for company, log in setup.session_logs.items():
        plugs_kw: dict[str, float] = {}
        for session in log:
            arrival = (session.arrival - start) // step
            departure = (min(session.departure, end) - start) // step
            if not 0 <= arrival < departure:
                continue
            plug = f"{company}/{session.charger_id}"
            plugs_kw[plug] = max(plugs_kw.get(plug, 0), session.max_power_kw)
            battery = acnsim.Battery(session.energy_kwh, 0, session.max_power_kw)
            name = f"{company}/{session.session_id}"
            vehicle = acnsim.EV(arrival, departure, session.energy_kwh, plug, name, battery)
            events.add_event(acnsim.PluginEvent(arrival, vehicle))
        for plug, power_kw in plugs_kw.items():
            network.register_evse(acnsim.EVSE(plug, max_rate=amps(power_kw)), VOLTS, 0)
        limits.append((list(plugs_kw), scenario.sbvpp[company].limit_kw))
    for plugs, limit_kw in limits:
        network.add_constraint(acnsim.Current(plugs), amps(limit_kw))
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    simulator = acnsim.Simulator(network, scheduler, events, start, period=STEP_MINUTES, verbose=False)
    simulator.run()
    return time.process_time() - began_s, acnsim.proportion_of_energy_delivered(simulator)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenario", type=Path)
    scenario = parser.parse_args().scenario
    setup = load_setup(scenario)
    if not setup.session_logs or setup.scenario.clock == "wall":
        parser.error("the scenario must run on simulated time, and have a log of sessions")
    theirs_s, delivered = time_acnportal(setup)
    print(
        f"acnportal: {theirs_s:.1f} s of CPU; it delivered {100 * delivered:.1f} % of the energy", flush=True
    )
    ours_s, turns_s = time_fleetvpp(scenario)
    print(f"fleetvpp: {ours_s:.1f} s of CPU, {ours_s / theirs_s:.2f} times as much")
    print(
        "  its agents' turns, in wall time:", ", ".join(f"{a} {s:.1f} s" for a, s in turns_s.most_common(4))
    )


if __name__ == "__main__":
    main()
