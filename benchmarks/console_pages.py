"""What the console's pages cost as a plant grows, when every charger is in use under a restriction.

python benchmarks/console_pages.py [CHARGERS ...]
"""

import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.console.pages.chargers import chargers_page, why_page
from fleetvpp.console.pages.overview import overview
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.moment import Moment
from fleetvpp.inputs.demo_files import write_demo
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.envelope import decode
from fleetvpp.protocol.messages.devices import EndDeviceControls, EndDeviceEvents
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.setup import Setup

PAGES = {
    "overview": overview,
    "chargers": lambda moment: chargers_page(moment, "", None, 0),
    "search": lambda moment: chargers_page(moment, "77", "waiting", 0),
    "why": lambda moment: why_page(moment, "c-1", None),
}


def busy_plant(setup: Setup, chargers: int) -> Plant:
    """Every other car charges, and one in a hundred cannot be ready."""
    plant, now, hour = Plant(setup), setup.scenario.starts_at, timedelta(hours=1)
    events, controls = [], []
    for number in range(chargers):
        ids = {"charger_id": f"c-{number}", "session_id": f"s-{number}"}
        stay = {"arrival": now, "departure": now + hour * (10 if number % 100 else 1)}
        need = ids | stay | {"energy_kwh": 20, "max_power_kw": 7}
        events.append(ids | {"kind": "plugged", "time": now, "need": need})
        controls += [ids | {"profile": [{"start": now, "end": now + hour, "power_kw": 7}]}] * (number % 2)
    limits = {"carsharing": [{"start": now, "end": now + 4 * hour, "limit_kw": 4 * chargers}]}
    for source, destination, payload in (
        ("simulator", "carsharing", EndDeviceEvents(events=events)),
        ("carsharing", "simulator", EndDeviceControls(controls=controls)),
        ("evpp", "distributor", GridLimits(limits=limits)),
    ):
        plant.take(decode(envelop(source, now, Outgoing(destination, payload), source, None)))
    return plant


def main(sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        setup = load_setup(write_demo(Path(folder)))
    print(f"{'chargers':>9}  {'page':10}{'CPU, ms':>9}{'of the first':>14}{'kB':>6}")
    first_ms: dict[str, float] = {}
    for chargers in sizes:
        plant = busy_plant(setup, chargers)
        for name, page in PAGES.items():
            costs_ms = []
            for minute in range(1, 6):  # A new moment each time, so that nothing is remembered.
                began = time.process_time()
                html = page(Moment(plant, setup.scenario.starts_at + timedelta(minutes=minute)))
                costs_ms.append(1000 * (time.process_time() - began))
            ms = sorted(costs_ms)[2]
            ratio = ms / first_ms.setdefault(name, ms)
            print(f"{chargers:9,}  {name:10}{ms:9.0f}{ratio:14.1f}{len(html) / 1000:6.0f}")


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1000, 10_000])
