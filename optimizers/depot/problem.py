"""A stretch of a depot's work as arrays. Times are minutes from its origin; routes are presorted."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Flags, Floats, Ints

Records = NDArray[Any]

ROUTE = np.dtype(
    [
        ("earliest_start", "i8"),
        ("latest_start", "i8"),
        ("duration", "i8"),
        ("weight", "f8"),
        # Its place in the plan before this one, or -1.
        ("last_vehicle", "i8"),
        ("last_driver", "i8"),
        ("last_start", "i8"),
        ("is_held", "i8"),  # It keeps that place if it can.
    ]
)
VEHICLE = np.dtype([("battery_kwh", "f8"), ("reserve_kwh", "f8"), ("level_kwh", "f8"), ("ready", "i8")])
DRIVER = np.dtype([("energy_factor", "f8"), ("ready", "i8"), ("soonest", "i8")])
TRIP = np.dtype([("vehicle", "i8"), ("driver", "i8"), ("start", "i8")])
STAY = np.dtype([("vehicle", "i8"), ("plug", "i8"), ("start", "i8"), ("end", "i8"), ("energy_kwh", "f8")])


class Rules(NamedTuple):
    rest_min: int
    changeover_min: int
    efficiency: float
    partial_charging: bool
    balance_stations: bool
    # A vehicle takes a plug for this share of its idle time, or as long as its next route needs.
    plug_share: float
    fill_up_at_end: bool


class DepotProblem(NamedTuple):
    routes: Records
    vehicles: Records
    drivers: Records
    energy_kwh: Floats  # route by vehicle; infinite where it may not drive it
    charge_kw: Floats  # vehicle by plug; zero where the connectors differ
    plug_opens: Ints  # vehicle by plug; later for all but the vehicle that was on it last
    plug_station: Ints
    station_kwh: Floats  # Delivered so far.
    vehicle_free: Flags  # vehicle by minute
    vehicle_run: Ints  # vehicle by minute: see `runs`
    driver_run: Ints  # driver by minute
    driver_back: Ints  # By a trip's start: the first minute at which its driver may be used again.
    plug_free: Flags  # plug by minute
    limit_kw: Floats  # by minute
    rules: Rules


class Plan(NamedTuple):
    """Filled in by the decoder, and reused from one order to the next."""

    trips: Records  # By route; the vehicle is -1 if it is unserved.
    stays: Records  # Ends at the first whose vehicle is -1.
    drawn_kw: Floats  # plug by minute; meaningful only during stays
    plug_free: Flags
    headroom_kw: Floats
    vehicles: Records
    drivers: Records
    station_kwh: Floats

    @classmethod
    def for_problem(cls, depot: DepotProblem) -> "Plan":
        return cls(
            np.zeros(len(depot.routes), TRIP),
            np.full(len(depot.routes) + len(depot.vehicles) + 1, -1, STAY),
            np.zeros(depot.plug_free.shape),
            depot.plug_free.copy(),
            depot.limit_kw.copy(),
            depot.vehicles.copy(),
            depot.drivers.copy(),
            depot.station_kwh.copy(),
        )

    def booked_stays(self) -> Records:
        return self.stays[: np.argmax(self.stays["vehicle"] < 0)]


def runs(free: Flags) -> Ints:
    """For each minute, how long the resource stays free; or, negated, how long it stays unavailable."""
    minutes = np.arange(free.shape[1])
    changes_at = np.where(free[:, 1:] != free[:, :-1], minutes[1:], len(minutes))
    changes_at = np.column_stack((changes_at, np.full(len(free), len(minutes))))
    lasts = np.minimum.accumulate(changes_at[:, ::-1], axis=1)[:, ::-1] - minutes
    return np.ascontiguousarray(np.where(free, lasts, -lasts), np.int64)
