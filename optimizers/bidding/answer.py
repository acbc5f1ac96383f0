"""What a solver returns, and how a market clears one bid."""

import math
from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.bidding.model import SLACK_MWH, Model, Plan
from fleetvpp.optimizers.bidding.problem import Curve


@dataclass(frozen=True)
class Bid:
    energy_mwh: float
    # The most that it pays per MWh. A self-schedule has none, and pays what it takes.
    price: float | None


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


def purchase_cost(curve: Curve, energy_mwh: float) -> float:
    """Infinite if the curve does not hold that much."""
    if not energy_mwh:
        return 0.0
    return energy_mwh * next((price for upto, price in curve if energy_mwh <= upto + SLACK_MWH), math.inf)


def clear(curve: Curve, bid: Bid) -> tuple[float, float]:
    """The energy that the day-ahead market awards, and its cost."""
    limit = math.inf if bid.price is None else bid.price
    quota = max((upto for upto, price in curve if price <= limit), default=0.0)
    if bid.price is not None and bid.energy_mwh > quota + SLACK_MWH:
        return quota, quota * bid.price
    awarded = min(bid.energy_mwh, quota)
    return awarded, purchase_cost(curve, awarded)


def answer_of(model: Model, plan: Plan, lower_bound: float, stopped_by_clock: bool) -> Answer:
    costs, cleared = model.costs(plan), model.cleared(plan)[0]
    objective = float(model.objective(costs))
    stored = model.stored_mwh(cleared + plan.adjustment_mwh + plan.balancing_mwh, plan.sold_mwh)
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
