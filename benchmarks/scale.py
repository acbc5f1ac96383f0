"""How the plant scales, as processes on the embedded broker. Linux only, since it reads /proc.

    python benchmarks/scale.py steps [--vehicles 10000 100000] [--companies 20] [--hours 24]
    python benchmarks/scale.py memory [--vehicles 1000] [--companies 1] [--days 30]

It listens to the clock's calls on the broker, so a step is timed as the plant takes it, recording included.
After the steps it kills four agents in turn, and times their return.
"""

import argparse
import json
import os
import queue
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from fleetvpp.agents.runtime.mqtt import BrokerAddress
from fleetvpp.deploy.local.broker import embedded_broker

START = datetime(2026, 6, 2, tzinfo=UTC)
QUARTER = timedelta(minutes=15)


def scenario_text(vehicles: int, companies: int, days: int, history_days: int) -> str:
    each = vehicles // companies
    text = f'version = 1\nname = "scale"\nstart = {START.date()}\ndays = {days}\n'
    text += (
        f"[dvpp.grid.feeders.city]\nlimit_kw = {7 * vehicles}\n[simulator]\nhistory_days = {history_days}\n"
    )
    for number in range(companies):
        text += f'[sbvpp.fleet-{number}]\nfeeder = "city"\nlimit_kw = {7 * each}\n'
        text += f"[simulator.fleets.fleet-{number}]\ncarsharing_vehicles = {each}\n"
    return text


