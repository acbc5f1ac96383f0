"""Runs a setup for `demo`, `up` and `replay`: with the console and progress, and then its summary."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import typer

from fleetvpp.agents.recorder.recording import Entry
from fleetvpp.cli import logs
from fleetvpp.cli.console_link import console_beside
from fleetvpp.cli.progress import FIRST_RUN, working
from fleetvpp.cli.summary_text import Summary, print_summary
from fleetvpp.cli.text import printable
from fleetvpp.console.plant.news import news_of
from fleetvpp.console.service import Console
from fleetvpp.deploy.launch import launch
from fleetvpp.deploy.local.run_folder import new_folder
from fleetvpp.deploy.local.supervisor import AgentFailedError
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.setup import Setup

INTERRUPTED_EXIT = 130


@dataclass(frozen=True)
class Runner:
    out: Path | None
    broker: str | None
    in_process: bool
    console: Console

    def run(self, setup: Setup) -> tuple[Path, Summary]:
        """Returns the run's folder and its summary. A run that fails or is stopped ends the command."""
        run = self.out or new_folder(setup.scenario.name)
        try:
            with _watching(setup.scenario) as watch:
                outcome = launch(setup, run, self.broker, self.in_process, watch, self.console)
        except AgentFailedError as error:
            logs.say(f"fleetvpp: {error}", logging.ERROR)
            raise typer.Exit(1) from None
        if outcome.summary:
            print_summary(outcome.summary, run)
        if outcome.interrupted or outcome.summary is None:
            logs.say(f"Stopped. The same command with --out {run} carries on from here.")
            # Being stopped is how a run without an end is meant to end.
            raise typer.Exit(INTERRUPTED_EXIT if setup.scenario.days else 0)
        return run, outcome.summary


@contextmanager
def open_runner(out: Path | None, broker: str | None, headless: bool, in_process: bool) -> Iterator[Runner]:
    with console_beside(headless) as console:
        yield Runner(out, broker, in_process, console)


@contextmanager
def _watching(scenario: Scenario) -> Iterator[Callable[[Entry], None]]:
    """Shows the plant's time, and to a person the events worth telling."""
    start, end, zone = scenario.starts_at, scenario.ends_at, scenario.zone
    tells_news = not logs.as_json()
    logs.say(f"Starting {len(scenario.roles)} agents. {FIRST_RUN}")
    with working("Starting", (end - start).total_seconds() if end else None) as task:

        def watch(entry: Entry) -> None:
            if not isinstance(entry, Message):
                task.describe(f"{entry.time.astimezone(zone):%d %b %H:%M}")
                task.reach(max(0.0, (entry.time - start).total_seconds()) if end else 0)
                task.is_quiet = scenario.clock == "wall"
            elif tells_news:
                for news in news_of(entry, scenario):
                    logs.say(f"{entry.header.timestamp.astimezone(zone):%d %b %H:%M}  {printable(news)}")

        yield watch
