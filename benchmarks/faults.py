"""Seeded fault schedules on the small scenario, in one process. Exits with 1 if any breaks a promise.

    python benchmarks/faults.py waiting [--schedules 200] [--first 1]
    python benchmarks/faults.py running [--schedules 40] [--first 1]

`waiting`: simulated time waits for the missing part, and meters and settlement must not change.
`running`: the wall clock runs on through three outages. The tests run the first few of each.
"""

import argparse
import gc
import logging
import signal
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import faulty_plant as plant
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.studies.replay.live import replay_live
from support import SMALL

# No power cut is played here, and syncing to a disk would take most of the time.
FOLDER = "/dev/shm" if Path("/dev/shm").is_dir() else None


def waiting(seeds: range, tally: Counter[str]) -> None:
    setup, expected = load_setup(SMALL), None
    for seed in (None, *seeds):
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            faults = plant.without_waiting(plant.run_while_time_waits(setup, Path(folder), seed))
            result = plant.meters_and_settlements(Path(folder))
        expected = expected or result
        tally.update(kind for kind, _ in faults)
        tally.update(failed=int(result != expected), schedules=int(seed is not None))
        print(f"seed {seed}: {'same' if result == expected else f'DIFFERS after {faults}'}", file=sys.stderr)


def running(seeds: range, tally: Counter[str]) -> None:
    for seed in seeds:
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            setup, run = plant.live_setup(Path(folder) / "scenario"), Path(folder) / "run"
            outages, counted_kwh = plant.without_waiting(plant.run_while_time_runs_on(setup, run, seed))
            broken, over_kw = plant.broken_promises(run, counted_kwh), plant.over_restriction_kw(run)
            replay = replay_live(Recording(run / "events.jsonl"))
            tally["expired messages dropped"] += plant.expired(run)
        if replay.difference or replay.unchecked:
            broken.append(f"the replay gave {replay}")
        if over_kw > 1e-3:
            if plant.hides_the_restriction(outages, setup):
                tally["restriction unheard and exceeded"] += 1
            else:
                broken.append(f"the restriction was exceeded by {over_kw} kW")
        tally.update(kind for kind, *_ in outages)
        tally.update(failed=int(bool(broken)), schedules=1)
        print(f"seed {seed}: {f'{broken} after {outages}' if broken else 'sound'}", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("time", choices=("waiting", "running"))
    parser.add_argument("--schedules", type=int)
    parser.add_argument("--first", type=int, default=1)
    options = parser.parse_args()
    logging.disable()
    gc.set_threshold(100_000)
    play, count = (waiting, 200) if options.time == "waiting" else (running, 40)
    seeds, tally = range(options.first, options.first + (options.schedules or count)), Counter[str]()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        play(seeds, tally)
    print(", ".join(f"{what}: {times}" for what, times in sorted(tally.items())))
    sys.exit(bool(tally["failed"]))