def usage(pid: int) -> tuple[float, float, float]:
    """CPU seconds, and resident megabytes now and at most."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    now_mb, most_mb = (int(status[key].split()[0]) / 1024 for key in ("VmRSS", "VmHWM"))
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), now_mb, most_mb


class Plant:
    def __init__(self, process: subprocess.Popen[bytes], run: Path) -> None:
        self.process, self._run = process, run
        self.heard: queue.Queue[tuple[float, str, bytes]] = queue.Queue()

    def pids(self) -> dict[str, int]:
        while not (self._run / "endpoints.json").exists():
            self._check()
            time.sleep(0.1)
        return {a["name"]: a["pid"] for a in json.loads((self._run / "endpoints.json").read_text())["agents"]}

    def messages(self) -> Iterator[tuple[float, str, dict]]:
        while True:
            try:
                at, topic, body = self.heard.get(timeout=1)
                yield at, topic, json.loads(body)
            except queue.Empty:
                self._check()

    def moments(self, every: timedelta, until: datetime) -> Iterator[tuple[datetime, float]]:
        """Each simulated moment, and when the clock first called a round in it."""
        awaited = START
        for at, topic, message in self.messages():
            if topic.endswith("RoundCall") and datetime.fromisoformat(message["payload"]["time"]) >= awaited:
                yield awaited, at
                if (awaited := awaited + every) > until:
                    return

    def _check(self) -> None:
        if self.process.poll() is not None:
            sys.exit(f"the plant stopped:\n{self._run.with_name('log').read_text()}")


@contextmanager
def running(vehicles: int, companies: int, days: int, history_days: int) -> Iterator[Plant]:
    with tempfile.TemporaryDirectory() as name, embedded_broker() as url:
        folder = Path(name)
        (folder / "scenario.toml").write_text(scenario_text(vehicles, companies, days, history_days))
        command = ["up", folder / "scenario.toml", "--out", folder / "run", "--broker", url, "--headless"]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "fleetvpp.cli", *command], stdout=log, stderr=log
            )
        plant, client, broker = (
            Plant(process, folder / "run"),
            Client(CallbackAPIVersion.VERSION2),
            BrokerAddress.parse(url),
        )
        client.on_message = lambda _c, _u, m: plant.heard.put((time.monotonic(), m.topic, m.payload))
        client.connect(broker.host, broker.port)
        client.subscribe([(f"fleetvpp/v1/+/+/+/{noun}", 0) for noun in ("RoundCall", "RoundReport")])
        client.loop_start()
        try:
            yield plant
        finally:
            client.disconnect()
            process.kill()  # Its agents leave with it, and writing the results is not what is measured.
            process.wait()
            time.sleep(3)


def kind_of(name: str) -> str:
    return "SBVPPs" if name.startswith("fleet-") else name


def time_steps(plant: Plant, hours: float) -> tuple[float, float, float]:
    """Returns a step's seconds and CPU seconds, and the sum of the processes' peak megabytes."""
    began, pids, marks = time.monotonic(), plant.pids() | {"supervisor": plant.process.pid}, []
    with suppress(KeyboardInterrupt):
        for moment, at in plant.moments(QUARTER, START + QUARTER + timedelta(hours=hours)):
            # The first step plugs in the whole fleet and loads the solver, so it counts as the start.
            if moment > START:
                marks.append((at, {name: usage(pid) for name, pid in pids.items()}))
                print(f"{moment:%H:%M} after {at - began:.1f} s", end="\r", file=sys.stderr)
    wall_s = [after[0] - before[0] for before, after in pairwise(marks)]
    if not wall_s:
        sys.exit("it was stopped before a whole step")
    first, last = marks[0][1], marks[-1][1]
    cpu_s, most_mb = Counter[str](), Counter[str]()
    for name in pids:
        for kind in (kind_of(name), "all"):
            cpu_s[kind] += (last[name][0] - first[name][0]) / len(wall_s)
            most_mb[kind] += last[name][2]
    print(f"  started in {marks[0][0] - began:.0f} s, {sum(used[0] for used in first.values()):.0f} s of CPU")
    print(f"  {len(wall_s)} steps: mean {statistics.mean(wall_s):.2f} s, longest {max(wall_s):.2f} s")
    for kind, mb in most_mb.most_common():
        print(f"  {kind:12}{cpu_s[kind]:7.3f} s of CPU a step {mb:7.0f} MB at most", flush=True)
    return statistics.mean(wall_s), cpu_s["all"], most_mb["all"]


def time_restarts(plant: Plant) -> None:
    for name in ("fleet-0", "aggregator", "recorder", "simulator"):
        # It is killed with a call in hand, so the plant waits for nothing but its return.
        call, answer = f"/{name}/RoundCall", f"/{name}/clock/RoundReport"
        next(topic for _, topic, _ in plant.messages() if topic.endswith(call) and plant.heard.empty())
        os.kill(pid := plant.pids()[name], signal.SIGKILL)
        killed_at = time.monotonic()
        while plant.pids()[name] == pid:
            time.sleep(0.05)
        since = max(killed_at + 0.3, time.monotonic() - 1)  # An earlier answer is the dead process's.
        back_at = next(at for at, topic, _ in plant.messages() if topic.endswith(answer) and at > since)
        cpu_s = usage(plant.pids()[name])[0]
        print(
            f"  {name} answered {back_at - killed_at:.1f} s after kill -9, {cpu_s:.1f} s of CPU", flush=True
        )


def steps(options: argparse.Namespace) -> None:
    totals = []
    for vehicles in options.vehicles or (10_000, 100_000):
        print(f"{vehicles:,} vehicles", flush=True)
        with running(
            vehicles, options.companies or 20, 2 + int(options.hours // 24), options.history_days
        ) as plant:
            totals.append(time_steps(plant, options.hours))
            time_restarts(plant)
    for small, large in pairwise(totals):
        wall, cpu, mb = (after / before for before, after in zip(small, large, strict=True))
        print(f"The larger fleet takes {wall:.1f} times the time, {cpu:.1f} the CPU and {mb:.1f} the memory")


def memory(options: argparse.Namespace) -> None:
    (vehicles,) = options.vehicles or (1000,)
    with running(vehicles, options.companies or 1, options.days + 1, 14) as plant:
        pids = plant.pids() | {"supervisor": plant.process.pid}
        print("day", *(f"{name:>11}" for name in pids), " (resident MB)")
        for moment, _ in plant.moments(timedelta(days=1), START + timedelta(days=options.days)):
            print(
                f"{(moment - START).days:3}", *(f"{usage(pid)[1]:11.1f}" for pid in pids.values()), flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("steps", "memory"))
    parser.add_argument("--vehicles", type=int, nargs="+")
    parser.add_argument("--companies", type=int)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--history-days", type=int, default=2)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    arguments = parser.parse_args()
    {"steps": steps, "memory": memory}[arguments.what](arguments)
