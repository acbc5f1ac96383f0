"""Linear programmes for HiGHS, written in whole arrays."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.highs import make_integer, new_solver

# Columns and their coefficients. Leading axes are the rows'; any further axis is summed.
Term = tuple[Ints, ArrayLike]


class Programme:
    """Columns and rows are known by their numbers, which come in arrays of the shape asked for."""

    def __init__(self, **options: float | str) -> None:
        self.highs = new_solver(**options)

    def columns(
        self, shape: tuple[int, ...], low: ArrayLike = 0, high: ArrayLike = np.inf, binary: bool = False
    ) -> Ints:
        first, count = self.highs.getNumCol(), math.prod(shape)
        self.highs.addVars(count, _flat(low, shape), _flat(high, shape))
        columns = np.arange(first, first + count)
        if binary:
            make_integer(self.highs, columns)
        return columns.reshape(shape)

    def rows(
        self, shape: tuple[int, ...], terms: list[Term], low: ArrayLike = -np.inf, high: ArrayLike = np.inf
    ) -> Ints:
        first, count = self.highs.getNumRow(), math.prod(shape)
        pairs = [np.broadcast_arrays(columns, factors) for columns, factors in terms]
        columns, factors = (np.hstack([pair[side].reshape(count, -1) for pair in pairs]) for side in (0, 1))
        self.highs.addRows(count, _flat(low, shape), _flat(high, shape), *sparse(columns, factors))
        return np.arange(first, first + count).reshape(shape)

    def minimise(self, terms: list[Term]) -> None:
        cost = np.zeros(self.highs.getNumCol())
        for term in terms:
            np.add.at(cost, *(side.ravel() for side in np.broadcast_arrays(*term)))
        self.highs.changeColsCost(len(cost), np.arange(len(cost)), cost)

    @property
    def is_out_of_time(self) -> bool:
        return bool(self.highs.getModelStatus() == highspy.HighsModelStatus.kTimeLimit)

    def solve(self) -> Floats | None:
        """Each column's value, or None if nothing feasible was found."""
        self.highs.run()
        is_solved = self.highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return np.array(self.highs.getSolution().col_value) if is_solved else None


def _flat(values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(values, shape).astype(float).ravel()


def sparse(indices: Any, values: Any) -> tuple[int, Ints, Ints, Floats]:
    """Each line's entries other than zero, as HiGHS takes them."""
    used = values != 0
    counts = used.sum(axis=1)
    return int(counts.sum()), np.cumsum(counts) - counts, indices[used], values[used].astype(float)


def scaled(terms: list[Term], factor: ArrayLike) -> list[Term]:
    return [(columns, np.multiply(factors, factor)) for columns, factors in terms]


class Steps(NamedTuple):
    """A value that lies on one of several steps: a binary for each, and the way along it."""

    is_on: Ints
    along: Ints
    start: Floats
    width: Floats

    def times(self, factor: Floats | float) -> list[Term]:
        """The terms for the value times a factor, which may be each step's own."""
        return [(self.is_on, self.start * factor), (self.along, np.ones(self.start.shape) * factor)]

    def read(self, values: Floats) -> Floats:
        """The value, kept on its step whatever the solver's tolerances."""
        inside = self.start + np.clip(values[self.along], 0, self.width)
        value: Floats = (inside * values[self.is_on].round()).sum(axis=-1)
        return value


def one_step(programme: Programme, start: Floats, width: Floats, exists: Flags) -> Steps:
    """Adds values that each lie on exactly one of the steps that exist. Steps are the last axis."""
    width = np.where(exists, width, 0)
    is_on, along = programme.columns(start.shape, high=exists, binary=True), programme.columns(start.shape)
    programme.rows(start.shape, [(along, 1), (is_on, -width)], high=0)
    programme.rows(start.shape[:-1], [(is_on, 1)], 1, 1)
    return Steps(is_on, along, start, width)
