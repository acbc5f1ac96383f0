"""Progress on standard error: a bar on a terminal, and elsewhere a line after a few seconds of silence."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from fleetvpp.cli import logs
from fleetvpp.cli.text import printable

FIRST_RUN = "The very first run also compiles the solvers."
BAR_EVERY_S = 0.1
LOOK_EVERY_S = 0.5
MOST_SILENCE_S = 3.0


@dataclass
class Task:
    """The work only sets these fields. A thread shows them, so that a long step is not silent either."""

    what: str
    total: float | None = None
    done: float = 0
    is_quiet: bool = False  # No lines, as for a live plant, whose log they would fill.

    def advance(self, steps: float = 1) -> None:
        self.done += steps

    def reach(self, done: float) -> None:
        self.done = done

    def describe(self, what: str) -> None:
        self.what = what

    @property
    def share(self) -> float | None:
        """None until there is one to show, and never all, since results may still have to be written."""
        return min(self.done / self.total, 0.99) if self.done and self.total else None

    @property
    def label(self) -> str:
        count = f": {self.done:,.0f} so far" if self.done and not self.total else ""
        return printable(self.what) + count


@contextmanager
def working(what: str, total: float | None = None) -> Iterator[Task]:
    """Work that ends soon leaves nothing in a log."""
    task = Task(what, total)
    with (_bar if _has_screen() else _lines)(task):
        yield task


@contextmanager
def counting(what: str, total: int) -> Iterator[Task]:
    """For work that needs the solvers."""
    logs.say(f"Working through {total:,} {what}. {FIRST_RUN}")
    with working(f"Working through the {what}", total) as task:
        yield task


def _has_screen() -> bool:
    if logs.as_json() or not (sys.stderr and sys.stderr.isatty()):
        return False
    from rich.console import Console

    return Console(stderr=True).is_interactive


@contextmanager
def _bar(task: Task) -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False)
    row = bar.add_task(task.label, total=None)

    def draw() -> None:
        share = task.share
        bar.update(row, description=task.label, total=1 if share else None, completed=share, refresh=True)

    with bar, _repeating(draw, BAR_EVERY_S):
        yield


@contextmanager
def _lines(task: Task) -> Iterator[None]:
    def write() -> None:
        if not task.is_quiet and logs.silent_s() >= MOST_SILENCE_S:
            share = f", {task.share:.0%} done" if task.share else ""
            logs.say(f"{task.label}{share}, after {logs.running_s():.0f} s")

    with _repeating(write, LOOK_EVERY_S):
        yield


@contextmanager
def _repeating(show: Callable[[], None], every_s: float) -> Iterator[None]:
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(every_s):
            show()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
