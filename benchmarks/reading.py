"""Reads a million sessions in each format, and compares the time with only parsing the file.

python benchmarks/reading.py [SESSIONS]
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
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

ZONE = "Europe/Berlin"
PLAIN = ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw", "charger_id")
GERMAN = ("Vorgang-Nr.", "Beginn", "Ende", "Energie (Wh)", "Max. Leistung (kW)", "Ladepunkt", "Kosten (€)")
Row = tuple[str, datetime, datetime, float, float, str]


def sessions(count: int) -> Iterator[Row]:
    """A year at 5,000 chargers, unsorted, with every time to the second."""
    rng, first, zone = random.Random(1), datetime(2025, 1, 1, tzinfo=UTC), ZoneInfo(ZONE)
    for _ in range(count):
        arrival = first + timedelta(seconds=rng.randrange(365 * 86_400))
        departure = arrival + timedelta(seconds=rng.randrange(7200, 40_000))
        yield (
            f"{rng.getrandbits(64):016x}",
            arrival.astimezone(zone),
            departure.astimezone(zone),
            rng.randrange(500, 60_000) / 1000,
            rng.choice((3.7, 7.4, 11.0, 22.0)),
            f"CP-{rng.randrange(5000):04}",
        )


def write_files(folder: Path, count: int) -> list[Path]:
    paths = [folder / name for name in ("plain.csv", "german.csv", "plain.jsonl", "plain.json")]
    with (
        paths[0].open("w", encoding="utf-8") as plain,
        paths[1].open("w", encoding="utf-8-sig") as german,
        paths[2].open("w", encoding="utf-8") as lines,
        paths[3].open("w", encoding="utf-8") as document,
    ):
        print(*PLAIN, sep=",", file=plain)
        print(*GERMAN, sep=";", file=german)
        for number, (name, arrival, departure, kwh, kw, charger) in enumerate(sessions(count)):
            row = (name, arrival.isoformat(), departure.isoformat(), kwh, kw, charger)
            plain.write(",".join(map(str, row)) + "\n")
            lines.write((record := json.dumps(dict(zip(PLAIN, row, strict=True)))) + "\n")
            document.write(("," if number else "[") + record + "\n")
            times = f"{arrival:%d.%m.%Y %H:%M:%S};{departure:%d.%m.%Y %H:%M:%S}"
            amounts = f"{kwh * 1000:.0f};{kw};{charger};{kwh * 0.4:.2f}".replace(".", ",")
            german.write(f"{name};{times};{amounts}\n")
        document.write("]")
    return paths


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
            for path in write_files(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 1_000_000):
                subprocess.run([sys.executable, __file__, "--measure", path], check=True)
