"""The three kinds of replay, and what they print."""

from datetime import date
from importlib.metadata import version
from pathlib import Path

import typer

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.cli.bill_text import sweep_lines
from fleetvpp.cli.progress import counting, working
from fleetvpp.cli.running import Runner
from fleetvpp.cli.summary_text import Summary, change_lines
from fleetvpp.cli.text import printable
from fleetvpp.deploy.local import run_folder
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.setup import Setup
from fleetvpp.studies.replay.comparison import Comparison, Difference
from fleetvpp.studies.replay.limit_sweep import sweep_limit
from fleetvpp.studies.replay.live import count_turns, replay_live, write_recorded_results
from fleetvpp.studies.replay.session_log import COMPANY, Sources, setup_for_log
from fleetvpp.studies.replay.simulated import compare, first_days, setup_for_recording
from fleetvpp.tables.errors import InputError


def replay_log(
    log: Path,
    runner: Runner,
    start: date | None,
    days: int | None,
    timezone: str | None,
    departures: str,
    sources: Sources,
    sweeps_limit: bool = False,
) -> None:
    for source in (log, *sources.files):
        run_folder.refuse_own_folder(source, runner.out)
    with working(f"Reading {log}"):
        setup, scenario_text = setup_for_log(log, start, days, timezone, departures, sources)
    run, _ = runner.run(setup)
    run_folder.keep_scenario(run, scenario_text)
    if sweeps_limit:
        with working("Trying other limits"):
            bill = sweep_limit(run, COMPANY)
        print(*sweep_lines(bill), sep="\n")


def replay_run(
    source: Path, runner: Runner, start: date | None, days: int | None, scenario: Path | None
) -> None:
    """With a changed `scenario` a difference is the answer, and without one it is a failure."""
    with working(f"Reading {source}"):
        recording = Recording(source / RECORDING_FILE if source.is_dir() else source)
        recorded = recording.setup.scenario
        if start not in (None, recorded.start):
            raise InputError(f"--from applies to a log; this recording starts on {recorded.start}")
        run_folder.refuse_own_folder(recording.path, runner.out)
        changed = load_setup(scenario) if scenario else None
    if recorded.clock == "wall":
        difference = _replay_live(recording, runner.out, days, changed)
    else:
        difference = _replay_simulated(recording, runner, days, changed)
    if difference and not changed:
        raise typer.Exit(1)


def _replay_simulated(
    recording: Recording, runner: Runner, days: int | None, changed: Setup | None
) -> Difference | None:
    with working(f"Reading {recording.path}"):
        setup = setup_for_recording(recording, changed)
    run, summary = runner.run(first_days(setup, days) if days else setup)
    with working("Comparing the decisions"):
        comparison = compare(recording, Recording(run / RECORDING_FILE))
    print()
    _print_verdict(recording, comparison)
    if comparison.difference:
        _print_changes(run_folder.read_summary(recording.path.parent), summary)
    return comparison.difference


def _replay_live(
    recording: Recording, out: Path | None, days: int | None, changed: Setup | None
) -> Difference | None:
    if changed and changed.scenario.clock != "wall":
        raise InputError("--scenario: clock: it must stay wall, as in the recording")
    with working(f"Reading {recording.path}"):
        turns = count_turns(recording)
    with counting("recorded turns", turns) as task:
        result = replay_live(recording, changed, days, task.advance)
    if result.unchecked and not (result.turns or result.difference):
        raise InputError(
            f"{recording.path}: no turn can be replayed, for want of a snapshot or of its inputs"
        )
    for comparison in result.comparisons.values() or [Comparison(recording.header.release)]:
        if len(result.comparisons) > 1:
            print(f"The turns that release {printable(comparison.release)} took:")
        _print_verdict(recording, comparison)
    for agent, turns in result.unchecked.items():
        print(f"Not checked: {turns:,} turns of {agent}, for want of a snapshot, an input or its scenario.")
    if out:
        with working("Writing the results"):
            write_recorded_results(recording, out)
        print(f"The chargers are not replayed, so the results in {out} are those that were recorded.")
    return result.difference


def _print_verdict(recording: Recording, comparison: Comparison) -> None:
    same, difference = comparison.same, comparison.difference
    if difference is None:
        print(f"All {same:,} decisions are the same as in the recording.")
        if added := ", ".join(sorted(comparison.additions.names)):
            print(f"Not compared, since release {printable(comparison.release)} wrote less: {added}.")
        return
    when = f"{difference.time.astimezone(recording.setup.scenario.zone):%Y-%m-%d %H:%M:%S}"
    print(f"The first {same:,} decisions are the same. The next, by {difference.agent} at {when}, differs:")
    print(f"  {printable(difference.what)}")
    if comparison.is_of_another_release:
        began = "It was recorded" if recording.setup.scenario.clock == "wall" else "This run was begun"
        print(f"{began} by release {printable(comparison.release)}, and this is {version('fleetvpp')}.")
        print("Another release may decide differently, so the difference is no sign of a fault.")


def _print_changes(before: Summary, after: Summary) -> None:
    if before.get("end") == after["end"]:
        print(*change_lines(before, after), sep="\n")
