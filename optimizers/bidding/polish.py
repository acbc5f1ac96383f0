"""Makes a rough plan exact: with each purchase kept on its step, the amounts are a linear programme."""

import numpy as np

from fleetvpp.optimizers.bidding.model import TINY_MWH, Model, Plan, at_step
from fleetvpp.optimizers.bidding.programme import Programme, Term, add_fleet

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
        if (objective := model.objective(model.costs(plan))) >= least:
            break
        best, least, rough = plan, objective, plan
        # Otherwise a purchase has left its step, and the next round sees its true price.
        if abs(promised - objective) < 1e-5 * abs(objective):
            break
    return best


def _best_amounts(model: Model, rough: Plan) -> tuple[Plan | None, float]:
    programme = Programme(presolve="off", primal_feasibility_tolerance=TINY_MWH)
    shape, day_ahead = model.shape, model.day_ahead
    wanted = np.broadcast_to(rough.energy_mwh[:, None], shape)
    quota, step = day_ahead.quota_mwh(rough.price[:, None]), day_ahead.step_of(wanted)
    is_whole = wanted <= quota + TINY_MWH
    # Within these limits, each scenario either clears the whole bid or cuts it, as it does now.
    step_end = np.minimum(at_step(day_ahead.upto_mwh, step), quota)
    high = np.minimum(np.where(is_whole, step_end, np.inf).min(axis=1), model.most_bid_mwh)
    low = np.minimum(np.where(is_whole, 0, quota).max(axis=1), high)
    energy = programme.columns(shape[:1], low, high)
    one = programme.columns(shape[:1], 1, 1)
    columns = np.where(is_whole, energy[:, None], one[:, None])[..., None]
    mwh = np.where(is_whole, 1, quota)[..., None]
    price = np.where(is_whole, at_step(day_ahead.price, step), rough.price[:, None])[..., None]
    bought: list[Term] = [(columns, mwh)]
    cost: list[Term] = [(columns, mwh * price)]

    later = []
    for curves, amount in zip(model.later_markets, (rough.adjustment_mwh, rough.balancing_mwh), strict=True):
        step = curves.step_of(amount)
        end, price = at_step(curves.upto_mwh, step), at_step(curves.price, step)
        later.append(programme.columns((*shape, 2), high=np.stack([end, curves.depth_mwh - end], axis=-1)))
        bought.append((later[-1], 1))
        cost.append((later[-1], price[..., None] + [0, OVERRUN_PER_PRICE * model.price_scale]))
    fleet = add_fleet(programme, model, bought, cost, is_elastic=False)
    if (values := programme.solve()) is None:
        return None, np.inf
    values = np.maximum(values, 0)
    adjustment, balancing = (values[columns].sum(axis=-1) for columns in later)
    plan = Plan(values[energy], rough.price, adjustment, balancing, values[fleet.sold])
    return plan, programme.highs.getObjectiveValue() / shape[1]
