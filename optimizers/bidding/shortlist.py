"""Branch and bound over the few choices that the relaxation cannot rule out.

A plan costs at least the lower bound plus the regret, at the relaxation's prices, of each choice in it. So a
choice whose regret is greater than the gap is in no better plan. What is left is a small and tight programme.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.model import TINY_MWH, Curves, Model, Plan, at_step
from fleetvpp.optimizers.bidding.programme import Programme, Steps, Term, add_fleet, one_step
from fleetvpp.optimizers.bidding.relaxation import Relaxation

USUAL_NODES = 300
# With a good plan in hand, these cost more than they find. An older HiGHS ignores those it lacks.
PLAIN_BRANCHING: dict[str, float] = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
MOST_CELLS = 3000


class _Bids(NamedTuple):
    """One period's bids, each with the range of energies over which no scenario changes step."""

    regret: Floats
    price: Floats
    low_mwh: Floats
    high_mwh: Floats

    def only(self, keep: Flags | Ints) -> "_Bids":
        return _Bids(*(values[keep] for values in self))


def _outcomes(curves: Curves, energy_mwh: Floats, price: Floats) -> tuple[Flags, Floats, Floats]:
    """For each bid and scenario: whether it is cleared whole, the quota, and the price paid."""
    quota = curves.quota_mwh(price[:, None])
    is_whole = energy_mwh[:, None] <= quota + TINY_MWH
    return is_whole, quota, np.where(is_whole, curves.price_at(energy_mwh[:, None]), price[:, None])


def _ranges(model: Model, relaxation: Relaxation, period: int, energy: Floats, price: Floats) -> _Bids:
    curves = model.day_ahead.of(period)
    is_whole, quota, paid = _outcomes(curves, energy, price)
    step = curves.step_of(energy[:, None])
    low = np.where(is_whole, at_step(curves.start_mwh, step), quota).max(axis=1)
    high = np.where(is_whole, np.minimum(at_step(curves.upto_mwh, step), quota), np.inf).min(axis=1)
    high = np.minimum(high, model.most_bid_mwh[period])
    low = np.where(is_whole.any(axis=1), np.minimum(low, high), high)
    per_mwh = relaxation.weights * paid - relaxation.purchase_worth[period]
    ends = [(np.where(is_whole, end[:, None], quota) * per_mwh).sum(axis=1) for end in (low, high)]
    return _Bids(np.minimum(*ends) - relaxation.least_bid_cost[period], price, low, high)


def _bids_within(model: Model, relaxation: Relaxation, period: int, gap: float) -> tuple[_Bids, float]:
    """Those with a regret of at most the gap, or of the lower limit that is returned."""
    choice, worth = relaxation.choices[period], relaxation.purchase_worth[period]
    regret = choice.reduced_costs(relaxation.weights, worth) - relaxation.least_bid_cost[period]
    # A range is no better than the better of the two energies around it.
    regret[1:] = np.minimum(regret[1:], regret[:-1])
    regret[~choice.is_distinct()] = np.inf
    if regret.size > MOST_CELLS:
        gap = min(gap, np.partition(regret, MOST_CELLS, axis=None)[MOST_CELLS])
    energy, price = np.nonzero(regret <= gap)
    bids = _ranges(model, relaxation, period, choice.energy_mwh[energy], choice.price[price])
    _, firsts = np.unique(np.column_stack(bids[1:]), axis=0, return_index=True)
    return bids.only(firsts), gap if choice.is_complete else 0.0


def _step_regrets(relaxation: Relaxation, curves: Curves) -> Floats:
    per_mwh = relaxation.weights[:, None] * curves.price - relaxation.purchase_worth[..., None]
    least = np.minimum(per_mwh * curves.upto_mwh, per_mwh * curves.start_mwh)
    least[..., 1:][curves.width_mwh[..., 1:] == 0] = np.inf
    regret: Floats = least - least.min(axis=-1, keepdims=True)
    return regret


def _add_bids(
    programme: Programme, model: Model, lists: list[Floats]
) -> tuple[Steps, Floats, list[Term], list[Term]]:
    """One of each period's rows of price, low and high energy. Also the terms for what it buys and costs."""
    counts = np.array([len(rows) for rows in lists])
    price, low, high = np.array([np.resize(rows, (counts.max(), 3)) for rows in lists]).transpose(2, 0, 1)
    bid = one_step(programme, low, high - low, np.arange(counts.max()) < counts[:, None])
    outcomes = [_outcomes(model.day_ahead.of(t), high[t], price[t]) for t in range(len(lists))]
    is_whole, quota, paid = np.array(outcomes).transpose(1, 0, 3, 2)
    mwh = np.where(is_whole, low[:, None], quota)
    is_on, along = bid.is_on[:, None], bid.along[:, None]
    return bid, price, [(is_on, mwh), (along, is_whole)], [(is_on, mwh * paid), (along, is_whole * paid)]


def branch(
    model: Model, relaxation: Relaxation, best: Plan, most_choices: int, budget: Budget
) -> tuple[Plan | None, float]:
    """The best steps among `best`'s own and those of least regret, as a rough plan, and a lower bound."""
    periods, scenarios = model.shape
    objective = float(model.objective(model.costs(best)))
    gap = objective - relaxation.lower_bound
    found = [_bids_within(model, relaxation, period, gap) for period in range(periods)]
    steps = [_step_regrets(relaxation, curves) for curves in model.later_markets]
    rivals = [np.sort(regret, axis=-1)[..., 1:].ravel() for regret in (*steps, *(b.regret for b, _ in found))]
    first_left_out = np.sort(np.concatenate(rivals))[most_choices:][:1]
    # Every choice with less regret than this is in.
    limit = min([*(complete for _, complete in found), *first_left_out])

    programme = Programme(
        mip_max_nodes=max(1, round(USUAL_NODES * budget.effort)),
        time_limit=budget.seconds_left,
        mip_rel_gap=1e-7,
        objective_bound=(objective + 1e-6 * (1 + abs(objective))) * scenarios,
        **PLAIN_BRANCHING,
    )
    lists = []
    for period, (bids, _) in enumerate(found):
        own = _ranges(model, relaxation, period, best.energy_mwh[[period]], best.price[[period]])
        rows = np.vstack([np.column_stack(own[1:]), np.column_stack(bids.only(bids.regret < limit)[1:])])
        lists.append(np.unique(rows, axis=0))
    bid, price, bought, cost = _add_bids(programme, model, lists)
    later, own_trades = [], (best.adjustment_mwh, best.balancing_mwh)
    for curves, regret, own_mwh in zip(model.later_markets, steps, own_trades, strict=True):
        is_own = np.arange(regret.shape[-1]) == curves.step_of(own_mwh)[..., None]
        later.append(one_step(programme, curves.start_mwh, curves.width_mwh, is_own | (regret < limit)))
        bought += later[-1].times(1)
        cost += later[-1].times(curves.price)
    fleet = add_fleet(programme, model, bought, cost, is_elastic=False)
    values = programme.solve()
    budget.stopped_by_clock |= programme.is_out_of_time
    if values is None:
        return None, relaxation.lower_bound
    bound = min(programme.highs.getInfo().mip_dual_bound / scenarios, relaxation.lower_bound + limit)
    chosen = np.arange(periods), values[bid.is_on].argmax(axis=1)
    # At its range's lower end a bid could clear otherwise, so it is placed at the upper.
    energy = (bid.start + bid.width)[chosen]
    return Plan(
        energy, price[chosen], later[0].read(values), later[1].read(values), values[fleet.sold]
    ), bound
