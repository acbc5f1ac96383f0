"""The paper's mixed-integer programme (Eq. 10 to 36, and 59 to 63 for a self-schedule) in HiGHS.

Eq. 15 and 17 are left out: they cap a cost that is minimised anyway, and they fail at negative prices.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import highspy
import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.model import Curves, Model, Plan
from fleetvpp.optimizers.bidding.polish import polish
from fleetvpp.optimizers.bidding.programme import Programme, Steps, Term, add_fleet, one_step, scaled

USUAL_NODES = 100_000
# A large problem can spend hours on few nodes.
USUAL_SECONDS = 60.0
RELATIVE_GAP = 1e-6


class Outcome(NamedTuple):
    plan: Plan | None
    lower_bound: float
    is_infeasible: bool
    breach_mwh: Floats | None


def _purchase(programme: Programme, curves: Curves) -> Steps:
    exists = curves.width_mwh > 0
    exists[..., 0] = True
    return one_step(programme, curves.start_mwh, curves.width_mwh, exists)


def _price_steps(programme: Programme, model: Model) -> tuple[Steps, Floats]:
    """The bid's price on each scenario's curve, and each step's quota. The first lies below the curve.

    A step ends at the last price of any scenario before the next step, or a tie could count as both.
    """
    price = model.day_ahead.price
    lowest = np.broadcast_to(price.min(axis=(1, 2), keepdims=True), price[..., :1].shape)
    start = np.concatenate([lowest, price], axis=-1)
    following = np.concatenate([price, lowest + np.inf], axis=-1)
    end = np.empty(start.shape)
    for period, prices in enumerate(map(np.unique, price)):
        end[period] = prices[np.searchsorted(prices, following[period]) - 1]
    quota = np.concatenate([np.zeros(lowest.shape), model.day_ahead.upto_mwh], axis=-1)
    return one_step(programme, start, end - start, following > start), quota


def _day_ahead(programme: Programme, model: Model) -> tuple[Steps, Steps | None, list[Term], list[Term]]:
    """The bid's energy and price, and the terms for what it buys and costs."""
    shape, curves = model.shape, model.day_ahead
    each = np.ones(shape)
    if not model.is_self_schedule:
        # A priced bid may ask for more than a curve holds, and is then cut.
        beyond = (model.most_bid_mwh[:, None] * each)[..., None]
        curves = Curves(
            np.dstack([curves.upto_mwh, beyond]), np.dstack([curves.price, curves.price[..., -1:]])
        )
    energy, x = _purchase(programme, curves), programme.columns((shape[0], 1))
    programme.rows(shape, [*energy.times(1), (x, -each)], 0, 0)
    if model.is_self_schedule:
        return energy, None, energy.times(1), energy.times(curves.price)

    (price, quota), p = _price_steps(programme, model), programme.columns((shape[0], 1), low=-np.inf)
    programme.rows(shape, [*price.times(1), (p, -each)], 0, 0)
    is_cut = programme.columns(shape, high=1, binary=True)
    cleared, cost = programme.columns(shape), programme.columns(shape, low=-np.inf)
    big_mwh = model.most_bid_mwh[:, None] * each
    big_cost = big_mwh * np.ptp(np.dstack([curves.price, 0 * each]), axis=(1, 2))[:, None]
    programme.rows(shape, [(cleared, 1), (x, -each), (is_cut, big_mwh)], low=0)
    programme.rows(shape, [(cleared, 1), (x, -each)], high=0)
    programme.rows(shape, [(cleared, 1), (price.is_on, -quota), (is_cut, -big_mwh)], low=-big_mwh)
    programme.rows(shape, [(cleared, 1), (price.is_on, -quota)], high=0)
    programme.rows(shape, [(cost, 1), *scaled(energy.times(curves.price), -1), (is_cut, big_cost)], low=0)
    programme.rows(shape, [(cost, 1), *scaled(price.times(quota), -1), (is_cut, -big_cost)], low=-big_cost)
    return energy, price, [(cleared[..., None], 1)], [(cost[..., None], 1)]


def _solve_watched(programme: Programme, on_progress: Callable[[int, float], None]) -> Floats | None:
    """In a thread, since HiGHS would swallow a Ctrl-C. Progress is in nodes and seconds."""
    is_stopped = threading.Event()

    def watch(event: Any) -> None:
        on_progress(event.data_out.mip_node_count, event.data_out.running_time)
        event.data_in.user_interrupt = is_stopped.is_set()

    programme.highs.cbMipInterrupt.subscribe(watch)
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(programme.solve).result()
        finally:
            is_stopped.set()


def solve_milp(model: Model, budget: Budget, is_elastic: bool = False) -> Outcome:
    seconds = (
        budget.seconds_left if np.isfinite(budget.seconds_left) else USUAL_SECONDS * max(budget.effort, 1)
    )
    nodes = min(max(1, round(USUAL_NODES * budget.effort)), 2**31 - 1)
    programme = Programme(mip_max_nodes=nodes, time_limit=seconds, mip_rel_gap=RELATIVE_GAP)
    energy, price, bought, cost = _day_ahead(programme, model)
    later = [_purchase(programme, curves) for curves in model.later_markets]
    for steps, curves in zip(later, model.later_markets, strict=True):
        bought += steps.times(1)
        cost += steps.times(curves.price)
    fleet, highs = add_fleet(programme, model, bought, cost, is_elastic), programme.highs
    values = _solve_watched(
        programme, lambda done, took: budget.on_progress(max(done / nodes, took / max(seconds, 1)))
    )
    status = highs.getModelStatus()
    budget.stopped_by_clock |= programme.is_out_of_time
    bound = highs.getInfo().mip_dual_bound / model.shape[1]
    if values is None:
        return Outcome(None, -np.inf, status == highspy.HighsModelStatus.kInfeasible, None)
    bid_price = model.top_price
    if price:
        bid_price = np.where(values[price.is_on] > 0.5, price.start, -np.inf).max(axis=(1, 2))
    trades = *(steps.read(values) for steps in later), values[fleet.sold]
    plan = polish(model, Plan(energy.read(values).min(axis=1), bid_price, *trades))
    return Outcome(
        plan, bound, plan is None and status == highspy.HighsModelStatus.kOptimal, values[fleet.breach]
    )
