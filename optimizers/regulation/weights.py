"""The criteria's weights from pairwise judgements, by the analytic hierarchy process."""

from typing import NamedTuple

import numpy as np

# Saaty's mean consistency index of random judgements on three criteria, and his threshold.
RANDOM_INDEX = 0.58
CONSISTENT_UP_TO = 0.1


class Weights(NamedTuple):
    revenue: float
    cost: float
    waiting: float


def from_comparisons(
    revenue_over_cost: float, revenue_over_waiting: float, cost_over_waiting: float
) -> tuple[Weights, float]:
    """The principal eigenvector, summing to one, and the consistency ratio."""
    matrix = np.array(
        [
            [1, revenue_over_cost, revenue_over_waiting],
            [1 / revenue_over_cost, 1, cost_over_waiting],
            [1 / revenue_over_waiting, 1 / cost_over_waiting, 1],
        ]
    )
    values, vectors = np.linalg.eig(matrix)
    principal = np.argmax(values.real)
    vector = vectors[:, principal].real
    index = max(0.0, float(values[principal].real) - 3) / 2
    return Weights(*(vector / vector.sum()).tolist()), index / RANDOM_INDEX
