"""A site's past, as the yardsticks see it. Time is in hours, or in quarter-hour steps, from its start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.load_profile import STEP_H


@dataclass(frozen=True)
class PastCars:
    arrival_h: Floats
    departure_h: Floats
    need_kwh: Floats
    max_kw: Floats

    @property
    def first_steps(self) -> Ints:
        return np.floor(self.arrival_h / STEP_H).astype(np.int64)

    @property
    def end_steps(self) -> Ints:
        return np.ceil(self.departure_h / STEP_H).astype(np.int64)


@dataclass(frozen=True)
class PastSite:
    """Each array has a value for every step. Every stay lies within the steps."""

    cars: PastCars
    limit_kw: float
    other_kw: Floats  # All that is not these cars. Negative while solar exceeds the building's load.
    import_per_kwh: Floats
    export_per_kwh: Floats
    months: Ints  # Each step's calendar month, numbered from 0.
    peak_per_kw: float
    peak_so_far_kw: float  # Of the first period.
    peak_periods: Ints  # Each step's month or year, numbered from 0.
    peak_windows: Ints  # The quarter-hour, half-hour or hour that each step lies in, numbered from 0.
    peak_window_h: float

    @property
    def room_kw(self) -> Floats:
        return np.maximum(self.limit_kw - self.other_kw, 0.0)


class UnsolvedError(Exception):
    """Its text says why there is no least bill."""


class Charged(NamedTuple):
    kwh: Floats  # By step, for all cars together.
    short_kwh: float
