"""Each scenario's later trades as a dynamic programme over stored energy, on a lattice.

Energy is counted in whole *units*. A *state* is the units gained since the start, before driving, so driving
needs no rounding. A *move* is one period's change of state: units bought less units sold.

A purchase that ends on a curve's step keeps its exact cost, and the little by which it misses the lattice is
priced at what energy is worth. Limits are rounded outwards, so that no feasible way is lost.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.clearing import TINY_MWH, Curves
from fleetvpp.optimizers.bidding.feasibility import corridor_mwh
from fleetvpp.optimizers.bidding.model import Model
from fleetvpp.optimizers.bidding.relaxation import Duals

# Scenarios come first in these. Single precision halves the time, and `polish` restores the digits.
Costs = NDArray[np.float32]
# Energy may appear or vanish at this price, so that descent can lead out of bids that no trade can mend.
BREACH_PER_PRICE = 20.0


class _Offer(NamedTuple):
    """One later market in one period, by [scenario, units bought]."""

    cost: Costs
    exact_mwh: Floats


def _windows(values: Costs, first: int, count: int, width: int) -> Costs:
    """[scenario, i, j] is values[scenario, first + i + j], or infinite outside them."""
    padded = np.full((len(values), count + width - 1), np.inf, np.float32)
    begin, end = max(first, 0), min(first + padded.shape[1], values.shape[1])
    if begin < end:
        padded[:, begin - first : end - first] = values[:, begin:end]
    row, cell = padded.strides
    return np.ndarray((len(values), count, width), np.float32, padded, strides=(row, cell, cell))


def _least(sums: Costs, axis: int) -> Costs:
    least: Costs = np.minimum.reduce(sums, axis=axis)
    return least


def _up(units: Any) -> Any:
    return np.ceil(units - 1e-6).astype(int)


class Lattice:
    def __init__(self, model: Model, duals: Duals, unit_mwh: float) -> None:
        """`unit_mwh` is one unit as a purchase. Less of it is stored, and less again can be sold."""
        self.model, self.unit_mwh = model, unit_mwh
        stored_unit_mwh = unit_mwh * model.charge_efficiency
        self.sold_unit_mwh = stored_unit_mwh * model.discharge_efficiency
        weighted, most = np.array([duals.purchase_worth, duals.rate_worth]), 2 * model.price_scale
        self.worth, rate_worth = np.clip(weighted / np.maximum(duals.weights, 1e-12), -most, most)
        used_mwh = np.cumsum(model.driving_mwh) - model.initial_mwh
        lowest, highest = (
            np.append(0, np.floor((limit + used_mwh) / stored_unit_mwh + 0.5 + nudge)).astype(int)
            for limit, nudge in zip(corridor_mwh(model), (-1e-6, 1e-6), strict=True)
        )
        # At the start of each period, and at the end of the last.
        self.lowest_state, self.state_count = lowest.tolist(), (highest - lowest + 1).tolist()
        # In units, for each period.
        self.most_bought = _up(model.rate_mwh / unit_mwh).tolist()
        self.most_sold = _up(model.most_sold_mwh.max(axis=1) / self.sold_unit_mwh).tolist()
        periods = range(model.shape[0])
        self.sale_costs = [self._sale_costs(period, rate_worth[period]) for period in periods]
        self.offers = [[self._offer(period, curves) for curves in model.later_markets] for period in periods]
        # [scenario, units from both later markets], split between them at least cost.
        self.later_costs = [_least(self._splits(period), 1) for period in periods]

    def rounded(self, period: int, mwh: Floats, cost: Floats) -> tuple[Ints, Floats]:
        """Purchases as whole units, and their cost. Scenarios are the last axis."""
        is_full = mwh >= self.model.rate_mwh[period] - TINY_MWH
        units = np.where(is_full, self.most_bought[period], np.rint(mwh / self.unit_mwh).astype(int))
        return units, cost + self.worth[period] * (units * self.unit_mwh - mwh)

    def _offer(self, period: int, market: Curves) -> _Offer:
        curves, count = market.of(period), self.most_bought[period] + 1
        scenarios = np.arange(len(curves.price))
        units = np.arange(count)[:, None]
        mwh = np.minimum(units * self.unit_mwh, curves.depth_mwh)
        cost = mwh * curves.price_at(mwh) + self.worth[period] * (units * self.unit_mwh - mwh)
        cost[units > _up(curves.depth_mwh / self.unit_mwh)] = np.inf
        # A step's end takes the place of the nearest number of units, where it is cheaper.
        ends = curves.upto_mwh.T
        for end, at, end_cost in zip(ends, *self.rounded(period, ends, ends * curves.price.T), strict=True):
            is_better = end_cost < cost[at, scenarios]
            cells = at[is_better], scenarios[is_better]
            cost[cells], mwh[cells] = end_cost[is_better], end[is_better]
        return _Offer(np.ascontiguousarray(cost.T, np.float32), mwh.T)

    def _splits(self, period: int) -> Costs:
        """[scenario, balancing units from the most down, units from both later markets]."""
        adjustment, balancing = (offer.cost for offer in self.offers[period])
        count = adjustment.shape[1]
        return _windows(adjustment, 1 - count, count, count) + balancing[:, ::-1, None]

    def _sale_costs(self, period: int, rate_worth: Floats) -> Costs:
        """[scenario, units bought, move]: the cost of selling the difference. Move 0 sells the most."""
        model, unit_mwh = self.model, self.sold_unit_mwh
        bought = np.arange(self.most_bought[period] + 1)[:, None]
        sold = bought - np.arange(-self.most_sold[period], len(bought))
        room_mwh = model.rate_mwh[period] - bought * self.unit_mwh
        fits = np.where(bought, np.maximum(np.rint(room_mwh / unit_mwh), 0), _up(room_mwh / unit_mwh))
        allowed = np.clip(
            sold, 0, np.minimum(fits, _up(model.most_sold_mwh[period] / unit_mwh)[:, None, None])
        )
        # The last unit that fits stands for using the rate to the full.
        unused_mwh = np.where(allowed == fits, room_mwh - fits * unit_mwh, 0)
        cost: Floats = allowed * unit_mwh * model.cost_per_sold_mwh[period, :, None, None]
        cost -= rate_worth[:, None, None] * unused_mwh
        cost += np.abs(sold - allowed) * self.unit_mwh * BREACH_PER_PRICE * model.price_scale
        return cost.astype(np.float32)

    def _purchases(self, period: int, cleared: Ints) -> Costs:
        """The later markets' cost for each number of units bought in all."""
        later = self.later_costs[period]
        shifted = _windows(later, 1 - later.shape[1], later.shape[1], later.shape[1])
        costs: Costs = shifted[np.arange(len(later)), later.shape[1] - 1 - cleared]
        return costs

    def move_costs(self, period: int, cleared: Ints, cost: Floats) -> Costs:
        """[scenario, move], with these units cleared day-ahead at this cost."""
        purchases = self._purchases(period, cleared) + cost.astype(np.float32)[:, None]
        return _least(self.sale_costs[period] + purchases[:, :, None], 1)

    def _ahead(self, period: int, to_come: Costs) -> Costs:
        """[scenario, move, state at the period's start]: the cost to come after that move."""
        first = self.lowest_state[period] - self.most_sold[period] - self.lowest_state[period + 1]
        return _windows(to_come, first, self.sale_costs[period].shape[2], self.state_count[period])

    def backward(self, period: int, move_costs: Costs, to_come: Costs) -> Costs:
        """[scenario, state]: the least cost from the period's start on, given that from its end on."""
        return _least(self._ahead(period, to_come) + move_costs[:, :, None], 1)

    def forward(self, period: int, move_costs: Costs, so_far: Costs) -> Costs:
        """[scenario, state]: the least cost up to the period's end, given that up to its start."""
        first = self.lowest_state[period + 1] - self.most_bought[period] - self.lowest_state[period]
        behind = _windows(so_far, first, move_costs.shape[1], self.state_count[period + 1])
        return _least(behind + move_costs[:, ::-1, None], 1)

    def rest_of_day(self, period: int, so_far: Costs, to_come: Costs) -> Costs:
        """For each number of units cleared in this period, the least cost of everything else."""
        by_move = _least(self._ahead(period, to_come) + so_far[:, None, :], 2)
        by_bought = _least(self.sale_costs[period] + by_move[:, None, :], 2)
        count = by_bought.shape[1]
        return _least(_windows(by_bought, 0, count, count) + self.later_costs[period][:, :, None], 1)

    def trades(self, cleared: list[Ints], move_costs: list[Costs], to_come: list[Costs]) -> Floats:
        """Follows the cheapest way through the day: energy adjusted, balanced and sold."""
        trades = adjustment_mwh, balancing_mwh, sold_mwh = np.zeros((3, *self.model.shape))
        scenarios = np.arange(self.model.shape[1])
        state = np.zeros_like(scenarios)  # Counted from the lowest.
        for period, units in enumerate(cleared):
            ahead = self._ahead(period, to_come[period + 1])[scenarios, :, state]
            move = (ahead + move_costs[period]).argmin(axis=1)
            by_bought = self.sale_costs[period][scenarios, :, move] + self._purchases(period, units)
            bought = by_bought.argmin(axis=1)
            later = np.maximum(bought - units, 0)
            balanced = self.most_bought[period] - self._splits(period)[scenarios, :, later].argmin(axis=1)
            adjustment, balancing = self.offers[period]
            adjustment_mwh[period] = adjustment.exact_mwh[scenarios, np.maximum(later - balanced, 0)]
            balancing_mwh[period] = balancing.exact_mwh[scenarios, balanced]
            gain = move - self.most_sold[period]
            sold_mwh[period] = (bought - gain) * self.sold_unit_mwh
            state += self.lowest_state[period] + gain - self.lowest_state[period + 1]
        return trades
