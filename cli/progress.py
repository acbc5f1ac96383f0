"""Shows a run's progress, and the events worth telling, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from fleetvpp.agents.recorder.recording import Entry
from fleetvpp.cli.summary_text import printable
from fleetvpp.console.plant.news import news_of
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.scenario import Scenario

FIRST_RUN = "The very first run also compiles the solvers."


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
