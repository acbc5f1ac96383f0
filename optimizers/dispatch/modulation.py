"""Control by power: every session gets a constant power for the rest of the quarter-hour, or a pause."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Flags, Floats, Ints, compiled
from fleetvpp.optimizers.charging.problem import AWAKE_SHARE
from fleetvpp.optimizers.dispatch.window import SLOT_H, TINY


def modulate(
    plugged: NDArray[Any],
    now_h: float,
    target_kwh: Floats,
    order: Ints,
    due_kwh: Floats,
    must_run: Flags,
) -> Floats:
    """Gives each its `due_kwh`, then fills the request (the last of `target_kwh`) in the given order."""
    span_h = np.minimum(plugged["deadline_h"], SLOT_H) - now_h
    most_kwh = np.minimum(plugged["left_kwh"], plugged["power_kw"] * span_h)
    least_kwh = np.minimum(most_kwh, plugged["min_power_kw"] * span_h)
    least_kwh = np.where(must_run, np.maximum(least_kwh, AWAKE_SHARE * most_kwh), least_kwh)
    given_kwh = np.where(must_run | (due_kwh > TINY), np.clip(due_kwh, least_kwh, most_kwh), 0.0)
    sites = np.ascontiguousarray(plugged["site"])
    room_kwh = target_kwh - np.append(np.bincount(sites, given_kwh, len(target_kwh) - 1), given_kwh.sum())
    _fill(order, sites, least_kwh, most_kwh, given_kwh, room_kwh)
    # One that gets all it can take charges at full power, and stops when it is full.
    power_kw = np.where(given_kwh >= most_kwh - TINY, plugged["power_kw"], given_kwh / span_h)
    return np.where(given_kwh > 0, np.clip(power_kw, plugged["min_power_kw"], plugged["power_kw"]), 0.0)


@compiled
def _fill(
    order: Ints, sites: Ints, least_kwh: Floats, most_kwh: Floats, given_kwh: Floats, room_kwh: Floats
) -> None:
    for index in order:
        added_kwh = min(most_kwh[index] - given_kwh[index], room_kwh[sites[index]], room_kwh[-1])
        if added_kwh > 1e-6 and given_kwh[index] + added_kwh >= least_kwh[index]:
            given_kwh[index] += added_kwh
            room_kwh[sites[index]] -= added_kwh
            room_kwh[-1] -= added_kwh
