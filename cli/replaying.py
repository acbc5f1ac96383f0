"""The two kinds of replay, and what they print."""

import json
import re
from datetime import date, datetime
from importlib.metadata import version
from pathlib import Path

import typer

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.cli.live_replaying import replay_live_run
from fleetvpp.cli.options import checked_zone, refuse_own_folder
from fleetvpp.cli.running import Options, run_setup
from fleetvpp.cli.summary_text import change_lines, printable
from fleetvpp.deploy.log_replay import Sources, setup_for_log
from fleetvpp.deploy.run_folder import keep_scenario
from fleetvpp.deploy.run_replay import compare, setup_for_recording
from fleetvpp.deploy.scenario_file import load_setup
from fleetvpp.protocol.files import ActivationFile, PriceFile
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import Hints


def is_run(source: Path) -> bool:
    """JSON Lines may also be a log of sessions, whose records have none of a recording's keys."""
    if source.is_dir() or source.name == RECORDING_FILE:
        return True
    if source.suffix != ".jsonl" or not source.is_file():
        return False
    with source.open("rb") as file:
        return bool(re.match(rb'\s*\{\s*"(format"\s*:\s*"fleetvpp|turn"|header")', file.read(200)))


def sources_from(
    hints: Hints,
    prices: Path | None,
    price_zone: str | None,
    prices_from: datetime | None,
    activations: Path | None,
    activations_from: datetime | None,
    share: float | None,
) -> Sources | None:
    """None if no such option is given."""
    if not prices and (price_zone or prices_from):
        raise InputError("--price-zone and --prices-from need --prices")
    if not activations and (activations_from or share is not None):
        raise InputError("--activations-from and --activation-share need --activations")
    if share is not None and not 0 < share <= 10:
        raise InputError(f"--activation-share: {share} is not above 0 and at most 10")
    price_file = activation_file = None
    if prices:
        first_day = prices_from.date() if prices_from else None
        price_file = PriceFile(file=str(prices), price_zone=price_zone, first_day=first_day)
    if activations:
        first_day = activations_from.date() if activations_from else None
        activation_file = ActivationFile(file=str(activations), first_day=first_day)
        activation_file.largest_share = share or activation_file.largest_share
    sources = Sources(hints, price_file, activation_file)
    return None if sources == Sources() else sources


def replay_log(
    log: Path,
    options: Options,
    start: date | None,
    days: int | None,
    timezone: str | None,
    departures: str,
    sources: Sources | None = None,
) -> None:
    sources = sources or Sources()
    for source in (log, *(Path(series.file) for series in (sources.prices, sources.activations) if series)):
        refuse_own_folder(source, options.out)
    setup, scenario_text = setup_for_log(log, start, days, checked_zone(timezone), departures, sources)
    run, _ = run_setup(setup, options)
    keep_scenario(run, scenario_text)


def replay_run(
    source: Path, options: Options, start: date | None, days: int | None, changed: Path | None
) -> None:
    recording = Recording(source / RECORDING_FILE if source.is_dir() else source)
    recorded = recording.setup.scenario
    if start not in (None, recorded.start):
        raise InputError(f"--from applies to a log; this recording starts on {recorded.start}")
    refuse_own_folder(recording.path, options.out)
    if recorded.clock == "wall":
        replay_live_run(recording, options.out, days, changed)
        return
    setup = setup_for_recording(recording, load_setup(changed) if changed else None)
    if days and days < (setup.scenario.days or days):
        setup.scenario = setup.scenario.model_copy(update={"days": days})
    run, summary = run_setup(setup, options)

    same, difference = compare(recording, Recording(run / RECORDING_FILE))
    if difference is None:
        print(f"\nAll {same:,} decisions are the same as in the recording.")
        return
    when = f"{difference.time.astimezone(recorded.zone):%Y-%m-%d %H:%M:%S}"
    print(f"\nThe first {same:,} decisions are the same. The next, by {difference.agent} at {when}, differs:")
    print(f"  {printable(difference.what)}")
    if (earlier := recording.path.with_name("summary.json")).exists():
        before = json.loads(earlier.read_bytes())
        if before["end"] == summary["end"]:
            print(*change_lines(before, summary), sep="\n")
    if not changed:
        if recording.header.release != version("fleetvpp"):
            print(
                f"It was recorded by release {recording.header.release}; replay is identical only within one."
            )
        raise typer.Exit(1)
