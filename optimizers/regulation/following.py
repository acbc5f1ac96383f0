"""Shares a regulation signal among parked vehicles."""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats


def follow(
    basepoint_kw: Floats,
    least_kw: Floats,
    most_kw: Floats,
    regulates: Flags,
    signal_kw: float,
    room_kw: float,
    export_kw: float = np.inf,
) -> Floats:
    """Each takes the signal in proportion to what it has left that way, so others make up for one at its end.

    Together they charge at no more than `room_kw`, which goes first to those that are not regulating,
    and give back no more than `export_kw`.
    """
    power_kw = np.clip(basepoint_kw, least_kw, most_kw)
    wanted_kw = signal_kw + (basepoint_kw - power_kw).sum()
    spare_kw = ((most_kw if wanted_kw > 0 else least_kw) - power_kw) * regulates
    if spare_kw.any():
        power_kw += spare_kw * min(1.0, wanted_kw / spare_kw.sum())
    for group in (~regulates, regulates):
        charging = group & (power_kw > 0)
        if (total_kw := power_kw[charging].sum()) > room_kw:
            power_kw[charging] *= room_kw / total_kw
        room_kw = max(0.0, room_kw - total_kw)
    if (given_kw := -power_kw[power_kw < 0].sum()) > export_kw:
        power_kw[power_kw < 0] *= export_kw / given_kw
    # Towards zero, so that rounding passes no limit.
    rounded_kw: Floats = np.trunc(power_kw * 1000) / 1000 + 0.0
    return rounded_kw
