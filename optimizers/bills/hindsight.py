"""The least bill with hindsight. A long past is solved month by month, each with a look into the next."""

import hashlib
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bills.problem import Charged, PastCars, PastSite
from fleetvpp.optimizers.load_profile import STEP_H

# A programme's size is counted in the quarter-hours that its cars were plugged in.
MOST_AT_ONCE = 60_000
MOST_IN_A_MONTH = 150_000
MOST_IN_ALL = 1_000_000
LOOK_AHEAD_STEPS = 2 * 96


def is_too_large(site: PastSite) -> bool:
    cars = site.cars
    sizes = np.bincount(site.months[cars.first_steps], cars.end_steps - cars.first_steps, 1)
    return bool(sizes.max() > MOST_IN_A_MONTH or sizes.sum() > MOST_IN_ALL)


class Hindsight:
    """It remembers the months of its last answer, so a past that has only grown costs one more month."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[Floats, Floats]] = {}

    def charge(self, site: PastSite) -> Charged:
        earlier = self._known
        self._known = {}
        is_small = (site.cars.end_steps - site.cars.first_steps).sum() <= MOST_AT_ONCE
        cuts = [] if is_small else (np.flatnonzero(np.diff(site.months)) + 1).tolist()
        peaks_kw = np.zeros(site.peak_periods[-1] + 1)
        peaks_kw[0] = site.peak_so_far_kw
        charged = self._by_piece(site, cuts, peaks_kw, earlier)
        if site.peak_per_kw and len(cuts) >= len(peaks_kw):
            # The peak is the year's, so its first months may use the one that a later month reached.
            charged = self._by_piece(site, cuts, peaks_kw, earlier | self._known)
        return charged

    def _by_piece(
        self, site: PastSite, cuts: list[int], peaks_kw: Floats, earlier: dict[bytes, tuple[Floats, Floats]]
    ) -> Charged:
        """Raises `peaks_kw` as it goes."""
        cars = site.cars
        lack_kwh = cars.need_kwh.copy()
        kwh = np.zeros(len(site.other_kw))
        for first, end in pairwise([0, *cuts, len(kwh)]):
            chosen = (cars.end_steps > first) & (cars.first_steps < end + LOOK_AHEAD_STEPS)
            own = PastCars(
                cars.arrival_h[chosen], cars.departure_h[chosen], lack_kwh[chosen], cars.max_kw[chosen]
            )
            piece = _piece(site, own, slice(first, int(own.end_steps.max(initial=end))))
            paid_kw = peaks_kw[site.peak_periods[first] :][: piece.peak_periods[-1] + 1]
            key = hashlib.sha256(pickle.dumps((piece, paid_kw, end - first))).digest()
            self._known[key] = earlier.get(key) or _first_steps(piece, paid_kw, end - first)
            kwh[first:end], given_kwh = self._known[key]
            lack_kwh[chosen] = (lack_kwh[chosen] - given_kwh).clip(0)
            imported_kwh = (kwh + site.other_kw * STEP_H)[first:end].clip(0)
            windows = piece.peak_windows[: end - first]
            window_kw = np.bincount(windows, imported_kwh) / site.peak_window_h
            np.maximum.at(peaks_kw, site.peak_periods[first:end], window_kw[windows])
        return Charged(kwh, float(lack_kwh.sum()))


def _piece(site: PastSite, cars: PastCars, steps: slice) -> PastSite:
    start_h = steps.start * STEP_H
    return replace(
        site,
        cars=replace(
            cars, arrival_h=(cars.arrival_h - start_h).clip(0), departure_h=cars.departure_h - start_h
        ),
        other_kw=site.other_kw[steps],
        import_per_kwh=site.import_per_kwh[steps],
        export_per_kwh=site.export_per_kwh[steps],
        months=site.months[steps] - site.months[steps.start],
        peak_periods=site.peak_periods[steps] - site.peak_periods[steps.start],
        peak_windows=site.peak_windows[steps] - site.peak_windows[steps.start],
    )


def _first_steps(piece: PastSite, paid_peaks_kw: Floats, steps: int) -> tuple[Floats, Floats]:
    """What the best plan charges in its first steps: the kWh by step, and by car."""
    from fleetvpp.optimizers.bills.programme import cheapest_charges  # Only a tariff site needs HiGHS.

    car, step, kwh = cheapest_charges(piece, paid_peaks_kw)
    kept = step < steps
    by_step = np.bincount(step[kept], kwh[kept], steps)
    by_car = np.bincount(car[kept], kwh[kept], len(piece.cars.need_kwh))
    return by_step.astype(np.float64), by_car.astype(np.float64)
