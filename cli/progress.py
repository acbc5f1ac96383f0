"""Shows a run's progress, and the events worth telling, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from fleetvpp.agents.recorder.recording import Entry
from fleetvpp.cli.summary_text import printable
from fleetvpp.console.plant.news import news_of
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.scenario import Scenario

FIRST_RUN = "The very first run also compiles the solvers."
TELL_EVERY_ENTRIES = 50_000


def _progress() -> Progress:
    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


@contextmanager
def counting(what: str, total: int) -> Iterator[Callable[..., None]]:
    with _progress() as progress:
        progress.console.print(f"Working through {total:,} {what}. {FIRST_RUN}")
        task = progress.add_task(what, total=total)
        yield lambda steps=1: progress.advance(task, steps)


@contextmanager
def reading(run: Path) -> Iterator[Callable[[], None]]:
    """A recording's length is not known beforehand, so it counts the entries."""
    entries = count(1)
    with _progress() as progress:
        task = progress.add_task("reading", total=None)

        def advance() -> None:
            if (read := next(entries)) % 1000 == 0:
                progress.update(task, description=f"read {read:,} entries")
            if read % TELL_EVERY_ENTRIES == 0 and not progress.console.is_terminal:
                progress.console.print(printable(f"Read {read:,} entries of {run}."))

        yield advance


@contextmanager
def watching(scenario: Scenario) -> Iterator[Callable[[Entry], None]]:
    start, end = scenario.starts_at, scenario.ends_at
    with _progress() as progress:
        console = progress.console
        console.print(f"Starting {len(scenario.roles)} agents. {FIRST_RUN}")
        task = progress.add_task("starting", total=(end - start).total_seconds() if end else None)

        def watch(entry: Entry) -> None:
            if isinstance(entry, Message):
                for news in news_of(entry, scenario):
                    console.print(
                        f"{entry.header.timestamp.astimezone(scenario.zone):%d %b %H:%M}  {printable(news)}"
                    )
            else:
                clock = f"{entry.time.astimezone(scenario.zone):%d %b %H:%M}"
                progress.update(
                    task, description=clock, completed=max(0.0, (entry.time - start).total_seconds())
                )

        yield watch
