"""The replay of a run that followed the wall clock, and what it prints."""

from importlib.metadata import version
from pathlib import Path

import typer

from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.agents.recorder.recording import Recording
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.agents.recorder.segments import run_folder_of
from fleetvpp.cli.progress import counting
from fleetvpp.cli.summary_text import printable
from fleetvpp.deploy import run_folder
from fleetvpp.deploy.live_replay import LiveReplay, count_turns, replay_live
from fleetvpp.deploy.scenario_file import load_setup
from fleetvpp.tables.errors import InputError


def replay_live_run(recording: Recording, out: Path | None, days: int | None, changed: Path | None) -> None:
    if out and out.resolve() == run_folder_of(recording.path).resolve():
        raise InputError(f"--out: the results would displace {recording.path}; choose another folder")
    setup = load_setup(changed) if changed else None
    if setup and setup.scenario.clock != "wall":
        raise InputError("--scenario: clock: it must stay wall, as in the recording")
    with counting("recorded turns", count_turns(recording)) as advance:
        result = replay_live(recording, setup, days, advance)
    if result.unchecked and not (result.turns or result.difference):
        raise InputError(
            f"{recording.path}: no turn can be replayed, for want of a snapshot or of its inputs"
        )
    _print_outcome(result, recording)
    if out:
        _write_recorded_results(recording, out)
    if result.difference and not changed:
        raise typer.Exit(1)


def _print_outcome(result: LiveReplay, recording: Recording) -> None:
    if difference := result.difference:
        when = f"{difference.time.astimezone(recording.setup.scenario.zone):%Y-%m-%d %H:%M:%S}"
        print(f"The first {result.same:,} decisions are the same.", end=" ")
        print(f"The next, by {difference.agent} at {when}, differs:\n  {printable(difference.what)}")
        if others := ", ".join(sorted(result.releases - {version("fleetvpp")})):
            print(f"It was recorded by release {printable(others)}; replay is identical only within one.")
    else:
        print(f"All {result.same:,} decisions are the same as in the recording.")
    for agent, turns in result.unchecked.items():
        print(f"Not checked: {turns:,} turns of {agent}, for want of a snapshot, an input or its scenario.")


def _write_recorded_results(recording: Recording, out: Path) -> None:
    ledger = Ledger(recording.setup)
    for entry in recording.entries():
        ledger.take(entry)
    with run_folder.locked(out):
        run_folder.make_room(out)
        write_results(out, ledger)
    print(f"The chargers are not replayed, so the results in {out} are those that were recorded.")
