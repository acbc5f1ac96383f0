"""Collects a linear or mixed-integer programme in arrays, and solves it with HiGHS."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.search import Block, Search, search_apart, search_here
from fleetvpp.optimizers.highs import new_solver, set_options

# A search stops when it is this near its bound.
RELATIVE_GAP = 1e-4
ABSOLUTE_GAP = 1e-4
# Presolve finds little in a small programme. A large one is solved sooner from the interior.
# Devex pricing is no option: it is a little quicker on small days, but stalls on one large fleet.
SIMPLEX = {"solver": "simplex", "presolve": "off"}
INTERIOR = {"solver": "ipm", "presolve": "on"}
INTERIOR_FROM_COLUMNS = 5000
# A smaller search overruns its time by little, and is not worth the start of a process.
APART_FROM_COLUMNS = 20_000
# No programme here is unbounded.
_INFEASIBLE = (Status.kInfeasible, Status.kUnboundedOrInfeasible)
_SOLVED = (Status.kOptimal, Status.kModelEmpty)


@dataclass
class Effort:
    """Bounds the searches of one clearing. Linear programmes are always solved to the end."""

    seconds: float = 60.0  # For all the searches together.
    nodes: int | None = None  # For each; unlike the seconds, it gives the same answer on any machine.
    timed_out: bool = False
    _whole: "Effort | None" = None
    _began: float = field(default_factory=time.monotonic)

    def part(self, share: float) -> "Effort":
        return Effort(min(self.seconds * share, self.seconds_left()), self.nodes, _whole=self)

    def run_out(self) -> None:
        self.timed_out = True
        if self._whole:
            self._whole.run_out()

    def seconds_left(self) -> float:
        return max(0.0, self._began + self.seconds - time.monotonic())


@dataclass(frozen=True)
class Solution:
    cost: float
    values: Floats
    duals: Floats


def is_near(cost: float, bound: float) -> bool:
    return cost - bound <= max(ABSOLUTE_GAP, RELATIVE_GAP * abs(cost))


class Programme:
    """Columns and rows are known by their numbers, which come in arrays of the shape asked for."""

    def __init__(self) -> None:
        self.constant = 0.0
        self._columns = [np.empty((3, 0))]
        self._rows = [np.empty((2, 0))]
        self._entries = [np.empty((3, 0))]
        self._column_count = self._row_count = 0
        self._highs = new_solver()
        self._loaded_entries = 0
        self._is_warm = False  # Whether the last solve's basis is likely to be near the next.

    def columns(self, upper: ArrayLike, cost: ArrayLike = 0.0, lower: ArrayLike = 0.0) -> Ints:
        numbers = _append(self._columns, self._column_count, lower, upper, cost)
        self._column_count += numbers.size
        return numbers

    def rows(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        numbers = _append(self._rows, self._row_count, lower, upper)
        self._row_count += numbers.size
        return numbers

    def rows_during(self, wanted: Flags, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        """Has a place for every step, but a row only for those wanted."""
        numbers = np.full(len(wanted), -1)
        numbers[wanted] = self.rows(*(np.broadcast_to(side, wanted.shape)[wanted] for side in (lower, upper)))
        return numbers

    def put(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike = 1.0) -> None:
        """Factors that meet in one place add up. After a solve, only new rows take more."""
        _append(self._entries, 0, rows, columns, factors)

    def bound(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        """For later solves, but not for a search."""
        self._is_warm = False
        lowest, highest = (np.full(len(columns), side, float) for side in (lower, upper))
        self._solver().changeColsBounds(len(columns), columns.astype(np.int32), lowest, highest)

    def cost_of(self, values: Floats) -> float:
        return self.constant + float(np.hstack(self._columns)[2] @ values)

    def solve(self) -> Solution | None:
        """The optimum with every column continuous, or None if nothing is feasible."""
        highs = self._solver()
        from_interior = not self._is_warm and self._column_count >= INTERIOR_FROM_COLUMNS
        if from_interior:
            highs.clearSolver()
        status, self._is_warm = _run(highs, INTERIOR if from_interior else SIMPLEX), True
        if status not in (*_SOLVED, *_INFEASIBLE):
            highs.clearSolver()
            status = _run(highs, SIMPLEX | {"presolve": "on"})
        if status in _INFEASIBLE:
            return None
        if status not in _SOLVED:
            raise ArithmeticError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")
        found = highs.getSolution()
        return Solution(highs.getObjectiveValue(), np.array(found.col_value), np.array(found.row_dual))

    def search(self, binaries: Ints, start: Floats, effort: Effort) -> tuple[Floats | None, float]:
        """The best values found from a start that gives the binaries, and a lower bound on the cost."""
        if not effort.seconds_left():
            effort.run_out()
            return None, -math.inf
        options = {"mip_rel_gap": RELATIVE_GAP, "mip_abs_gap": ABSOLUTE_GAP}
        options |= {"mip_max_nodes": effort.nodes} if effort.nodes else {}
        run = search_apart if self._column_count >= APART_FROM_COLUMNS else search_here
        outcome = run(Search(self._block(), binaries, start, options, effort.seconds_left()))
        if outcome.timed_out:
            effort.run_out()
        return outcome.values, outcome.lower_bound

    def _solver(self) -> highspy.Highs:
        """With what has been added since it was last asked for."""
        highs = self._highs
        if self._loaded_entries < len(self._entries):
            self._block(highs.getNumCol(), highs.getNumRow(), self._loaded_entries).add_to(highs)
            self._loaded_entries = len(self._entries)
        return highs

    def _block(self, first_column: int = 0, first_row: int = 0, first_entries: int = 0) -> Block:
        rows, columns, factors = np.hstack(self._entries[first_entries:])
        # Numbering the matrix's places row by row both sorts the entries and finds those that meet.
        width = max(1, self._column_count)
        place_of_entry = rows.astype(np.int64) * width + columns.astype(np.int64)
        places, meeting = np.unique(place_of_entry, return_inverse=True)
        sums = np.asarray(np.bincount(meeting, factors), float)
        places, sums = places[sums != 0], sums[sums != 0]
        return Block(
            constant=self.constant,
            columns=np.hstack(self._columns)[:, first_column:],
            rows=np.hstack(self._rows)[:, first_row:],
            row_starts=np.searchsorted(places, np.arange(first_row, self._row_count) * width),
            entry_columns=places % width,
            entry_factors=sums,
        )


def _run(highs: highspy.Highs, options: Mapping[str, str | float]) -> Status:
    set_options(highs, options)
    highs.run()
    status: Status = highs.getModelStatus()
    return status


def _append(blocks: list[Floats], first: int, *parts: ArrayLike) -> Ints:
    shape = np.broadcast(*parts).shape
    block = np.empty((len(parts), *shape))
    for place, part in enumerate(parts):
        block[place] = part
    blocks.append(block.reshape(len(parts), -1))
    return np.arange(first, first + math.prod(shape)).reshape(shape)
