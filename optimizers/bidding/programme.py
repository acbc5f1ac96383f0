"""Linear programmes for HiGHS, written in whole arrays, and the part that all of ours share."""

import math
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.bidding.model import Model
from fleetvpp.optimizers.highs import make_integer, new_solver

# Columns and their coefficients. Leading axes are the rows'; any further axis is summed.
Term = tuple[Ints, ArrayLike]
# With all weight on the tail, the other scenarios' trades would be left to chance.
MOST_BETA = 1 - 1e-5
BREACH_PER_PRICE = 1e3


class Programme:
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
        return [(self.is_on, self.start * factor), (self.along, np.ones(self.start.shape) * factor)]

    def read(self, values: Floats) -> Floats:
        """The value, kept on its step whatever the solver's tolerances."""
        inside = self.start + np.clip(values[self.along], 0, self.width)
        value: Floats = (inside * values[self.is_on].round()).sum(axis=-1)
        return value


def one_step(programme: Programme, start: Floats, width: Floats, exists: Flags) -> Steps:
    width = np.where(exists, width, 0)
    is_on, along = programme.columns(start.shape, high=exists, binary=True), programme.columns(start.shape)
    programme.rows(start.shape, [(along, 1), (is_on, -width)], high=0)
    programme.rows(start.shape[:-1], [(is_on, 1)], 1, 1)
    return Steps(is_on, along, start, width)


class FleetPart(NamedTuple):
    sold: Ints
    # Energy that appears from nowhere, and that vanishes. Without `is_elastic` both are zero.
    breach: Ints
    balance_rows: Ints
    rate_rows: Ints
    tail_rows: Ints | None
    mean_weights: Floats


def add_fleet(
    programme: Programme, model: Model, bought: list[Term], cost: list[Term], is_elastic: bool
) -> FleetPart:
    """Adds the store (Eq. 4 to 7) and the objective with its CVaR (Eq. 33 to 36).

    The terms have the axes [period, scenario, any]. The objective is scaled by the number of scenarios.
    """
    shape = periods, scenarios = model.shape
    sold = programme.columns((*shape, 1), high=model.most_sold_mwh[..., None])
    breach = programme.columns((*shape, 2), high=np.inf if is_elastic else 0)
    low, high = (np.append(model.initial_mwh, limit)[:, None] for limit in (model.min_mwh, model.max_mwh))
    stored = programme.columns((periods + 1, scenarios), low, np.maximum(low, high))
    gains = [
        *scaled(bought, model.charge_efficiency),
        (sold, -1 / model.discharge_efficiency),
        (breach, [1, -1]),
    ]
    driving = model.driving_mwh[:, None]
    balance_rows = programme.rows(shape, [*gains, (stored[:-1], 1), (stored[1:], -1)], driving, driving)
    rate_rows = programme.rows(shape, [*bought, (sold, 1)], high=model.rate_mwh[:, None])

    cost = [*cost, (sold, model.cost_per_sold_mwh[..., None])]
    beta = min(model.beta, MOST_BETA)
    mean_weights = scenarios * (1 - beta) * model.probability
    breach_price = BREACH_PER_PRICE * scenarios * model.price_scale / model.charge_efficiency
    # Dearer early on, so that a breach shows in the period whose limit calls for it.
    urgency = np.linspace(2, 1, periods)[:, None, None]
    objective = [*scaled(cost, mean_weights[:, None]), (breach, breach_price * urgency)]
    tail_rows = None
    if beta:
        threshold, excess = programme.columns((1,), low=-np.inf), programme.columns((scenarios,))
        by_scenario: list[Term] = []
        for term in cost:
            columns, factors = np.broadcast_arrays(*term)
            by_scenario.append((columns.swapaxes(0, 1), factors.swapaxes(0, 1)))
        under: list[Term] = [(excess, -1), (threshold, -np.ones(scenarios))]
        tail_rows = programme.rows((scenarios,), [*by_scenario, *under], high=0)
        weight = scenarios * beta
        objective += [(threshold, weight), (excess, weight * model.probability / model.tail)]
    programme.minimise(objective)
    return FleetPart(sold[..., 0], breach, balance_rows, rate_rows, tail_rows, mean_weights)
