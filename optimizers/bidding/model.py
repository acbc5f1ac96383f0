"""A problem as arrays, and the cost of a plan. Axes are [period, scenario, step] throughout."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.clearing import SLACK_MWH, Curves
from fleetvpp.optimizers.bidding.problem import MARKETS, Curve, Problem


class Plan(NamedTuple):
    """A bid for each period, and each scenario's later trades. A self-schedule bids the top price."""

    energy_mwh: Floats
    price: Floats
    adjustment_mwh: Floats
    balancing_mwh: Floats
    sold_mwh: Floats

    @property
    def later_mwh(self) -> tuple[Floats, Floats]:
        """In the order of `Model.later_markets`."""
        return self.adjustment_mwh, self.balancing_mwh


@dataclass(frozen=True)
class Model:
    day_ahead: Curves
    adjustment: Curves
    balancing: Curves
    is_self_schedule: bool
    rate_mwh: Floats  # The most bought and sold together, by period.
    most_sold_mwh: Floats
    cost_per_sold_mwh: Floats  # Wear less the selling price, so mostly negative.
    charge_efficiency: float
    discharge_efficiency: float
    initial_mwh: float
    driving_mwh: Floats
    # At the end of each period; the last is the final level, if one is asked for.
    min_mwh: Floats
    max_mwh: Floats
    probability: Floats
    tail: float  # The probability of the dearest outcomes, whose mean is the CVaR.
    beta: float  # The weight of the CVaR.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rate_mwh), len(self.probability)

    @property
    def later_markets(self) -> tuple[Curves, Curves]:
        return self.adjustment, self.balancing

    @cached_property
    def top_price(self) -> Floats:
        price: Floats = self.day_ahead.price.max(axis=(1, 2))
        return price

    @cached_property
    def most_bid_mwh(self) -> Floats:
        """A self-schedule must fit every scenario's curve; a priced bid is cut to it."""
        depth = self.day_ahead.depth_mwh
        most: Floats = depth.min(axis=1) if self.is_self_schedule else depth.max(axis=1)
        return most

    @cached_property
    def price_scale(self) -> float:
        """The largest price of all. Penalties are multiples of it."""
        prices = (self.day_ahead.price, self.adjustment.price, self.balancing.price, self.cost_per_sold_mwh)
        return max(1.0, *(float(np.abs(price).max()) for price in prices))

    @cached_property
    def usual_price(self) -> float:
        """For tolerances. Unlike `price_scale`, it is unmoved by a last step at the market's cap."""
        return float(np.abs(self.day_ahead.price[..., 0]).mean())

    def cleared(self, plan: Plan) -> tuple[Floats, Floats]:
        """The energy and the cost of the day-ahead awards."""
        return self.day_ahead.clear(plan.energy_mwh, plan.price)

    def bought_mwh(self, plan: Plan) -> Floats:
        return self.cleared(plan)[0] + plan.adjustment_mwh + plan.balancing_mwh

    def costs(self, plan: Plan) -> Floats:
        """Each scenario's, over the whole day."""
        cost = self.cleared(plan)[1] + plan.sold_mwh * self.cost_per_sold_mwh
        for curves, mwh in zip(self.later_markets, plan.later_mwh, strict=True):
            cost += mwh * curves.price_at(mwh)
        costs: Floats = cost.sum(axis=-2)
        return costs

    def stored_mwh(self, bought_mwh: Floats, sold_mwh: Floats) -> Floats:
        gain = bought_mwh * self.charge_efficiency - sold_mwh / self.discharge_efficiency
        return self.initial_mwh + np.cumsum(gain - self.driving_mwh[:, None], axis=-2)

    def is_feasible(self, plan: Plan) -> bool:
        bought = self.bought_mwh(plan)
        stored = self.stored_mwh(bought, plan.sold_mwh)
        excesses = (
            bought + plan.sold_mwh - self.rate_mwh[:, None],
            stored - self.max_mwh[:, None],
            self.min_mwh[:, None] - stored,
            plan.energy_mwh - self.most_bid_mwh,
            plan.sold_mwh - self.most_sold_mwh,
            plan.adjustment_mwh - self.adjustment.depth_mwh,
            plan.balancing_mwh - self.balancing.depth_mwh,
            *(-mwh for mwh in (plan.energy_mwh, plan.adjustment_mwh, plan.balancing_mwh, plan.sold_mwh)),
        )
        return all(excess.max() <= SLACK_MWH for excess in excesses)

    def tail_weights(self, costs: Floats) -> Floats:
        """Each scenario's share of the CVaR. Scenarios are the last axis."""
        order = np.argsort(-costs, axis=-1, kind="stable")
        covered = np.minimum(np.cumsum(self.probability[order], axis=-1), self.tail)
        weights = np.empty(costs.shape)
        np.put_along_axis(weights, order, np.diff(covered, axis=-1, prepend=0) / self.tail, axis=-1)
        return weights

    def weights(self, costs: Floats) -> Floats:
        """The objective is the costs times these, and no less than any other costs' weights would give."""
        if not self.beta:
            return self.probability
        return (1 - self.beta) * self.probability + self.beta * self.tail_weights(costs)

    def objective(self, costs: Floats) -> Any:
        return (costs * self.weights(costs)).sum(axis=-1)

    def objective_of(self, plan: Plan) -> float:
        return float(self.objective(self.costs(plan)))


