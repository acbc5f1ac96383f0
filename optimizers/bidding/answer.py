"""A solver's plan, as the user gets it."""

import math
from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.bidding.clearing import Bid
from fleetvpp.optimizers.bidding.model import Model, Plan


@dataclass(frozen=True)
class Recourse:
    """One scenario's day, period by period. Energies are at the plug, but for `stored_mwh`."""

    cost: float
    day_ahead_mwh: list[float]
    adjustment_mwh: list[float]
    balancing_mwh: list[float]
    sold_mwh: list[float]
    stored_mwh: list[float]


@dataclass(frozen=True)
class Answer:
    objective: float
    lower_bound: float
    expected_cost: float
    cvar: float
    # If so, another run may give other bids.
    stopped_by_clock: bool
    bids: list[Bid]
    scenarios: list[Recourse]


def answer_of(model: Model, plan: Plan, lower_bound: float, stopped_by_clock: bool) -> Answer:
    costs, cleared = model.costs(plan), model.cleared(plan)[0]
    objective = float(model.objective(costs))
    stored = model.stored_mwh(model.bought_mwh(plan), plan.sold_mwh)
    # Ten decimals drop the solver's noise, and adding zero drops the sign of -0.0.
    series = np.round([cleared, plan.adjustment_mwh, plan.balancing_mwh, plan.sold_mwh, stored], 10) + 0.0
    return Answer(
        objective=objective,
        # Rounded down, so that it also lies under an objective that was rounded for show.
        lower_bound=math.floor(min(lower_bound, objective) * 1000) / 1000,
        expected_cost=float(costs @ model.probability),
        cvar=float(costs @ model.tail_weights(costs)),
        stopped_by_clock=stopped_by_clock,
        bids=[
            Bid(round(mwh, 10) + 0.0, None if model.is_self_schedule else price)
            for mwh, price in zip(plan.energy_mwh.tolist(), plan.price.tolist(), strict=True)
        ],
        scenarios=[Recourse(cost, *series[..., index].tolist()) for index, cost in enumerate(costs.tolist())],
    )
