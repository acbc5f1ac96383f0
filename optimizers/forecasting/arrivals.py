"""The cars that a site should expect, and by how much that forecast may be too low.

Past sessions are kept as sums by the hour of their arrival and by how long they could wait, so that a
fleet of any size takes the same memory.
"""

from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.charging.problem import NEWCOMER, Newcomers
from fleetvpp.optimizers.forecasting.like_days import KEPT_HOURS, like_hours
from fleetvpp.optimizers.load_profile import energy_by_step

AHEAD_HOURS = 36
# The classes of how long a car could wait begin at these hours.
SLACK_CLASSES_H = (0.25, 1.0, 2.0, 4.0, 8.0, 14.0)
LONGEST_SLACK_H = 36.0
# Room is kept for this many standard deviations of the energy that arrives within SPREAD_HOURS.
DEVIATIONS = 2.0
SPREAD_HOURS = 5
# One like day says nothing of the spread, which is then taken to be this share of the mean.
UNKNOWN_SPREAD = 0.5

# By hour from the epoch and class, as one number: the kWh, and the kWh times three things in hours. These
# are the arrival's time into its hour, the charge's duration, and the slack.
ArrivalSums = dict[int, list[float]]
CLASSES = len(SLACK_CLASSES_H) + 1


def add_arrivals(sums: ArrivalSums, sessions: Floats) -> None:
    """`sessions` has rows of arrival and departure in epoch seconds, kWh and kW."""
    arrival_h, departure_h = sessions.T[:2] / 3600
    charge_h = np.minimum(sessions[:, 2] / sessions[:, 3], departure_h - arrival_h)
    slack_h = np.minimum(departure_h - arrival_h - charge_h, LONGEST_SLACK_H)
    kwh = charge_h * sessions[:, 3]
    keys = arrival_h.astype(np.int64) * CLASSES + np.searchsorted(SLACK_CLASSES_H, slack_h, side="right")
    rows = kwh[:, None] * np.column_stack((np.ones(len(kwh)), arrival_h % 1, charge_h, slack_h))
    for key, row in zip(keys[kwh > 0].tolist(), rows[kwh > 0].tolist(), strict=True):
        sums[key] = [round(old + new, 4) for old, new in zip(sums.get(key, (0, 0, 0, 0)), row, strict=True)]


def forget_old_arrivals(sums: ArrivalSums, now_s: int) -> None:
    for key in [key for key in sums if key // CLASSES < now_s // 3600 - KEPT_HOURS]:
        del sums[key]


def past_arrivals(sums: ArrivalSums) -> Newcomers:
    keys = np.array(list(sums), np.int64)
    return _groups(keys // CLASSES, np.array(list(sums.values())).reshape(-1, 4), 0.0)


def expected_arrivals(sums: ArrivalSums, hour: int, zone: ZoneInfo) -> Newcomers | None:
    """From that hour on, as on like days before it. None until a whole day has been seen."""
    keys = np.array([key for key in sums if hour - KEPT_HOURS <= key // CLASSES < hour], np.int64)
    if not len(keys) or (first := int(keys.min()) // CLASSES) > hour - 24:
        return None
    past = np.zeros(((hour - first) * CLASSES, 4))
    past[keys - first * CLASSES] = [sums[key] for key in keys.tolist()]
    weights = like_hours(range(hour, hour + AHEAD_HOURS), range(first, hour), zone)
    mean = (weights @ past.reshape(hour - first, -1)).reshape(-1, 4)

    hourly_kwh = past[:, 0].reshape(-1, CLASSES).sum(axis=1)
    around_kwh = np.convolve(hourly_kwh, np.ones(SPREAD_HOURS), "same")
    usual_kwh, days = weights @ around_kwh, (weights > 0).sum(axis=1)
    variance = np.maximum(0, weights @ around_kwh**2 - usual_kwh**2) * (days + 1) / np.maximum(1, days - 1)
    spread = np.where(days > 1, np.sqrt(variance) / np.maximum(usual_kwh, 1e-9), UNKNOWN_SPREAD)
    hours = np.repeat(np.arange(hour, hour + AHEAD_HOURS), CLASSES)
    return _groups(hours, mean, np.repeat(DEVIATIONS * spread, CLASSES))


def still_to_come(expected: Newcomers | None, now_s: int, chargers_kw: float) -> Newcomers:
    """Less the part of the present hour that has passed.

    Without a forecast, room is kept for as many chargers again as have been seen, busy all the time.
    """
    if expected is None:
        unknown = (now_s, now_s + 3600 * AHEAD_HOURS, 0.0, chargers_kw * AHEAD_HOURS, AHEAD_HOURS)
        return np.array([unknown] if chargers_kw else [], NEWCOMER)
    coming = expected.copy()
    share = np.clip(coming["arrival_s"] // 3600 + 1 - now_s / 3600, 0, 1)
    coming["energy_kwh"] *= share
    coming["margin_kwh"] *= share
    delay_s = np.maximum(0, now_s - coming["arrival_s"])
    coming["arrival_s"] += delay_s
    coming["departure_s"] += delay_s
    return np.asarray(coming[share > 0])


def _groups(hours: Ints, sums: Floats, margin_share: Floats | float) -> Newcomers:
    groups = np.zeros(len(hours), NEWCOMER)
    into_hour_h, charge_h, slack_h = sums.T[1:] / np.maximum(sums[:, 0], 1e-9)
    groups["arrival_s"] = 3600 * hours + np.minimum(3599, 3600 * into_hour_h)
    groups["hours"] = np.maximum(charge_h, 1 / 60)
    groups["departure_s"] = groups["arrival_s"] + np.ceil(3600 * (groups["hours"] + slack_h))
    groups["energy_kwh"] = sums[:, 0]
    groups["margin_kwh"] = sums[:, 0] * margin_share
    return groups[sums[:, 0] > 1e-3]


def on_arrival_kwh(sums: ArrivalSums, quarter: int, zone: ZoneInfo) -> Floats:
    """The usual load of charging on arrival, from that quarter-hour on."""
    first = min(sums, default=0) // CLASSES
    hours, past = range(quarter // 4, quarter // 4 + AHEAD_HOURS), past_arrivals(sums)
    if not len(past) or first >= hours.start:
        return np.zeros(0)
    start_h = past["arrival_s"] / 3600 - first
    load_kwh = energy_by_step(
        start_h, start_h + past["hours"], past["energy_kwh"] / past["hours"], 4 * (hours.start - first)
    )
    return np.asarray(
        (like_hours(hours, range(first, hours.start), zone) @ load_kwh.reshape(-1, 4)).ravel()[quarter % 4 :]
    )
