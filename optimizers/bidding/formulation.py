"""What the relaxation, the polish, the branching and the MILP share: the fleet's store and the objective.

They differ only in how they state the purchases.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.model import Model
from fleetvpp.optimizers.bidding.programme import Programme, Steps, Term, scaled

# With all weight on the tail, the other scenarios' trades would be left to chance.
MOST_BETA = 1 - 1e-5
BREACH_PER_PRICE = 1e3


class Purchases(NamedTuple):
    """The terms for all that is bought, and for its cost. Their axes are [period, scenario, any]."""

    mwh: list[Term]
    cost: list[Term]

    def add(self, columns: Ints, mwh: ArrayLike, cost: ArrayLike) -> None:
        self.mwh.append((columns, mwh))
        self.cost.append((columns, cost))

    def add_steps(self, purchase: Steps, price: Floats) -> None:
        self.mwh.extend(purchase.times(1))
        self.cost.extend(purchase.times(price))


class FleetPart(NamedTuple):
    """The numbers of the columns and rows that `add_fleet` added."""

    sold: Ints
    # Energy that appears from nowhere, and that vanishes. Without `is_elastic` both are zero.
    breach: Ints
    balance_rows: Ints
    rate_rows: Ints
    tail_rows: Ints | None
    mean_weights: Floats  # Of each scenario's cost in the objective, beside the CVaR.


def add_fleet(programme: Programme, model: Model, purchases: Purchases, is_elastic: bool) -> FleetPart:
    """Adds the store (Eq. 4 to 7) and the objective, which is the model's times the number of scenarios.

    An elastic programme may breach the store's limits at a high price, so it shows where they cannot be met.
    """
    shape = periods, scenarios = model.shape
    sold = programme.columns((*shape, 1), high=model.most_sold_mwh[..., None])
    breach = programme.columns((*shape, 2), high=np.inf if is_elastic else 0)
    low, high = (np.append(model.initial_mwh, limit)[:, None] for limit in (model.min_mwh, model.max_mwh))
    stored = programme.columns((periods + 1, scenarios), low, np.maximum(low, high))
    gains = [
        *scaled(purchases.mwh, model.charge_efficiency),
        (sold, -1 / model.discharge_efficiency),
        (breach, [1, -1]),
    ]
    driving = model.driving_mwh[:, None]
    balance_rows = programme.rows(shape, [*gains, (stored[:-1], 1), (stored[1:], -1)], driving, driving)
    rate_rows = programme.rows(shape, [*purchases.mwh, (sold, 1)], high=model.rate_mwh[:, None])

    cost = [*purchases.cost, (sold, model.cost_per_sold_mwh[..., None])]
    beta = min(model.beta, MOST_BETA)
    mean_weights = scenarios * (1 - beta) * model.probability
    breach_price = BREACH_PER_PRICE * scenarios * model.price_scale / model.charge_efficiency
    # Dearer early on, so that a breach shows in the period whose limit calls for it.
    urgency = np.linspace(2, 1, periods)[:, None, None]
    objective = [*scaled(cost, mean_weights[:, None]), (breach, breach_price * urgency)]
    tail_rows = None
    if beta:
        cvar, tail_rows = _add_cvar(programme, model, cost, scenarios * beta)
        objective += cvar
    programme.minimise(objective)
    return FleetPart(sold[..., 0], breach, balance_rows, rate_rows, tail_rows, mean_weights)


def _add_cvar(programme: Programme, model: Model, cost: list[Term], weight: float) -> tuple[list[Term], Ints]:
    """Eq. 33 to 36: the weighted CVaR's terms, and the rows for each scenario's excess over a threshold."""
    scenarios = model.shape[1]
    threshold, excess = programme.columns((1,), low=-np.inf), programme.columns((scenarios,))
    by_scenario: list[Term] = []
    for term in cost:
        columns, factors = np.broadcast_arrays(*term)
        by_scenario.append((columns.swapaxes(0, 1), factors.swapaxes(0, 1)))
    rows = programme.rows(
        (scenarios,), [*by_scenario, (excess, -1), (threshold, -np.ones(scenarios))], high=0
    )
    return [(threshold, weight), (excess, weight * model.probability / model.tail)], rows
