"""The peak that a site should expect to pay for, whatever it does today."""

from collections.abc import Mapping

import numpy as np

from fleetvpp.optimizers.charging.problem import CAR, Newcomers, Prices, Problem, Steps
from fleetvpp.optimizers.charging.sharing import Sharing
from fleetvpp.optimizers.forecasting.like_days import KEPT_HOURS, values_of

# Less than a week would miss the busy weekdays.
LEAST_HOURS = 7 * 24


def foreseen_peak_kw(
    arrivals: Newcomers,
    building_kw: Mapping[int, float],
    *,
    hour: int,
    hours_left: int,
    limit_kw: float,
    period_s: int,
) -> float:
    """Returns the lowest peak that would have served the recent past's cars, with hindsight.

    That past is as long as the rest of the month: with ten days left, it is the last ten days.
    """
    hours = range(hour - min(KEPT_HOURS, max(LEAST_HOURS, hours_left)), hour)
    start_s = 3600 * hours.start
    end_s = 3600 * hours.stop
    building = Steps(np.arange(start_s, end_s, 900), np.nan_to_num(values_of(building_kw, hours)))
    arrivals = arrivals[(arrivals["arrival_s"] >= start_s) & (arrivals["departure_s"] <= end_s)]
    # The scheduler looks ahead as far as its last car stays, so it is given one that wants nothing.
    # Its arrival ends the others' last slot, which would otherwise stretch to the end.
    idle = np.zeros(1, CAR)
    idle["arrival_s"] = min(end_s - 1, arrivals["departure_s"].max(initial=start_s))
    idle["departure_s"] = idle["due_s"] = end_s
    idle["max_kw"] = 1
    room_kw = Steps(building.from_s, limit_kw - building.values)
    prices = Prices(Steps.constant(0), Steps.constant(0), evened_out(building, start_s, period_s))
    problem = Problem(start_s, idle, room_kw, newcomers=arrivals, prices=prices)
    return Sharing(problem, problem.wishes).lowest_peak_kw()


def evened_out(building_kw: Steps, now_s: int, period_s: int) -> Steps:
    """Turns a building's quarter-hours into the means of a peak's metering periods, from now on.

    An hour of 40, 4, 4 and 4 kW is a peak of 13 kW. A period with a surplus stays as it is, for cars to find.
    """
    if period_s == 900:
        return building_kw
    from_s, power_kw = building_kw
    period = from_s // period_s - from_s[0] // period_s
    seconds = from_s + 900 - np.maximum(from_s, now_s)
    mean_kw = np.bincount(period, power_kw * seconds) / np.bincount(period, seconds)
    has_surplus = np.bincount(period, power_kw < 0) > 0
    return Steps(from_s, np.where(has_surplus[period], power_kw, mean_kw[period]))
