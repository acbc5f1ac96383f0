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
from fleetvpp.optimizers.bidding.clearing import SLACK_MWH, Curves
from fleetvpp.optimizers.bidding.feasibility import no_common_bids
from fleetvpp.optimizers.bidding.formulation import Purchases, add_fleet
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.polish import polish
from fleetvpp.optimizers.bidding.problem import Problem
from fleetvpp.optimizers.bidding.programme import Programme, Steps, Term, one_step, scaled

USUAL_NODES = 100_000
# A large problem can spend hours on few nodes.
USUAL_SECONDS = 60.0
RELATIVE_GAP = 1e-6
# The share of the effort and the time that goes on finding the GA's start.
START_SHARE = 0.25


class _Outcome(NamedTuple):
    plan: Plan | None
    lower_bound: float
    is_infeasible: bool
    breach_mwh: Floats | None


def plan_or_refusal(
    problem: Problem, model: Model, budget: Budget, bound: float, is_elastic: bool
) -> tuple[Plan | None, float]:
    """The best plan found, and the better of two bounds. Raises Infeasible if it proves that none exists."""
    outcome = _solve(model, budget, is_elastic)
    if outcome.is_infeasible:
        breach_mwh = outcome.breach_mwh
        if breach_mwh is None:
            breach_mwh = _solve(model, budget, is_elastic=True).breach_mwh
        if breach_mwh is not None and breach_mwh.max() > SLACK_MWH:
            raise no_common_bids(problem, model, breach_mwh)
    return outcome.plan, max(bound, outcome.lower_bound)


def starting_plan(model: Model, budget: Budget, bound: float) -> tuple[Plan | None, float]:
    """For the GA: the best plan found on a share of the budget, and the better of two bounds."""
    share = Budget(budget.effort * START_SHARE, min(budget.seconds_left, USUAL_SECONDS) * START_SHARE)
    outcome = _solve(model, share, is_elastic=False)
    budget.stopped_by_clock |= share.stopped_by_clock
    return outcome.plan, max(bound, outcome.lower_bound)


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


def _add_energy(programme: Programme, curves: Curves) -> tuple[Steps, Term]:
    """The bid's energy: its place on each scenario's curve, and the term that subtracts it from a row."""
    shape = curves.depth_mwh.shape
    on_curve = _purchase(programme, curves)
    less_energy = programme.columns((shape[0], 1)), -np.ones(shape)
    programme.rows(shape, [*on_curve.times(1), less_energy], 0, 0)
    return on_curve, less_energy


def _add_self_schedule(programme: Programme, model: Model, purchases: Purchases) -> Steps:
    energy, _ = _add_energy(programme, model.day_ahead)
    purchases.add_steps(energy, model.day_ahead.price)
    return energy


def _add_priced_bids(programme: Programme, model: Model, purchases: Purchases) -> tuple[Steps, Steps]:
    """The bids' energy and price."""
    shape, (upto_mwh, prices) = model.shape, model.day_ahead
    each = np.ones(shape)
    big_mwh = model.most_bid_mwh[:, None] * each
    # A bid may ask for more than a curve holds, and is then cut, so each curve gets one more step.
    curves = Curves(np.dstack([upto_mwh, big_mwh]), np.dstack([prices, prices[..., -1:]]))
    energy, less_energy = _add_energy(programme, curves)
    price, quota = _price_steps(programme, model)
    programme.rows(shape, [*price.times(1), (programme.columns((shape[0], 1), low=-np.inf), -each)], 0, 0)

    # What is cleared is the lesser of the energy and the quota; `is_cut` says which.
    is_cut = programme.columns(shape, high=1, binary=True)
    cleared, cost = programme.columns(shape), programme.columns(shape, low=-np.inf)
    programme.rows(shape, [(cleared, 1), less_energy, (is_cut, big_mwh)], low=0)
    programme.rows(shape, [(cleared, 1), less_energy], high=0)
    programme.rows(shape, [(cleared, 1), (price.is_on, -quota), (is_cut, -big_mwh)], low=-big_mwh)
    programme.rows(shape, [(cleared, 1), (price.is_on, -quota)], high=0)
    # A whole bid pays the curve's price, and a cut one its own.
    big_cost = big_mwh * np.ptp(np.dstack([curves.price, 0 * each]), axis=(1, 2))[:, None]
    programme.rows(shape, [(cost, 1), *scaled(energy.times(curves.price), -1), (is_cut, big_cost)], low=0)
    programme.rows(shape, [(cost, 1), *scaled(price.times(quota), -1), (is_cut, -big_cost)], low=-big_cost)
    purchases.mwh.append((cleared[..., None], 1))
    purchases.cost.append((cost[..., None], 1))
    return energy, price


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


def _solve(model: Model, budget: Budget, is_elastic: bool) -> _Outcome:
    seconds = budget.seconds_left
    if np.isinf(seconds):
        seconds = USUAL_SECONDS * max(budget.effort, 1)
    nodes = min(max(1, round(USUAL_NODES * budget.effort)), 2**31 - 1)
    programme = Programme(mip_max_nodes=nodes, time_limit=seconds, mip_rel_gap=RELATIVE_GAP)
    purchases = Purchases([], [])
    if model.is_self_schedule:
        energy, price = _add_self_schedule(programme, model, purchases), None
    else:
        energy, price = _add_priced_bids(programme, model, purchases)
    later = []
    for curves in model.later_markets:
        later.append(_purchase(programme, curves))
        purchases.add_steps(later[-1], curves.price)
    fleet = add_fleet(programme, model, purchases, is_elastic)

    values = _solve_watched(
        programme, lambda done, took: budget.on_progress(max(done / nodes, took / max(seconds, 1)))
    )
    budget.stopped_by_clock |= programme.is_out_of_time
    status = programme.highs.getModelStatus()
    if values is None:
        return _Outcome(None, -np.inf, status == highspy.HighsModelStatus.kInfeasible, None)
    bid_price = model.top_price
    if price:
        bid_price = np.where(values[price.is_on] > 0.5, price.start, -np.inf).max(axis=(1, 2))
    trades = *(steps.read(values) for steps in later), values[fleet.sold]
    plan = polish(model, Plan(energy.read(values).min(axis=1), bid_price, *trades))
    bound = programme.highs.getInfo().mip_dual_bound / model.shape[1]
    # An optimum that cannot be polished is one that breaches a limit.
    is_infeasible = plan is None and status == highspy.HighsModelStatus.kOptimal
    return _Outcome(plan, bound, is_infeasible, values[fleet.breach])
