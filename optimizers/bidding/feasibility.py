"""Which stored energies each scenario can reach, and the first limit that it cannot meet."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.clearing import SLACK_MWH, TINY_MWH
from fleetvpp.optimizers.bidding.model import Model, each_period
from fleetvpp.optimizers.bidding.problem import Problem


class Infeasible(ValueError):
    """No bids meet the fleet's limits. Its text names the period and the limit."""


class NoBidsFound(RuntimeError):
    """The solver stopped without feasible bids, though some may exist."""


def _most_bought_mwh(model: Model) -> Floats:
    day_ahead = np.minimum(model.day_ahead.depth_mwh, model.most_bid_mwh[:, None])
    offered = day_ahead + model.adjustment.depth_mwh + model.balancing.depth_mwh
    return np.minimum(offered, model.rate_mwh[:, None])


def _changes_mwh(model: Model) -> tuple[Floats, Floats]:
    """The least and the most by which the store can change in each period."""
    driving = model.driving_mwh[:, None]
    most = _most_bought_mwh(model) * model.charge_efficiency - driving
    return -model.most_sold_mwh / model.discharge_efficiency - driving, most


def corridor_mwh(model: Model) -> tuple[Floats, Floats]:
    """The lowest and highest level at each period's end on any scenario's way through the day."""
    least, most = _changes_mwh(model)
    least, most = least.min(axis=1), most.max(axis=1)
    low, high = np.append(model.initial_mwh, model.min_mwh), np.append(model.initial_mwh, model.max_mwh)
    for period in range(len(most)):
        low[period + 1] = max(low[period + 1], low[period] + least[period])
        high[period + 1] = min(high[period + 1], high[period] + most[period])
    for period in range(len(most) - 1, 0, -1):
        low[period] = max(low[period], low[period + 1] - most[period])
        high[period] = min(high[period], high[period + 1] - least[period])
    return low[1:], np.maximum(low, high)[1:]


def _limit_of(problem: Problem, model: Model, period: int, is_upper: bool) -> str:
    is_final = period == problem.periods - 1 and problem.fleet.final_mwh is not None
    key = "final_mwh" if is_final else "max_mwh" if is_upper else "min_mwh"
    return f"fleet.{key} is {(model.max_mwh if is_upper else model.min_mwh)[period]:g}"


def check_limits(problem: Problem, model: Model) -> None:
    """Raises unless each scenario, taken alone, can be served."""
    fleet = problem.fleet
    floor, ceiling = each_period(problem, fleet.min_mwh), each_period(problem, fleet.max_mwh)
    least, most = _changes_mwh(model)
    rate = each_period(problem, fleet.max_rate_mwh)[:, None]
    # Where neither the rate nor the room in the store is what holds a purchase back.
    is_thin = (_most_bought_mwh(model) < rate - TINY_MWH) & (
        most < (ceiling - np.append(model.initial_mwh, floor[:-1]))[:, None] - TINY_MWH
    )
    low = high = np.full(len(model.probability), model.initial_mwh)
    for period in range(problem.periods):
        place = f"infeasible in {problem.name_of(period)}"
        lowest, highest = model.min_mwh[period], model.max_mwh[period]
        limits = f"fleet.min_mwh ({floor[period]:g}) and fleet.max_mwh ({ceiling[period]:g})"
        if floor[period] > ceiling[period] + TINY_MWH:
            raise Infeasible(f"{place}: no level lies between {limits}")
        if lowest < floor[period] - TINY_MWH or highest > ceiling[period] + TINY_MWH:
            raise Infeasible(f"{place}: fleet.final_mwh ({lowest:g}) does not lie between {limits}")
        low, high = low + least[period], high + most[period]
        if high.min() < lowest - TINY_MWH:
            scenario = int(high.argmin())
            way = "charging as fast as fleet.max_rate_mwh and fleet.max_mwh allow"
            if is_thin[: period + 1, scenario].any():
                way = f"buying all that the curves of scenario {scenario + 1} and fleet.max_rate_mwh allow"
            raise Infeasible(
                f"{place}: {_limit_of(problem, model, period, False)}, but {way}"
                f" leaves {high.min():g} MWh after driving, {lowest - high.min():.4g} MWh short"
            )
        if low.max() > highest + TINY_MWH:
            can_sell = model.most_sold_mwh[: period + 1, low.argmax()].any()
            way = "selling at its full rate, the fleet" if can_sell else "the fleet cannot discharge and"
            raise Infeasible(
                f"{place}: {_limit_of(problem, model, period, True)}, but {way} still holds {low.max():g} MWh"
            )
        low, high = np.maximum(low, lowest), np.minimum(high, highest)


def no_common_bids(problem: Problem, model: Model, breach_mwh: Floats) -> Infeasible:
    """Each scenario can be served alone, but not all by the same bids. Names a programme's first breach."""
    period, scenario, is_upper = np.argwhere(breach_mwh > min(SLACK_MWH, breach_mwh.max() / 2))[0].tolist()
    return Infeasible(
        f"infeasible in {problem.name_of(period)}: {_limit_of(problem, model, period, is_upper)}, and no"
        f" day-ahead bids that suit the other scenarios let scenario {scenario + 1} meet it;"
        " the later markets' curves hold too little to make up the difference"
    )
