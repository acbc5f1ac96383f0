"""The smallest connection, in whole kW, that carries a site's building and serves every driver."""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np

from fleetvpp.optimizers.bills.balancer import balance
from fleetvpp.optimizers.bills.hindsight import Hindsight
from fleetvpp.optimizers.bills.problem import PastSite
from fleetvpp.optimizers.load_profile import STEP_H

UNNOTICED_KWH = 0.01  # For all drivers together.


def smallest_with_hindsight_kw(site: PastSite) -> int:
    """It is the peak of a site that pays for nothing else."""
    steps = len(site.other_kw)
    peak_only = replace(
        site,
        limit_kw=math.inf,
        import_per_kwh=np.zeros(steps),
        export_per_kwh=np.zeros(steps),
        peak_per_kw=1.0,
        peak_so_far_kw=max(0.0, site.other_kw.max()),
        peak_periods=np.zeros(steps, np.int64),
        peak_windows=np.arange(steps),
        peak_window_h=STEP_H,
    )
    peak_kw = (site.other_kw + Hindsight().charge(peak_only).kwh / STEP_H).max()
    return max(1, math.ceil(peak_kw - 1e-4))


def smallest_for_balancer_kw(site: PastSite) -> int:
    """Found by halving, since a higher limit leaves no car further behind."""
    building_kw = max(1, math.ceil(site.other_kw.max()))
    limits_kw = range(building_kw, building_kw + math.ceil(_most_at_once_kw(site)) + 1)
    unavoidable_kwh = balance(replace(site, limit_kw=math.inf)).short_kwh

    def serves_everyone(limit_kw: int) -> bool:
        return balance(replace(site, limit_kw=limit_kw)).short_kwh <= unavoidable_kwh + UNNOTICED_KWH

    return limits_kw[bisect_left(limits_kw, True, key=serves_everyone)]


def _most_at_once_kw(site: PastSite) -> float:
    cars = site.cars
    order = np.argsort(np.concatenate((cars.departure_h, cars.arrival_h)), kind="stable")
    return float(np.concatenate((-cars.max_kw, cars.max_kw))[order].cumsum().max(initial=0))
