"""A fleet's flexibility by quarter-hour, and the one store of energy that stands for it in a bid.

The backlog is what charging on arrival would have delivered, and the fleet has not or has given back.
"""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.problem import REFILL_MARGIN_H
from fleetvpp.optimizers.forecasting.baseline import LATE_SHARE, recoverable_kwh
from fleetvpp.optimizers.forecasting.like_days import KEPT_HOURS, like_hours
from fleetvpp.optimizers.load_profile import STEP_H

# Until the next forecast, and from a gate just before that to the end of the day that it is for.
FORECAST_QUARTERS = 56 * 4
# A stay is cut to this length, so that one forgotten car cannot grow the state.
LONGEST_STAY_H = 7 * 24.0
# The bids leave this share of the usable backlog in place, so that a forecast too high can still be taken.
LEAST_BACKLOG_SHARE = 0.2


class Flexibility(NamedTuple):
    """By step; the last two are at its end."""

    on_arrival_kwh: Floats
    most_charge_kwh: Floats
    most_discharge_kwh: Floats
    most_backlog_kwh: Floats
    most_lent_kwh: Floats  # Beyond the backlog of charging as late as possible.

    def in_hours(self, first_steps: list[int]) -> "Flexibility":
        last_steps = [step - 1 for step in first_steps[1:]] + [-1]
        flows = (np.add.reduceat(row, first_steps) for row in self[:3])
        return Flexibility(*flows, *(row[last_steps] for row in self[3:]))


