"""Branch and bound over the few choices that the relaxation cannot rule out.

A *choice* is a period's bid, or the step of a later purchase. Its *regret* is how much more it costs than the
best in its place, at the relaxation's prices. A plan costs at least the lower bound plus its regrets, so a
choice whose regret is greater than the gap is in no better plan. What is left is a small and tight programme.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.clearing import Curves, at_step
from fleetvpp.optimizers.bidding.formulation import Purchases, add_fleet
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.programme import Programme, Steps, one_step
from fleetvpp.optimizers.bidding.relaxation import Duals, Relaxation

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
MOST_BIDS_PER_PERIOD = 3000


class _Bids(NamedTuple):
    """Some of one period's bids."""

    # Rows of a price, and the lowest and highest energy between which no scenario changes step.
    ranges: Floats
    regret: Floats


def _with_ranges(model: Model, relaxation: Relaxation, period: int, energy: Floats, price: Floats) -> _Bids:
    curves, duals = model.day_ahead.of(period), relaxation.duals
    is_whole, quota, paid = curves.clearing(energy, price)
    step = curves.step_of(energy[:, None])
    low = np.where(is_whole, at_step(curves.start_mwh, step), quota).max(axis=1)
    high = np.where(is_whole, np.minimum(at_step(curves.upto_mwh, step), quota), np.inf).min(axis=1)
    high = np.minimum(high, model.most_bid_mwh[period])
    low = np.where(is_whole.any(axis=1), np.minimum(low, high), high)
    per_mwh = duals.weights * paid - duals.purchase_worth[period]
    ends = [(np.where(is_whole, end[:, None], quota) * per_mwh).sum(axis=1) for end in (low, high)]
    return _Bids(np.column_stack([price, low, high]), np.minimum(*ends) - relaxation.least_bid_cost[period])


def _bids_within(model: Model, relaxation: Relaxation, period: int, gap: float) -> tuple[_Bids, float]:
    """Those with a regret of at most the gap, unless too many; and the regret up to which none is missing."""
    candidates, duals = relaxation.candidates[period], relaxation.duals
    regret = candidates.reduced_costs(duals.weights, duals.purchase_worth[period])
    regret -= relaxation.least_bid_cost[period]
    # A range is no better than the better of the two energies around it.
    regret[1:] = np.minimum(regret[1:], regret[:-1])
    regret[~candidates.is_distinct()] = np.inf
    if regret.size > MOST_BIDS_PER_PERIOD:
        gap = min(gap, np.partition(regret, MOST_BIDS_PER_PERIOD, axis=None)[MOST_BIDS_PER_PERIOD])
    energy, price = np.nonzero(regret <= gap)
    bids = _with_ranges(model, relaxation, period, candidates.energy_mwh[energy], candidates.price[price])
    ranges, firsts = np.unique(bids.ranges, axis=0, return_index=True)
    return _Bids(ranges, bids.regret[firsts]), gap if candidates.is_complete else 0.0


def _step_regrets(duals: Duals, curves: Curves) -> Floats:
    per_mwh = duals.weights[:, None] * curves.price - duals.purchase_worth[..., None]
    least = np.minimum(per_mwh * curves.upto_mwh, per_mwh * curves.start_mwh)
    least[..., 1:][curves.width_mwh[..., 1:] == 0] = np.inf
    regret: Floats = least - least.min(axis=-1, keepdims=True)
    return regret


class _Shortlist(NamedTuple):
    ranges: list[Floats]  # Of each period's bids.
    has_step: list[Flags]  # For each later market.
    regret_limit: float  # Every choice with less regret is in it.


