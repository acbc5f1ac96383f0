"""A day-ahead baseline and reserve offers that a fleet can deliver.

The backlog is the energy that charging on arrival would have delivered by now, and the fleet has
not. At zero the fleet cannot charge more, and at its greatest it cannot charge less. The baseline
steers it towards a level between the two, which leaves room for forecast errors and for reserve.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.load_profile import STEP_H, energy_by_step

# The target lies this far from charging on arrival towards charging as late as possible.
LATE_SHARE = 0.35
# Where prices vary, this share of the target follows the cheapest schedule. The rest keeps room for errors.
CHEAP_SHARE = 0.5
# The share of the backlog's distance from its target that each step makes up.
CORRECTION_GAIN = 1 / 24
# An offer is what the fleet could keep up for this long.
SUSTAIN_H = 3.0
# The target uses this share of a site's room, so that a backlog larger than expected can still be made up.
USABLE_ROOM = 0.9


class Demand(NamedTuple):
    """By quarter-hour; backlogs are at its end."""

    on_arrival_kwh: Floats
    target_kwh: Floats
    target_backlog_kwh: Floats
    most_backlog_kwh: Floats


def demand_of(
    arrival_h: Floats, departure_h: Floats, energy_kwh: Floats, power_kw: Floats, price_by_step: Floats
) -> Demand:
    """The target is a blend of schedules that each car could really keep, so the fleet can keep it too."""
    steps = len(price_by_step)
    charge_h = np.minimum(energy_kwh / power_kw, departure_h - arrival_h)
    on_arrival = energy_by_step(arrival_h, arrival_h + charge_h, power_kw, steps)
    latest = energy_by_step(departure_h - charge_h, departure_h, power_kw, steps)
    target = on_arrival + LATE_SHARE * (latest - on_arrival)
    if np.ptp(price_by_step) > 0:
        cheapest = _cheapest_kwh(arrival_h, departure_h, power_kw * charge_h, power_kw, price_by_step)
        target += CHEAP_SHARE * (cheapest - target)
    return Demand(on_arrival, target, np.cumsum(on_arrival - target), np.cumsum(on_arrival - latest))


def _cheapest_kwh(
    arrival_h: Floats, departure_h: Floats, energy_kwh: Floats, power_kw: Floats, price_by_step: Floats
) -> Floats:
    """Fills the cheapest price first, and spreads each car evenly over the steps that share a price."""
    load_kwh, left_kwh = np.zeros(len(price_by_step)), energy_kwh.copy()
    edges_h = np.arange(len(price_by_step) + 1) * STEP_H
    for price in np.unique(price_by_step):
        at_price = price_by_step == price
        hours_until = np.concatenate(([0], np.cumsum(at_price) * STEP_H))
        open_h = np.interp(departure_h, edges_h, hours_until) - np.interp(arrival_h, edges_h, hours_until)
        drawn_kw = np.minimum(power_kw, left_kwh / np.maximum(open_h, 1e-9)) * (open_h > 1e-9)
        left_kwh = np.maximum(0, left_kwh - drawn_kw * open_h)
        load_kwh += at_price * energy_by_step(arrival_h, departure_h, drawn_kw, len(load_kwh))
    return load_kwh


def within_room(demand: Demand, room_kwh: Floats) -> Demand:
    """What one site can keep of that. What its room cuts off is charged sooner, or failing that later."""
    arriving_kwh = demand.on_arrival_kwh
    room_kwh = np.minimum(
        room_kwh, arriving_kwh.sum() + demand.most_backlog_kwh.max()
    )  # Keeps the sums exact.
    usable_kwh = USABLE_ROOM * room_kwh
    wished_kwh = recoverable_kwh(demand.target_backlog_kwh, arriving_kwh, usable_kwh)
    before_kwh = demand.target_backlog_kwh[0] + demand.target_kwh[0] - arriving_kwh[0]
    before_kwh = min(before_kwh, max(0.0, wished_kwh[0] + usable_kwh[0] - arriving_kwh[0]))
    piled_kwh = np.cumsum(arriving_kwh - room_kwh)
    backlog_kwh = piled_kwh + np.maximum(before_kwh, np.maximum.accumulate(wished_kwh - piled_kwh))
    most_kwh = np.maximum(backlog_kwh, recoverable_kwh(demand.most_backlog_kwh, arriving_kwh, room_kwh))
    return Demand(
        arriving_kwh, arriving_kwh - np.diff(backlog_kwh, prepend=before_kwh), backlog_kwh, most_kwh
    )


def recoverable_kwh(backlog_kwh: Floats, arriving_kwh: Floats, room_kwh: Floats) -> Floats:
    """The backlog, or less where the room could not bring it down as fast as it falls."""
    spare_kwh = np.cumsum(room_kwh - arriving_kwh)
    reachable_kwh = np.minimum.accumulate((backlog_kwh + spare_kwh)[::-1])[::-1] - spare_kwh
    return np.asarray(np.maximum(0, reachable_kwh))


def steer(
    demand: Demand, backlog_kwh: float, bought_kwh: Floats, called_share: float, room_kwh: Floats
) -> tuple[Floats, Floats]:
    """Projects the backlog, choosing the baseline wherever `bought_kwh` is NaN.

    `called_share` is the expected net activation, as a share of the baseline. Returns the baseline
    and the backlog after each step.
    """
    baseline_kwh, backlogs_kwh = bought_kwh.copy(), np.empty(len(bought_kwh))
    for step in range(len(bought_kwh)):
        arriving_kwh = demand.on_arrival_kwh[step]
        if np.isnan(baseline_kwh[step]):
            excess_kwh = (
                backlog_kwh + arriving_kwh - demand.target_kwh[step] - demand.target_backlog_kwh[step]
            )
            wanted_kwh = demand.target_kwh[step] + CORRECTION_GAIN * excess_kwh
            available_kwh = backlog_kwh + arriving_kwh
            wanted_kwh = min(
                max(wanted_kwh, available_kwh - demand.most_backlog_kwh[step], 0.0),
                available_kwh,
                room_kwh[step],
            )
            baseline_kwh[step] = wanted_kwh / (1 + called_share)
        backlog_kwh += arriving_kwh - baseline_kwh[step] * (1 + called_share)
        backlog_kwh = backlogs_kwh[step] = max(0.0, min(backlog_kwh, demand.most_backlog_kwh[step]))
    return baseline_kwh, backlogs_kwh


def reserve_offer_kw(baseline_kwh: float, backlog_kwh: float, most_backlog_kwh: float) -> tuple[float, float]:
    """(up, down). Up is charging less, which the backlog must have room for."""
    up_kw = min(baseline_kwh / STEP_H, max(0.0, most_backlog_kwh - backlog_kwh) / SUSTAIN_H)
    return up_kw, min(baseline_kwh / STEP_H, backlog_kwh / SUSTAIN_H)
