"""A lower bound, from the problem in which each period may blend bids and each curve is its convex hull.

The blend is still common to all scenarios, which makes this far tighter than solving each scenario alone.
Bids enter by column generation. Its dual prices tell the search what energy is worth.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.candidates import Candidates
from fleetvpp.optimizers.bidding.clearing import Curves
from fleetvpp.optimizers.bidding.feasibility import NoBidsFound
from fleetvpp.optimizers.bidding.formulation import Purchases, add_fleet
from fleetvpp.optimizers.bidding.model import Model
from fleetvpp.optimizers.bidding.programme import Programme, sparse

MOST_CANDIDATES = 800
MOST_ROUNDS = 30
BIDS_PER_ROUND = 3
# Of what the fleet could trade in a day, at the usual price.
CLOSE_ENOUGH = 1e-7

_Bid = tuple[int, float, float]  # Its period, energy and price.


class Duals(NamedTuple):
    """The relaxation's prices."""

    weights: Floats  # Of each scenario's cost, with its part in the CVaR.
    # What one more MWh bought, or of rate, would save: by period and scenario, times the scenario's weight.
    purchase_worth: Floats
    rate_worth: Floats
    # By period, the reduced cost of the bids in its blend. A bid with less would improve it.
    blend_cost: Floats


class Relaxation(NamedTuple):
    lower_bound: float
    # The bound exceeds what any plan within the limits could cost.
    is_infeasible: bool
    breach_mwh: Floats
    # For each period, rows of energy, price and share of the blend.
    blends: list[Floats]
    duals: Duals
    # For each period, its bids and the least of their reduced costs.
    candidates: list[Candidates]
    least_bid_cost: Floats


def _hull(curves: Curves) -> tuple[Floats, Floats]:
    """Each step's width, and the slope that the convex hull of the cost has there."""
    width, start_mwh, cost = curves.width_mwh, curves.start_mwh, curves.upto_mwh * curves.price
    start_cost = cost - np.diff(cost, axis=-1, prepend=0)
    slope = np.full(width.shape, -np.inf)
    # The greatest, over chords' left ends, of the least slope to a right end.
    for left in range(width.shape[-1]):
        run = curves.upto_mwh[..., left:] - start_mwh[..., left, None]
        rise = cost[..., left:] - start_cost[..., left, None]
        chords = np.divide(rise, run, out=np.full(run.shape, np.inf), where=run > 0)
        least = np.minimum.accumulate(chords[..., ::-1], axis=-1)[..., ::-1]
        slope[..., left:] = np.maximum(slope[..., left:], least)
    return width, np.where(width > 0, slope, 0)


class _Master:
    """The programme over the bids that have entered so far. At first each period has only a bid of zero."""

    def __init__(self, model: Model) -> None:
        self.model, self.programme = model, Programme(presolve="off")
        purchases = Purchases([], [])
        for curves in model.later_markets:
            width, slope = _hull(curves)
            purchases.add(self.programme.columns(width.shape, high=width), 1, slope)
        self.fleet = add_fleet(self.programme, model, purchases, is_elastic=True)
        periods = model.shape[0]
        self.first_bid = self.programme.highs.getNumCol()
        self.blend_rows = self.programme.rows((periods,), [(self.programme.columns((periods,)), 1)], 1, 1)
        # One for each column from `first_bid` on.
        self.bids: list[_Bid] = [(period, 0.0, model.top_price[period]) for period in range(periods)]

    def solve(self) -> Floats:
        if (values := self.programme.solve()) is None:
            # Breaches make every blend feasible, so this is HiGHS losing its footing.
            raise NoBidsFound("the prices or amounts span too many orders of magnitude to solve")
        return values

    def duals(self) -> Duals:
        fleet, scenarios = self.fleet, self.model.shape[1]
        duals = np.array(self.programme.highs.getSolution().row_dual) / scenarios
        weights = fleet.mean_weights / scenarios - (0 if fleet.tail_rows is None else duals[fleet.tail_rows])
        rate_worth = -duals[fleet.rate_rows]
        purchase_worth = duals[fleet.balance_rows] * self.model.charge_efficiency - rate_worth
        return Duals(weights, purchase_worth, rate_worth, duals[self.blend_rows])

    def add(self, bids: list[_Bid]) -> None:
        model, fleet = self.model, self.fleet
        self.bids += bids
        period, energy, price = (np.array(values) for values in zip(*bids, strict=True))
        mwh, cost = model.day_ahead.of(period).clear(energy, price)
        rows = [fleet.balance_rows[period], fleet.rate_rows[period], self.blend_rows[period, None]]
        values = [mwh * model.charge_efficiency, mwh, np.ones((len(bids), 1))]
        if fleet.tail_rows is not None:
            rows.append(np.broadcast_to(fleet.tail_rows, cost.shape))
            values.append(cost)
        limits = np.zeros(len(bids)), np.full(len(bids), np.inf)
        entries = sparse(np.hstack(rows), np.hstack(values))
        self.programme.highs.addCols(len(bids), cost @ fleet.mean_weights, *limits, *entries)


def relax(model: Model, budget: Budget) -> Relaxation:
    periods, scenarios = model.shape
    master = _Master(model)
    candidates = [Candidates(model, period, MOST_CANDIDATES) for period in range(periods)]
    master.add([(period, model.most_bid_mwh[period], model.top_price[period]) for period in range(periods)])
    tolerance = CLOSE_ENOUGH * model.usual_price * model.rate_mwh.sum()
    for _ in range(MOST_ROUNDS):
        values, duals = master.solve(), master.duals()
        objective = master.programme.highs.getObjectiveValue() / scenarios
        entering, least = _better_bids(candidates, duals)
        if not entering or (duals.blend_cost - least).sum() < tolerance or not budget.has_time():
            break
        master.add(entering)

    for period, own in enumerate(candidates):
        if not own.is_complete:
            least[period] = _least_if_each_bids_alone(model, period, duals)
    # It holds after any round: no bid could lower the objective by more than this.
    bound = objective + float((least - duals.blend_cost).sum())
    shares = values[master.first_bid :]
    blends = np.column_stack([master.bids[: len(shares)], shares])[shares > 1e-7]
    return Relaxation(
        lower_bound=bound,
        is_infeasible=bool(bound > 2 * model.price_scale * model.rate_mwh.sum() + 1e-6),
        breach_mwh=values[master.fleet.breach],
        blends=[blends[blends[:, 0] == period, 1:] for period in range(periods)],
        duals=duals,
        candidates=candidates,
        least_bid_cost=least,
    )


def _better_bids(candidates: list[Candidates], duals: Duals) -> tuple[list[_Bid], Floats]:
    """The best few that would improve each period's blend, and each period's least reduced cost."""
    better, least = [], np.empty(len(candidates))
    for period, own in enumerate(candidates):
        table = own.reduced_costs(duals.weights, duals.purchase_worth[period])
        best_price, costs = table.argmin(axis=1), table.min(axis=1)
        for energy in np.argsort(costs)[:BIDS_PER_ROUND]:
            if costs[energy] < duals.blend_cost[period] - 1e-8:
                better.append((period, own.energy_mwh[energy], own.price[best_price[energy]]))
        least[period] = costs.min()
    return better, least


def _least_if_each_bids_alone(model: Model, period: int, duals: Duals) -> float:
    """With too many bids to try them all, none beats each scenario choosing its own."""
    upto_mwh, price = model.day_ahead.of(period)
    costs = upto_mwh * (duals.weights[:, None] * price - duals.purchase_worth[period, :, None])
    return float(np.minimum(costs.min(axis=1), 0).sum())
