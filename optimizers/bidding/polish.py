"""Makes a rough plan exact: with each purchase kept on its step, the amounts are a linear programme."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.clearing import TINY_MWH, Curves, at_step
from fleetvpp.optimizers.bidding.formulation import Purchases, add_fleet
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.programme import Programme

# Passing a step's end raises the price of the whole purchase, so it is a last resort.
OVERRUN_PER_PRICE = 5.0
MOST_ROUNDS = 4


def polish(model: Model, rough: Plan) -> Plan | None:
    """A feasible plan near the rough one, which need not be feasible itself."""
    best, least = None, np.inf
    for _ in range(MOST_ROUNDS):
        plan, promised = _best_amounts(model, rough)
        if plan is None or not model.is_feasible(plan):
            break
        if (objective := model.objective_of(plan)) >= least:
            break
        best, least, rough = plan, objective, plan
        # Otherwise a purchase has left its step, and the next round sees its true price.
        if abs(promised - objective) < 1e-5 * abs(objective):
            break
    return best


def _best_amounts(model: Model, rough: Plan) -> tuple[Plan | None, float]:
    """The plan, and the objective that it has if every purchase stays on its step."""
    programme = Programme(presolve="off", primal_feasibility_tolerance=TINY_MWH)
    purchases = Purchases([], [])
    energy = _add_bids(programme, model, rough, purchases)
    later = [
        _add_later_market(programme, model, curves, rough_mwh, purchases)
        for curves, rough_mwh in zip(model.later_markets, rough.later_mwh, strict=True)
    ]
    fleet = add_fleet(programme, model, purchases, is_elastic=False)
    if (values := programme.solve()) is None:
        return None, np.inf
    values = np.maximum(values, 0)
    adjustment, balancing = (values[columns].sum(axis=-1) for columns in later)
    plan = Plan(values[energy], rough.price, adjustment, balancing, values[fleet.sold])
    return plan, programme.highs.getObjectiveValue() / model.shape[1]


def _add_bids(programme: Programme, model: Model, rough: Plan, purchases: Purchases) -> Ints:
    """Each bid's energy, within limits that leave it whole or cut in each scenario as it is now."""
    curves, periods = model.day_ahead, model.shape[:1]
    is_whole, quota, paid = curves.clearing(rough.energy_mwh, rough.price)
    step_end = np.minimum(at_step(curves.upto_mwh, curves.step_of(rough.energy_mwh[:, None])), quota)
    high = np.minimum(np.where(is_whole, step_end, np.inf).min(axis=1), model.most_bid_mwh)
    low = np.minimum(np.where(is_whole, 0, quota).max(axis=1), high)
    energy = programme.columns(periods, low, high)
    # A cut bid buys its quota: a constant, which takes a column that is fixed at one.
    one = programme.columns(periods, 1, 1)
    columns, mwh = np.where(is_whole, energy[:, None], one[:, None]), np.where(is_whole, 1, quota)
    purchases.add(columns[..., None], mwh[..., None], (mwh * paid)[..., None])
    return energy


def _add_later_market(
    programme: Programme, model: Model, curves: Curves, rough_mwh: Floats, purchases: Purchases
) -> Ints:
    """Two columns for each purchase: up to its step's end, and beyond."""
    step = curves.step_of(rough_mwh)
    end, price = at_step(curves.upto_mwh, step), at_step(curves.price, step)
    columns = programme.columns((*model.shape, 2), high=np.stack([end, curves.depth_mwh - end], axis=-1))
    purchases.add(columns, 1, price[..., None] + [0, OVERRUN_PER_PRICE * model.price_scale])
    return columns
