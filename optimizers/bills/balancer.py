"""A plain load balancer: every car charges from its arrival, and they share the limit evenly."""

from itertools import pairwise

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bills.problem import Charged, PastSite
from fleetvpp.optimizers.load_profile import STEP_H, energy_by_step

FULL_KWH = 1e-9


def balance(site: PastSite) -> Charged:
    """Goes from one change to the next: an arrival, a departure, a full battery, or another room."""
    cars = site.cars
    room_kw = site.room_kw
    room_changes_h = (np.flatnonzero(room_kw[1:] != room_kw[:-1]) + 1) * STEP_H
    edges_h = np.unique(np.concatenate((cars.arrival_h, cars.departure_h, room_changes_h))).tolist()
    arrivals = sorted(range(len(cars.arrival_h)), key=cars.arrival_h.__getitem__, reverse=True)
    lack_kwh = cars.need_kwh.copy()
    present = np.zeros(0, np.int64)
    stretches = []
    for now_h, until_h in pairwise(edges_h):
        while arrivals and cars.arrival_h[arrivals[-1]] <= now_h:
            present = np.append(present, arrivals.pop())
        present = present[cars.departure_h[present] > now_h]
        shared_kw = room_kw[int(now_h / STEP_H)]
        while shared_kw > 0 and now_h < until_h and len(present := present[lack_kwh[present] > FULL_KWH]):
            power_kw = even_shares_kw(cars.max_kw[present], shared_kw)
            hours = min(until_h - now_h, (lack_kwh[present] / power_kw).min())
            lack_kwh[present] -= power_kw * hours
            stretches.append((now_h, now_h + hours, power_kw.sum()))
            now_h += hours
    start_h, end_h, total_kw = np.array(stretches).reshape(-1, 3).T
    return Charged(energy_by_step(start_h, end_h, total_kw, len(room_kw)), float(lack_kwh.clip(0).sum()))


def even_shares_kw(max_kw: Floats, shared_kw: float) -> Floats:
    """What a slow car cannot take goes to the others."""
    if max_kw.sum() <= shared_kw:
        return max_kw
    rising_kw = np.sort(max_kw)
    # The share of the rest, if all before each car take their most. The right one is the highest.
    shares_kw = (shared_kw - np.cumsum(rising_kw) + rising_kw) / np.arange(len(max_kw), 0, -1)
    return np.minimum(max_kw, float(shares_kw.max()))
