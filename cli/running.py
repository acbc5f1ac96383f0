"""Runs a setup with progress, and prints its summary."""

import logging
import tempfile
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.progress import watching
from fleetvpp.cli.summary_text import summary_lines
from fleetvpp.console.service import Console
from fleetvpp.deploy.demo_files import write_demo
from fleetvpp.deploy.launch import launch
from fleetvpp.deploy.run_folder import new_folder
from fleetvpp.deploy.scenario_file import load_setup
from fleetvpp.deploy.supervisor import AgentFailedError
from fleetvpp.protocol.setup import Setup

INTERRUPTED_EXIT = 130


@dataclass(frozen=True)
class Options:
    out: Path | None
    broker: str | None
    in_process: bool
    console: Console | None = None


def run_demo(options: Options, live: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        setup = load_setup(write_demo(Path(folder), live))
    run_setup(setup, options)


def run_setup(setup: Setup, options: Options) -> tuple[Path, dict[str, Any]]:
    run = options.out or new_folder(setup.scenario.name)
    try:
        with nullcontext(lambda _: None) if logs.as_json() else watching(setup.scenario) as watch:
            outcome = launch(setup, run, options.broker, options.in_process, watch, options.console)
    except AgentFailedError as error:
        logs.say(f"fleetvpp: {error}")
        raise typer.Exit(1) from None
    if outcome.summary:
        print_summary(outcome.summary, run)
    if outcome.interrupted or outcome.summary is None:
        logs.say(f"Stopped. The same command with --out {run} carries on from here.", logging.INFO)
        # Being stopped is how a run without an end is meant to end.
        raise typer.Exit(INTERRUPTED_EXIT if setup.scenario.days else 0)
    return run, outcome.summary


def print_summary(summary: dict[str, Any], run: Path) -> None:
    print(*summary_lines(summary), f"\nResults are in {run}", sep="\n")
