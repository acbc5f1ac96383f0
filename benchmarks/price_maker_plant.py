"""The shipped carsharing fleet's cost on the same curves, under each way of buying.

python benchmarks/price_maker_plant.py [DAYS] [WAY ...]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from fleetvpp.inputs.scenario_file import load_setup

EXAMPLE = Path(__file__).parent.parent / "examples" / "markets"
WAYS = ("baseline", "self-schedule", "price-bids", "selling")


def summary_of(way: str, days: int, folder: Path) -> dict:
    setup = load_setup(EXAMPLE)
    scenario = setup.scenario
    del scenario.sbvpp["utility"], setup.depots["utility"]
    scenario.days, scenario.simulator.regulation = days, None
    scenario.aggregator.bidding.self_schedule = way == "self-schedule"
    if way != "selling":
        scenario.sbvpp["carsharing"].discharge = None
    if way == "baseline":
        scenario.aggregator.bidding = None
    (folder / "plant.json").write_text(setup.model_dump_json())
    command = ["up", folder / "plant.json", "--out", folder / "run", "--in-process", "--headless"]
    subprocess.run([sys.executable, "-P", "-m", "fleetvpp.cli", *command], check=True, capture_output=True)
    return json.loads((folder / "run" / "summary.json").read_text())


def main(days: int, ways: list[str]) -> None:
    print("way                cost  imbalance  sold kWh  left short")
    for way in ways:
        with tempfile.TemporaryDirectory() as folder:
            summary = summary_of(way, days, Path(folder))
        discharged = summary.get("discharged", {"energy_kwh": 0, "wear_cost": 0})
        cost = summary["account"]["total_cost"] + summary["deferred"]["cost"] + discharged["wear_cost"]
        print(
            f"{way:14}{cost:9.2f}{summary['imbalance_percent']:9.1f} %"
            f"{discharged['energy_kwh']:10.0f}{summary['sessions']['left_short']:12}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5, sys.argv[2:] or list(WAYS))