def _padded(curves: list[list[Curve]], rate_mwh: Floats) -> Curves:
    """From each scenario's list of curves."""

    def within(curve: Curve, rate: float) -> Curve:
        last = next((step for step, (upto, _) in enumerate(curve) if upto >= rate), len(curve))
        return curve[: last + 1] or [(0.0, 0.0)]

    cut = [[within(day[period], rate) for day in curves] for period, rate in enumerate(rate_mwh.tolist())]
    steps = max(len(curve) for period in cut for curve in period)
    table = np.array([[curve + curve[-1:] * (steps - len(curve)) for curve in period] for period in cut])
    return Curves(np.minimum(table[..., 0], rate_mwh[:, None, None]), table[..., 1].copy())


def each_period(problem: Problem, values: float | list[float]) -> Floats:
    return np.full(problem.periods, values, dtype=float)


def _deepest_mwh(problem: Problem) -> Floats:
    """The most that any scenario's markets offer together, by period."""

    def depth_mwh(curves: list[Curve] | None) -> Floats:
        return each_period(problem, [curve[-1][0] if curve else 0 for curve in curves or [[]]])

    depths = [[depth_mwh(getattr(day, market)) for market in MARKETS] for day in problem.scenarios]
    deepest: Floats = np.sum(depths, axis=1).max(axis=0)
    return deepest


def _usable(problem: Problem, rate: Floats, most_sold: Floats) -> tuple[Floats, Floats]:
    """The rates, less what the store and the curves rule out anyway: a huge one would spoil the lattice."""
    fleet = problem.fleet
    low = np.append(fleet.initial_mwh, each_period(problem, fleet.min_mwh))
    high = np.append(fleet.initial_mwh, each_period(problem, fleet.max_mwh))
    bought = np.minimum(rate, _deepest_mwh(problem))
    spare = high[:-1] + bought * fleet.charge_efficiency - fleet.driving_mwh - low[1:]
    most_sold = np.clip(spare * fleet.discharge_efficiency, 0, most_sold)
    room = high[1:] + most_sold / fleet.discharge_efficiency + fleet.driving_mwh - low[:-1]
    return np.minimum(rate, np.clip(room / fleet.charge_efficiency, 0, bought) + most_sold), most_sold


def build_model(problem: Problem, is_self_schedule: bool) -> Model:
    fleet, scenarios = problem.fleet, problem.scenarios
    sell_prices = [problem.sell_price if s.sell_price is None else s.sell_price for s in scenarios]
    sell_price = np.stack([each_period(problem, price or 0.0) for price in sell_prices], axis=1)
    sells = np.array([price is not None for price in sell_prices])
    rate = each_period(problem, fleet.max_rate_mwh)
    most_sold = rate if fleet.max_discharge_mwh is None else np.minimum(rate, fleet.max_discharge_mwh)
    rate, most_sold = _usable(problem, rate, most_sold * sells.any())
    min_mwh, max_mwh = each_period(problem, fleet.min_mwh), each_period(problem, fleet.max_mwh)
    if fleet.final_mwh is not None:
        min_mwh[-1] = max_mwh[-1] = fleet.final_mwh
    closed: list[Curve] = [[]] * problem.periods
    day_ahead, adjustment, balancing = (
        _padded([getattr(scenario, market) or closed for scenario in scenarios], rate) for market in MARKETS
    )
    probability = np.array([scenario.probability for scenario in scenarios])
    return Model(
        day_ahead=day_ahead,
        adjustment=adjustment,
        balancing=balancing,
        is_self_schedule=is_self_schedule,
        rate_mwh=rate,
        most_sold_mwh=most_sold[:, None] * sells,
        cost_per_sold_mwh=problem.degradation_per_mwh - sell_price,
        charge_efficiency=fleet.charge_efficiency,
        discharge_efficiency=fleet.discharge_efficiency,
        initial_mwh=fleet.initial_mwh,
        driving_mwh=np.array(fleet.driving_mwh),
        min_mwh=min_mwh,
        max_mwh=max_mwh,
        probability=probability,
        tail=min(1 - problem.risk.alpha, probability.sum()),
        beta=problem.risk.beta,
    )
