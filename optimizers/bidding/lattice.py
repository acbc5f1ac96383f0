"""Each scenario's later trades as a dynamic programme over stored energy, on a grid.

The state is the energy gained since the start, before driving, so driving needs no rounding. A purchase that
ends on a curve's step keeps its exact cost, and the little by which it misses the grid is priced at what
energy is worth. Limits are rounded outwards, so the grid has a way wherever the problem has one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.feasibility import corridor_mwh
from fleetvpp.optimizers.bidding.model import TINY_MWH, Curves, Model
from fleetvpp.optimizers.bidding.relaxation import Relaxation

# Scenarios come first in these. Single precision halves the time, and `polish` restores the digits.
Costs = NDArray[np.float32]
# Energy may appear or vanish at this price, so that descent can lead out of bids that no trade can mend.
BREACH_PER_PRICE = 20.0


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
    def __init__(self, model: Model, relaxation: Relaxation, unit_mwh: float) -> None:
        """`unit_mwh` is the grid's step as a purchase."""
        self.model, self.unit_mwh = model, unit_mwh
        worths = np.array([relaxation.purchase_worth, relaxation.rate_worth])
        most = 2 * model.price_scale
        self.worth, rate_worth = np.clip(worths / np.maximum(relaxation.weights, 1e-12), -most, most)
        gained = np.cumsum(model.driving_mwh) - model.initial_mwh
        stored_unit = unit_mwh * model.charge_efficiency
        low, high = (
            np.append(0, np.floor((limit + gained) / stored_unit + 0.5 + nudge)).astype(int)
            for limit, nudge in zip(corridor_mwh(model), (-1e-6, 1e-6), strict=True)
        )
        # Index t is the start of period t.
        self.low, self.states = low.tolist(), (high - low + 1).tolist()
        self.bought_units = _up(model.rate_mwh / unit_mwh).tolist()
        self.sold_unit_mwh = stored_unit * model.discharge_efficiency
        self.sold_units = _up(model.most_sold_mwh.max(axis=1) / self.sold_unit_mwh).tolist()
        periods = range(model.shape[0])
        self.selling = [self._selling(period, rate_worth[period]) for period in periods]
        self.markets = [
            [self._market(period, curves) for curves in model.later_markets] for period in periods
        ]
        self.later = [_least(self._splits(period), 1) for period in periods]

    def units_of(self, mwh: Floats) -> Ints:
        return np.rint(mwh / self.unit_mwh).astype(int)

    def rounded(self, period: int, mwh: Floats, cost: Floats) -> tuple[Ints, Floats]:
        """Purchases as whole units, and their cost. Scenarios are the last axis."""
        is_full = mwh >= self.model.rate_mwh[period] - TINY_MWH
        units = np.where(is_full, self.bought_units[period], self.units_of(mwh))
        return units, cost + self.worth[period] * (units * self.unit_mwh - mwh)

    def _market(self, period: int, market: Curves) -> tuple[Costs, Floats]:
        """For each number of units, the cost and the exact energy."""
        curves, count = market.of(period), self.bought_units[period] + 1
        scenarios = np.arange(len(curves.price))
        units = np.arange(count)[:, None]
        mwh = np.minimum(units * self.unit_mwh, curves.depth_mwh)
        cost = mwh * curves.price_at(mwh) + self.worth[period] * (units * self.unit_mwh - mwh)
        cost[units > _up(curves.depth_mwh / self.unit_mwh)] = np.inf
        ends = curves.upto_mwh.T
        for end, at, end_cost in zip(ends, *self.rounded(period, ends, ends * curves.price.T), strict=True):
            is_better = end_cost < cost[at, scenarios]
            cells = at[is_better], scenarios[is_better]
            cost[cells], mwh[cells] = end_cost[is_better], end[is_better]
        return np.ascontiguousarray(cost.T, np.float32), mwh.T

    def _splits(self, period: int) -> Costs:
        """[scenario, balancing units from the most down, units from both later markets]."""
        (adjustment, _), (balancing, _) = self.markets[period]
        count = adjustment.shape[1]
        return _windows(adjustment, 1 - count, count, count) + balancing[:, ::-1, None]

    def _selling(self, period: int, rate_worth: Floats) -> Costs:
        """[scenario, units bought, move]: the cost of selling the difference. Move 0 sells the most."""
        model, unit_mwh = self.model, self.sold_unit_mwh
        bought = np.arange(self.bought_units[period] + 1)[:, None]
        sold = bought - np.arange(-self.sold_units[period], len(bought))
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
        later = self.later[period]
        shifted = _windows(later, 1 - later.shape[1], later.shape[1], later.shape[1])
        costs: Costs = shifted[np.arange(len(later)), later.shape[1] - 1 - cleared]
        return costs

    def moves(self, period: int, cleared: Ints, cost: Floats) -> Costs:
        """The cost of each move of the store, with these units cleared day-ahead at this cost."""
        purchases = self._purchases(period, cleared) + cost.astype(np.float32)[:, None]
        return _least(self.selling[period] + purchases[:, :, None], 1)

    def _ahead(self, period: int, to_come: Costs) -> Costs:
        """[scenario, move, state at the period's start]: the cost to come after that move."""
        first = self.low[period] - self.sold_units[period] - self.low[period + 1]
        return _windows(to_come, first, self.selling[period].shape[2], self.states[period])

    def backward(self, period: int, moves: Costs, to_come: Costs) -> Costs:
        return _least(self._ahead(period, to_come) + moves[:, :, None], 1)

    def forward(self, period: int, moves: Costs, so_far: Costs) -> Costs:
        first = self.low[period + 1] - self.bought_units[period] - self.low[period]
        behind = _windows(so_far, first, moves.shape[1], self.states[period + 1])
        return _least(behind + moves[:, ::-1, None], 1)

    def rest_of_day(self, period: int, so_far: Costs, to_come: Costs) -> Costs:
        """For each number of units cleared in this period, the least cost of everything else."""
        by_move = _least(self._ahead(period, to_come) + so_far[:, None, :], 2)
        by_bought = _least(self.selling[period] + by_move[:, None, :], 2)
        count = by_bought.shape[1]
        return _least(_windows(by_bought, 0, count, count) + self.later[period][:, :, None], 1)

    def trades(self, cleared: list[Ints], moves: list[Costs], to_come: list[Costs]) -> Floats:
        """Follows the cheapest way through the day: energy adjusted, balanced and sold."""
        trades = np.zeros((3, *self.model.shape))
        scenarios = np.arange(self.model.shape[1])
        state = np.zeros_like(scenarios)
        for period, units in enumerate(cleared):
            ahead = self._ahead(period, to_come[period + 1])[scenarios, :, state]
            move = (ahead + moves[period]).argmin(axis=1)
            bought = (self.selling[period][scenarios, :, move] + self._purchases(period, units)).argmin(
                axis=1
            )
            later = np.maximum(bought - units, 0)
            balanced = self.bought_units[period] - self._splits(period)[scenarios, :, later].argmin(axis=1)
            for market, part in enumerate((np.maximum(later - balanced, 0), balanced)):
                trades[market, period] = self.markets[period][market][1][scenarios, part]
            move -= self.sold_units[period]
            trades[2, period] = (bought - move) * self.sold_unit_mwh
            state += self.low[period] + move - self.low[period + 1]
        return trades