def flexibility_of(sessions: Floats, round_trip: float) -> Flexibility:
    """Rows of arrival and departure in hours from step 0, kWh, kW, and how many kWh deep it may discharge."""
    arrival_h, departure_h = sessions.T[:2]
    first = (arrival_h // STEP_H).astype(np.int64)
    counts = np.ceil(departure_h / STEP_H).astype(np.int64) - first
    # One entry for each step of each stay.
    step = np.arange(counts.sum()) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    arrival, departure, need, power, depth = np.repeat(sessions, counts, axis=0).T
    need = np.minimum(need, power * (departure - arrival))
    begin, end = np.maximum(step * STEP_H, arrival), np.minimum((step + 1) * STEP_H, departure)
    before, after = (np.minimum(need, power * (time - arrival)) for time in (begin, end))
    left_if_late = np.minimum(need, power * (departure - end))
    deepest = np.minimum(depth, power * (departure - end - REFILL_MARGIN_H))
    lent = np.maximum(0, np.minimum(deepest, need + power * (end - arrival) / round_trip) - left_if_late)
    rows = (
        after - before,
        power * (end - begin),
        np.minimum(power * (end - begin), lent * round_trip),
        np.maximum(0, after - (need - left_if_late)),
        lent,
    )
    return Flexibility(*(np.bincount(step, row).astype(np.float64) for row in rows))


def add_sessions(by_quarter: dict[int, list[float]], sessions: Floats, round_trip: float) -> None:
    """Adds to columns of a Flexibility. The rows are those of `flexibility_of`, in epoch seconds."""
    if not len(sessions):
        return
    first, rows = int(sessions[:, 0].min() // 900), sessions.copy()
    rows[:, :2] = (rows[:, :2] - 900 * first) / 3600
    rows[:, 1] = np.minimum(rows[:, 1], rows[:, 0] + LONGEST_STAY_H)
    for quarter, column in enumerate(np.column_stack(flexibility_of(rows, round_trip)), first):
        by_quarter[quarter] = (column + by_quarter.get(quarter, 0.0)).tolist()


def expected(
    past: dict[int, list[float]],
    planned: dict[int, list[float]],
    since: int,
    quarters: range,
    room_kwh: Floats,
    zone: ZoneInfo,
) -> Floats:
    """A column for each quarter: the mean of like days from quarter `since` on, and what is planned.

    Cars can wait, or give, only as far as the room lets them make it up. `past` loses what is too old.
    """
    hours, idle = range(quarters.start // 4, quarters.stop // 4 + 1), [0.0] * len(Flexibility._fields)
    for quarter in [quarter for quarter in past if quarter < max(since, quarters.start - 4 * KEPT_HOURS)]:
        del past[quarter]
    before = range(min(hours.start, min(past, default=quarters.start) // 4), hours.start)
    known = np.array([past.get(quarter, idle) for quarter in range(4 * before.start, 4 * before.stop)])
    usual = (like_hours(hours, before, zone) @ known.reshape(-1, 4 * len(idle))).reshape(-1, len(idle))
    columns = usual[quarters.start % 4 :][: len(quarters)] + [
        planned.get(quarter, idle) for quarter in quarters
    ]
    rows = Flexibility(*columns.T)
    owed_kwh = recoverable_kwh(rows.most_backlog_kwh + rows.most_lent_kwh, rows.on_arrival_kwh, room_kwh)
    backlog_kwh = recoverable_kwh(rows.most_backlog_kwh, rows.on_arrival_kwh, room_kwh)
    rows = rows._replace(most_backlog_kwh=backlog_kwh, most_lent_kwh=np.maximum(0, owed_kwh - backlog_kwh))
    return np.column_stack(rows) if columns.any() else columns[:0]


class Store(NamedTuple):
    """By hour. Limits on the backlog are at its end, and can all be met."""

    first_backlog_kwh: float
    needed_kwh: Floats  # Charging on arrival, less what is already bought.
    rate_kwh: Floats
    discharge_kwh: Floats
    least_backlog_kwh: Floats
    most_backlog_kwh: Floats


def usual_backlog_kwh(most_backlog_kwh: float, share: float) -> float:
    """Where one day's plan ends and the next one's begins."""
    return min(LATE_SHARE, share) * most_backlog_kwh


def store_of(
    hours: Flexibility,
    share: float,
    limit_kwh: Floats,
    bought_kwh: Floats,
    offered_kwh: Floats,
    backlog_kwh: float,
    round_trip: float,
) -> Store:
    """A sum of cars promises more than the cars can keep, so only `share` of its flexibility is used.

    Where a limit is out of reach from `backlog_kwh`, it is moved to what can be reached, and what was
    bought and cannot be stored is written off: the plan must go on from wherever the fleet is.
    """
    arriving_kwh = hours.on_arrival_kwh
    rate_kwh = np.minimum(limit_kwh, arriving_kwh + share * (hours.most_charge_kwh - arriving_kwh))
    rate_kwh = np.maximum(0, rate_kwh - bought_kwh)
    discharge_kwh = np.minimum(rate_kwh, share * hours.most_discharge_kwh)
    # Only what has been discharged can be owed beyond the latest charging.
    owed_kwh = max(0.0, backlog_kwh - hours.most_backlog_kwh[0]) + np.cumsum(discharge_kwh) / round_trip
    most_kwh = share * hours.most_backlog_kwh + np.minimum(share * hours.most_lent_kwh, owed_kwh)
    most_kwh[-1] = usual_backlog_kwh(hours.most_backlog_kwh[-1], share)
    least_kwh = LEAST_BACKLOG_SHARE * share * hours.most_backlog_kwh
    needed_kwh, low, high = arriving_kwh - bought_kwh, backlog_kwh, backlog_kwh
    for hour in range(len(needed_kwh)):
        needed_kwh[hour] = max(needed_kwh[hour], -high)
        low, high = low + needed_kwh[hour] - min(rate_kwh[hour], offered_kwh[hour]), high + needed_kwh[hour]
        least_kwh[hour], most_kwh[hour] = min(least_kwh[hour], high), max(most_kwh[hour], low)
        low, high = max(low, least_kwh[hour]), min(high, most_kwh[hour])
    return Store(backlog_kwh, needed_kwh, rate_kwh, discharge_kwh, least_kwh, most_kwh)
