"""Collects a linear or mixed-integer programme in arrays, and solves it with HiGHS."""

import math
import time
from dataclasses import dataclass, field

import highspy
import numpy as np
from highspy import HighsModelStatus as Status
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

# A search stops when it is this near its bound.
RELATIVE_GAP = 1e-4
ABSOLUTE_GAP = 1e-4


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
        self._highs: highspy.Highs | None = None

    def columns(self, upper: ArrayLike, cost: ArrayLike = 0.0, lower: ArrayLike = 0.0) -> Ints:
        numbers = _append(self._columns, self._column_count, lower, upper, cost)
        self._column_count += numbers.size
        return numbers

    def rows(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        numbers = _append(self._rows, self._row_count, lower, upper)
        self._row_count += numbers.size
        return numbers

    def put(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike = 1.0) -> None:
        """Factors that meet in one place add up."""
        _append(self._entries, 0, rows, columns, factors)

    def bound(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        """Changes a finished programme. The next solve starts from the last one's basis."""
        lowest, highest = (np.full(len(columns), side, float) for side in (lower, upper))
        self._solver().changeColsBounds(len(columns), columns.astype(np.int32), lowest, highest)

    def solve(self) -> Solution | None:
        """The optimum with every column continuous, or None if nothing is feasible."""
        highs = self._solver()
        highs.run()
        status = highs.getModelStatus()
        if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible):  # No programme here is unbounded.
            return None
        if status not in (Status.kOptimal, Status.kModelEmpty):
            raise ArithmeticError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")
        found = highs.getSolution()
        return Solution(highs.getObjectiveValue(), np.array(found.col_value), np.array(found.row_dual))

    def optimum(self) -> Solution:
        """For a programme that is known to be feasible."""
        if (solution := self.solve()) is None:
            raise ArithmeticError("HiGHS found no feasible plan")
        return solution

    def search(
        self, binaries: Ints, start: tuple[Ints, Floats], effort: Effort
    ) -> tuple[Floats | None, float]:
        """The best values found from a start that gives some columns, and a lower bound on the cost."""
        if not (seconds := effort.seconds_left()):
            effort.run_out()
            return None, -math.inf
        highs = self._load()
        options = {"time_limit": seconds, "mip_rel_gap": RELATIVE_GAP, "mip_abs_gap": ABSOLUTE_GAP}
        for name, value in (options | ({"mip_max_nodes": effort.nodes} if effort.nodes else {})).items():
            highs.setOptionValue(name, value)
        highs.changeColsIntegrality(
            len(binaries), binaries.astype(np.int32), np.ones(len(binaries), np.uint8)
        )
        highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1])
        highs.run()
        if highs.getModelStatus() == Status.kTimeLimit:
            effort.run_out()
        found = highs.getSolution()
        return np.array(found.col_value) if found.value_valid else None, highs.getInfo().mip_dual_bound

    def _solver(self) -> highspy.Highs:
        self._highs = self._highs or self._load()
        return self._highs

    def _load(self) -> highspy.Highs:
        lower, upper, cost = np.hstack(self._columns)
        row_lower, row_upper = np.hstack(self._rows)
        rows, columns, factors = np.hstack(self._entries)
        height = max(1, self._row_count)
        places, place = np.unique(
            columns.astype(np.int64) * height + rows.astype(np.int64), return_inverse=True
        )
        starts = np.searchsorted(places, np.arange(self._column_count) * height)
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.addRows(self._row_count, row_lower, row_upper, 0, [], [], [])
        matrix = starts.astype(np.int32), (places % height).astype(np.int32), np.bincount(place, factors)
        highs.addCols(self._column_count, cost, lower, upper, len(places), *matrix)
        highs.changeObjectiveOffset(self.constant)
        return highs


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
