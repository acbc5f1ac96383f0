"""What a purchase on a curve gets and costs (Eq. 9): for one bid, and for the solvers' arrays of them.

A bid's quota is the most that the curve gives at the bid's price. A bid within its quota is cleared *whole*,
at the curve's price. A larger one is *cut* to the quota, and pays its own price.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.bidding.problem import Curve

# Rounding error, which must not tip a purchase onto the next step.
TINY_MWH = 1e-9
# How far a plan may stray from a limit and still be feasible: one watt-hour.
SLACK_MWH = 1e-6


@dataclass(frozen=True)
class Bid:
    energy_mwh: float
    # The most that it pays per MWh. A self-schedule has none, and pays what it takes.
    price: float | None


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


class Clearing(NamedTuple):
    """How bids fare, in each scenario."""

    is_whole: Flags
    quota_mwh: Floats
    paid_per_mwh: Floats


class Curves(NamedTuple):
    """One market, by [period, scenario, step]. Curves end at the fleet's rate; short ones repeat a step."""

    upto_mwh: Floats
    price: Floats

    @property
    def depth_mwh(self) -> Floats:
        return self.upto_mwh[..., -1]

    @property
    def width_mwh(self) -> Floats:
        return np.diff(self.upto_mwh, axis=-1, prepend=0)

    @property
    def start_mwh(self) -> Floats:
        return self.upto_mwh - self.width_mwh

    def of(self, period: int | Ints) -> "Curves":
        return Curves(self.upto_mwh[period], self.price[period])

    def step_of(self, mwh: Floats) -> Ints:
        """Beyond the curve's end, its last step."""
        steps: Ints = (mwh[..., None] > self.upto_mwh[..., :-1] + TINY_MWH).sum(axis=-1)
        return steps

    def price_at(self, mwh: Floats) -> Floats:
        return at_step(self.price, self.step_of(mwh))

    def quota_mwh(self, price: Floats) -> Floats:
        """The most that can be bought without passing this price."""
        quota: Floats = np.where(self.price <= price[..., None], self.upto_mwh, 0).max(axis=-1)
        return quota

    def clearing(self, energy_mwh: Floats, price: Floats) -> Clearing:
        """Each bid meets every scenario, so the results have that axis more."""
        energy_mwh, price = energy_mwh[..., None], price[..., None]
        quota_mwh = self.quota_mwh(price)
        is_whole = energy_mwh <= quota_mwh + TINY_MWH
        return Clearing(is_whole, quota_mwh, np.where(is_whole, self.price_at(energy_mwh), price))

    def clear(self, energy_mwh: Floats, price: Floats) -> tuple[Floats, Floats]:
        """The energy that each bid is awarded in each scenario, and its cost."""
        is_whole, quota_mwh, paid_per_mwh = self.clearing(energy_mwh, price)
        awarded_mwh = np.where(is_whole, energy_mwh[..., None], quota_mwh)
        return awarded_mwh, awarded_mwh * paid_per_mwh


def at_step(values: Floats, steps: Ints) -> Floats:
    """Each curve's value at its own step. Unlike `take_along_axis`, `steps` may have more axes."""
    firsts = np.arange(0, values.size, values.shape[-1]).reshape(values.shape[:-1])
    picked: Floats = values.ravel()[firsts + steps]
    return picked
