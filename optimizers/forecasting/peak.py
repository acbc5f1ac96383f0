"""The peak that a site should expect to pay for, whatever it does today."""

from collections.abc import Mapping

import numpy as np

from fleetvpp.optimizers.charging.problem import CAR, Newcomers, Prices, Problem, Steps
from fleetvpp.optimizers.charging.sharing import Sharing
from fleetvpp.optimizers.forecasting.like_days import KEPT_HOURS, values_of

# Less than a week would miss the busy weekdays.
LEAST_HOURS = 7 * 24


def foreseen_peak_kw(
    arrivals: Newcomers, building_kw: Mapping[int, float], hour: int, hours_left: int, limit_kw: float
) -> float:
    """The rest of the month is taken to need what as long a time before now needed, with hindsight."""
    hours = min(KEPT_HOURS, max(LEAST_HOURS, hours_left))
    return _past_peak_kw(arrivals, building_kw, range(hour - hours, hour), limit_kw)


def _past_peak_kw(
    arrivals: Newcomers, building_kw: Mapping[int, float], hours: range, limit_kw: float
) -> float:
    """The lowest peak with which those hours' cars could have been served, with hindsight."""
    start_s, end_s = 3600 * hours.start, 3600 * hours.stop
    building = Steps(np.arange(start_s, end_s, 900), np.nan_to_num(values_of(building_kw, hours)))
    # The scheduler looks ahead as far as its last car stays, so it is given one that wants nothing.
    idle = np.zeros(1, CAR)
    idle["departure_s"] = idle["due_s"] = end_s
    idle["max_kw"] = 1
    prices = Prices(Steps.constant(0), Steps.constant(0), building)
    arrivals = arrivals[(arrivals["arrival_s"] >= start_s) & (arrivals["departure_s"] <= end_s)]
    problem = Problem(
        start_s, idle, Steps(building.from_s, limit_kw - building.values), newcomers=arrivals, prices=prices
    )
    return Sharing(problem, problem.wishes).lowest_peak_kw()
