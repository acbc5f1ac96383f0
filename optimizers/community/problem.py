"""A community's day as numbers. Every array has one value a step, and power is positive when consumed."""

from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.arrays import Floats

# Less than this many kW or kWh is the solver's rounding.
TINY = 1e-6

Assignment = dict[int, int]  # A member's served requests and their vehicles, each by its place.


@dataclass(frozen=True)
class Tariff:
    hours: Floats  # Each step's length.
    import_per_kwh: Floats
    export_per_kwh: Floats
    peak_per_kw: float
    reserve_per_kw: float
    fee_per_kwh: float


@dataclass(frozen=True)
class Unit:
    """A load or a generator. It draws `base_kw`, less up to `range_kw` that it sheds or generates."""

    base_kw: Floats
    range_kw: Floats
    cost_per_kwh: Floats  # Of what it sheds or generates by choice.
    base_cost: float = 0.0  # Of `base_kw`, over the day.


@dataclass(frozen=True)
class Battery:
    capacity_kwh: float
    charge_kw: float
    efficiency: float
    initial_kwh: float
    final_kwh: float  # The least at the end of the day.


@dataclass(frozen=True)
class Store(Battery):
    discharge_kw: float
    discharge_efficiency: float
    cost_per_kwh: float


@dataclass(frozen=True)
class Request:
    leaves: int  # The first step away.
    returns: int  # The first step back.
    energy_kwh: float


@dataclass(frozen=True)
class Fleet:
    vehicles: tuple[Battery, ...] = ()
    requests: tuple[Request, ...] = ()
    limit_kw: Floats | None = None  # On all its charging together.

    def trips(self, assignment: Assignment) -> list[list[Request]]:
        """Each vehicle's requests."""
        trips: list[list[Request]] = [[] for _ in self.vehicles]
        for request, vehicle in assignment.items():
            trips[vehicle].append(self.requests[request])
        return trips


@dataclass(frozen=True)
class Participant:
    units: tuple[Unit, ...] = ()
    stores: tuple[Store, ...] = ()
    fleet: Fleet = Fleet()


def elapsed_h(hours: Floats) -> Floats:
    """The time as each step begins, and as the last one ends."""
    return np.concatenate([[0], np.cumsum(hours)])
