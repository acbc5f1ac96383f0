"""A search among binaries: in this process, or in one of its own that can be stopped on time.

HiGHS looks at its clock only between phases, and on a large programme one phase takes tens of seconds.
"""

import io
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import highspy
import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.highs import make_integer, new_solver, set_options

_COMMAND = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
_LONGEST_WAIT_S = 1e6  # The system cannot wait much longer in one call.
_PARENT_CHECK_S = 0.2


class Block(NamedTuple):
    """Columns and rows as HiGHS takes them: a whole programme, or what it has gained."""

    constant: float
    columns: Floats  # Their lower bounds, upper bounds and costs.
    rows: Floats  # Their lower and upper bounds.
    row_starts: Ints  # In the entries.
    entry_columns: Ints
    entry_factors: Floats

    def add_to(self, highs: highspy.Highs) -> None:
        lower, upper, cost = self.columns
        highs.addCols(len(cost), cost, lower, upper, 0, [], [], [])
        highs.changeObjectiveOffset(self.constant)
        matrix = self.row_starts.astype(np.int32), self.entry_columns.astype(np.int32), self.entry_factors
        highs.addRows(len(self.row_starts), *self.rows, len(self.entry_factors), *matrix)


class Search(NamedTuple):
    block: Block
    binaries: Ints
    start: Floats  # Of the binaries.
    options: dict[str, float]
    seconds: float


class Outcome(NamedTuple):
    """By default, that of a search which was stopped before it found anything."""

    values: Floats | None = None
    lower_bound: float = -math.inf
    timed_out: bool = True


def search_here(search: Search, report: Callable[[Outcome], None] | None = None) -> Outcome:
    """`report` hears of each higher bound, and of each better solution."""
    highs = new_solver()
    search.block.add_to(highs)
    make_integer(highs, search.binaries)
    highs.setSolution(len(search.binaries), search.binaries.astype(np.int32), search.start)
    set_options(highs, search.options | {"time_limit": search.seconds})
    if report:
        _report_progress(highs, report)
    highs.run()
    found = highs.getSolution()
    return Outcome(
        np.array(found.col_value) if found.value_valid else None,
        highs.getInfo().mip_dual_bound,
        highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit,
    )


def _report_progress(highs: highspy.Highs, report: Callable[[Outcome], None]) -> None:
    bound = -math.inf

    def tell_bound(event: highspy.HighsCallbackEvent) -> None:
        nonlocal bound
        if event.data_out.mip_dual_bound > bound:
            bound = event.data_out.mip_dual_bound
            report(Outcome(None, bound))

    def tell_solution(event: highspy.HighsCallbackEvent) -> None:
        report(Outcome(np.array(event.data_out.mip_solution), bound))

    highs.cbMipInterrupt += tell_bound
    highs.cbMipImprovingSolution += tell_solution


def search_apart(search: Search) -> Outcome:
    """The same answer as `search_here` if it ends in time, and otherwise the best that it had by then."""
    try:
        done = subprocess.run(
            _COMMAND,
            input=pickle.dumps(search),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},  # A script may add to it.
            capture_output=True,
            timeout=min(search.seconds, _LONGEST_WAIT_S),
        )
    except subprocess.TimeoutExpired as stopped:
        return latest_outcome(stopped.stdout or b"")
    # A signal, such as for lack of memory, gives a negative code and counts as an early stop.
    if done.returncode > 0:
        raise RuntimeError(f"the search's process failed: {done.stderr.decode(errors='replace')}")
    return latest_outcome(done.stdout)


def latest_outcome(reports: bytes) -> Outcome:
    """From what `serve` wrote, which may break off anywhere."""
    outcome, stream = Outcome(), io.BytesIO(reports)
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            news: Outcome = pickle.load(stream)
            outcome = news._replace(values=outcome.values) if news.values is None else news
    return outcome


def serve() -> None:
    """The other end of `search_apart`."""

    def report(outcome: Outcome) -> None:
        sys.stdout.buffer.write(pickle.dumps(outcome))
        sys.stdout.buffer.flush()

    def leave_with(parent: int) -> None:
        """A parent that is killed cannot stop the search."""
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_S)
        os._exit(1)

    threading.Thread(target=leave_with, args=[os.getppid()], daemon=True).start()
    report(search_here(pickle.load(sys.stdin.buffer), report))
