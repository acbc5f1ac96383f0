"""Reads a million sessions in each format, and compares the time with only parsing the file.

python benchmarks/reading.py [plain.csv] [german.csv] [plain.jsonl] [plain.json]
"""

import csv
import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

SESSIONS = 1_000_000
ZONE = "Europe/Berlin"
DAY_S = 86_400
NOONS = [datetime(2025, 1, 1, 12, tzinfo=ZoneInfo(ZONE)) + timedelta(days=n) for n in range(366)]
CLOCKS = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(DAY_S)]
RECORD = (
    '{{"session_id": "{}", "arrival": "{}", "departure": "{}", "energy_kwh": {}, "max_power_kw": {},'
    ' "charger_id": "{}"}}\n'
)
# By file: its header, a row, and what stands between rows and after the last.
FORMATS = {
    "plain.csv": (
        "session_id,arrival,departure,energy_kwh,max_power_kw,charger_id\n",
        "{},{},{},{},{},{}\n",
        "",
        "",
    ),
    "german.csv": (
        "Vorgang;Beginn;Ende;Energie;Max. Leistung (kW);Ladepunkt;Kosten (€)\n",
        "{};{};{};{};{};{};1,50\n",
        "",
        "",
    ),
    "plain.jsonl": ("", RECORD, "", ""),
    "plain.json": ("[", RECORD, ",", "]"),
}


def sessions(count: int, is_german: bool) -> Iterator[list[str]]:
    """A year at 5,000 chargers, unsorted, with every time to the second."""
    draw = random.Random(1).random
    days = [
        f"{noon:%d.%m.%Y} %s" if is_german else noon.isoformat().replace("12:00:00", "%s") for noon in NOONS
    ]
    for _ in range(count):
        arrival_s = int(draw() * 365 * DAY_S)
        times = (
            days[s // DAY_S] % CLOCKS[s % DAY_S] for s in (arrival_s, arrival_s + 7200 + int(draw() * 33_000))
        )
        amounts = [f"{0.5 + draw() * 60:.3f}", ("3.7", "7.4", "11", "22")[int(draw() * 4)]]
        if is_german:
            amounts = [amount.replace(".", ",") for amount in amounts]
        yield [f"{int(draw() * 2**53):016x}", *times, *amounts, f"CP-{int(draw() * 5000):04}"]


def write_file(path: Path, count: int) -> None:
    header, row, between, end = FORMATS[path.name]
    with path.open("w", encoding="utf-8") as file:
        file.write(header)
        for number, cells in enumerate(sessions(count, "german" in path.name)):
            file.write((between if number else "") + row.format(*cells))
        file.write(end)


def parsing_seconds(path: Path) -> float:
    """What the standard library needs to split the file into texts."""
    started = time.process_time()
    with path.open(encoding="utf-8") as file:
        if path.suffix == ".csv":
            sum(1 for _ in csv.reader(file, delimiter=";" if "german" in path.name else ","))
        else:
            sum(1 for line in file if len(line) > 2 and json.loads(line[line.index("{") :]))
    return time.process_time() - started


def measure(path: Path) -> None:
    """Runs in a process of its own, so that the peak memory is this file's."""
    started = time.process_time()
    from fleetvpp.tables.session_log import read_session_columns

    columns = read_session_columns(path, ZONE)
    seconds = time.process_time() - started
    count = len(columns.log().sessions)
    all_seconds, peak_mb = (
        time.process_time() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000,
    )
    figures = (f"{figure:.1f}" for figure in (seconds, seconds / parsing_seconds(path), all_seconds))
    print(path.name, path.stat().st_size // 10**6, f"{count:,}", *figures, round(peak_mb), sep=" | ")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]))
    else:
        print(
            "file | MB | sessions | CPU s | times the bare parsing | CPU s with objects | peak MB", flush=True
        )
        with tempfile.TemporaryDirectory() as folder:
            for path in (Path(folder) / name for name in sys.argv[1:] or FORMATS):
                write_file(path, SESSIONS)
                subprocess.run([sys.executable, __file__, "--measure", path], check=True)