def _shortlist(model: Model, relaxation: Relaxation, best: Plan, most_choices: int) -> _Shortlist:
    """The best plan's own choices, and those of least regret."""
    gap = model.objective_of(best) - relaxation.lower_bound
    bids, limits = zip(*(_bids_within(model, relaxation, t, gap) for t in range(model.shape[0])), strict=True)
    step_regrets = [_step_regrets(relaxation.duals, curves) for curves in model.later_markets]
    # Each place takes one choice anyway, so only its rivals count.
    rivals = [np.sort(regret)[..., 1:].ravel() for regret in (*step_regrets, *(own.regret for own in bids))]
    first_left_out = np.sort(np.concatenate(rivals))[most_choices:][:1]
    limit = min([*limits, *first_left_out])

    ranges, has_step = [], []
    for period, others in enumerate(bids):
        own = _with_ranges(model, relaxation, period, best.energy_mwh[[period]], best.price[[period]])
        ranges.append(np.unique(np.vstack([own.ranges, others.ranges[others.regret < limit]]), axis=0))
    for curves, regret, own_mwh in zip(model.later_markets, step_regrets, best.later_mwh, strict=True):
        is_own = np.arange(regret.shape[-1]) == curves.step_of(own_mwh)[..., None]
        has_step.append(is_own | (regret < limit))
    return _Shortlist(ranges, has_step, limit)


def _add_bids(
    programme: Programme, model: Model, ranges: list[Floats], purchases: Purchases
) -> tuple[Steps, Floats]:
    """Each period's energy lies in one of its ranges. Also returns their prices."""
    counts = np.array([len(rows) for rows in ranges])
    price, low, high = np.array([np.resize(rows, (counts.max(), 3)) for rows in ranges]).transpose(2, 0, 1)
    energy = one_step(programme, low, high - low, np.arange(counts.max()) < counts[:, None])
    clearings = [model.day_ahead.of(t).clearing(high[t], price[t]) for t in range(len(ranges))]
    is_whole, quota, paid = np.array(clearings).transpose(1, 0, 3, 2)  # Each by [period, scenario, range].
    least_mwh = np.where(is_whole, low[:, None], quota)
    purchases.add(energy.is_on[:, None], least_mwh, least_mwh * paid)
    purchases.add(energy.along[:, None], is_whole, is_whole * paid)
    return energy, price


def branch(
    model: Model, relaxation: Relaxation, best: Plan, most_choices: int, budget: Budget
) -> tuple[Plan | None, float]:
    """The best combination of the shortlisted choices, as a rough plan, and a lower bound."""
    periods, scenarios = model.shape
    shortlist, objective = _shortlist(model, relaxation, best, most_choices), model.objective_of(best)
    programme = Programme(
        mip_max_nodes=max(1, round(USUAL_NODES * budget.effort)),
        time_limit=budget.seconds_left,
        mip_rel_gap=1e-7,
        objective_bound=(objective + 1e-6 * (1 + abs(objective))) * scenarios,
        **PLAIN_BRANCHING,
    )
    purchases, later = Purchases([], []), []
    energy, price = _add_bids(programme, model, shortlist.ranges, purchases)
    for curves, has_step in zip(model.later_markets, shortlist.has_step, strict=True):
        later.append(one_step(programme, curves.start_mwh, curves.width_mwh, has_step))
        purchases.add_steps(later[-1], curves.price)
    fleet = add_fleet(programme, model, purchases, is_elastic=False)

    values = programme.solve()
    budget.stopped_by_clock |= programme.is_out_of_time
    if values is None:
        return None, relaxation.lower_bound
    chosen = np.arange(periods), values[energy.is_on].argmax(axis=1)
    # At its range's lower end a bid could clear otherwise, so it is placed at the upper.
    energy_mwh = (energy.start + energy.width)[chosen]
    adjustment_mwh, balancing_mwh = (steps.read(values) for steps in later)
    rough = Plan(energy_mwh, price[chosen], adjustment_mwh, balancing_mwh, values[fleet.sold])
    # A plan is either among these, or has a choice that was left out.
    listed_bound = programme.highs.getInfo().mip_dual_bound / scenarios
    return rough, min(listed_bound, relaxation.lower_bound + shortlist.regret_limit)
