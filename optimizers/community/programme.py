"""Collects a linear or mixed-integer programme in arrays, and solves it with HiGHS."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

# A search stops when it is this near its bound.
RELATIVE_GAP = 1e-4
ABSOLUTE_GAP = 1e-4
# Presolve finds little in a small programme. A large one is solved sooner from the interior.
# Devex pricing is no option: it is a little quicker on small days, but stalls on one large fleet.
SIMPLEX = {"solver": "simplex", "presolve": "off"}
INTERIOR = {"solver": "ipm", "presolve": "on"}
INTERIOR_FROM_COLUMNS = 5000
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
        self._highs = _new_solver()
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
        if not (seconds := effort.seconds_left()):
            effort.run_out()
            return None, -math.inf
        highs = _new_solver()
        self._load(highs, self._entries)
        options = {"time_limit": seconds, "mip_rel_gap": RELATIVE_GAP, "mip_abs_gap": ABSOLUTE_GAP}
        highs.changeColsIntegrality(
            len(binaries), binaries.astype(np.int32), np.ones(len(binaries), np.uint8)
        )
        highs.setSolution(len(binaries), binaries.astype(np.int32), start)
        if (
            _run(highs, options | ({"mip_max_nodes": effort.nodes} if effort.nodes else {}))
            == Status.kTimeLimit
        ):
            effort.run_out()
        found = highs.getSolution()
        return np.array(found.col_value) if found.value_valid else None, highs.getInfo().mip_dual_bound

    def _solver(self) -> highspy.Highs:
        if self._loaded_entries < len(self._entries):
            self._load(self._highs, self._entries[self._loaded_entries :])
            self._loaded_entries = len(self._entries)
        return self._highs

    def _load(self, highs: highspy.Highs, entries: list[Floats]) -> None:
        """Adds the columns and rows that the solver does not have yet."""
        lower, upper, cost = np.hstack(self._columns)[:, highs.getNumCol() :]
        highs.addCols(len(cost), cost, lower, upper, 0, [], [], [])
        highs.changeObjectiveOffset(self.constant)
        (rows, columns, factors), width = np.hstack(entries), max(1, self._column_count)
        places, place = np.unique(
            rows.astype(np.int64) * width + columns.astype(np.int64), return_inverse=True
        )
        factors = np.bincount(place, factors)
        places, factors = places[factors != 0], factors[factors != 0]
        starts = np.searchsorted(places, np.arange(highs.getNumRow(), self._row_count) * width)
        matrix = starts.astype(np.int32), (places % width).astype(np.int32), factors
        highs.addRows(len(starts), *np.hstack(self._rows)[:, highs.getNumRow() :], len(places), *matrix)


def _new_solver() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    return highs


def _run(highs: highspy.Highs, options: Mapping[str, str | float]) -> Status:
    for name, value in options.items():
        highs.setOptionValue(name, value)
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


class Power:
    """A linear expression for each step, in kW."""

    def __init__(self, steps: int) -> None:
        self.constant: Floats = np.zeros(steps)
        self._terms: list[tuple[Ints, Ints, float]] = []

    @staticmethod
    def total(parts: Iterable["Power"], steps: int) -> "Power":
        total = Power(steps)
        for part in parts:
            total.include(part)
        return total

    def add(self, steps: Ints, columns: Ints, factor: float = 1.0) -> None:
        self._terms.append((steps, columns, factor))

    def include(self, other: "Power", factor: float = 1.0) -> None:
        self.constant += factor * other.constant
        self._terms += [(steps, columns, factor * own) for steps, columns, own in other._terms]

    def during(self, wanted: Flags) -> "Power":
        part = Power(len(wanted))
        if wanted.any():
            part.constant += self.constant * wanted
            part._terms = [
                (steps[wanted[steps]], columns[wanted[steps]], f) for steps, columns, f in self._terms
            ]
        return part

    def put(self, programme: Programme, rows: Ints, factor: float = 1.0) -> None:
        """Enters all but the constant in each step's row."""
        for steps, columns, own in self._terms:
            programme.put(rows[steps], columns, factor * own)

    def value(self, values: Floats) -> Floats:
        total = self.constant.copy()
        for steps, columns, factor in self._terms:
            np.add.at(total, steps, factor * values[columns])
        return total
