"""What the scheduler is told. Times are whole seconds from the epoch."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Floats, Ints

DONE_KWH = 1e-6
# A shortfall smaller than this is rounding.
SHORTFALL_KWH = 1e-3
# A discharged car could be full again this long before it leaves.
REFILL_MARGIN_H = 0.25
# Without a minimum current, a car that may not pause still needs this share of its power to stay awake.
AWAKE_SHARE = 0.01
VOLTS = 230.0
MOST_SINGLE_PHASE_KW = 7.4

CAR = np.dtype(
    [
        ("arrival_s", "i8"),  # In the future for one that a plan has yet to bring.
        ("due_s", "i8"),  # It should be done by then. Only a lack of room makes it charge later.
        ("departure_s", "i8"),
        ("hold_s", "i8"),  # Its wishes speak for the time until then; after it the site is free to choose.
        ("left_kwh", "f8"),
        ("firm_kwh", "f8"),  # The part that a route depends on, which comes before all other needs.
        ("spare_kwh", "f8"),  # The part that nobody has asked for, which raises no peak.
        ("claim_kwh", "f8"),  # Its whole need over its priority. Shortfalls are shared in this proportion.
        ("max_kw", "f8"),
        ("min_kw", "f8"),
        ("round_trip", "f8"),  # Energy given, over the energy that it takes to refill.
        ("pauses_left", "i8"),
        ("drawn_kw", "f8"),  # Just before now.
    ],
    align=True,
)
# A period of one car's constant power, which is negative for a discharge.
STRETCH = np.dtype([("car", "i8"), ("start_s", "i8"), ("end_s", "i8"), ("power_kw", "f8")])
# A group of cars that is expected. If the forecast is too low, it may want `margin_kwh` more.
NEWCOMER = np.dtype(
    [("arrival_s", "i8"), ("departure_s", "i8"), ("energy_kwh", "f8"), ("margin_kwh", "f8"), ("hours", "f8")]
)
Cars = NDArray[Any]
Stretches = NDArray[Any]
Newcomers = NDArray[Any]


class Steps(NamedTuple):
    """`values[i]` holds from `from_s[i]` on. The first also holds before its time."""

    from_s: Ints
    values: Floats

    @classmethod
    def constant(cls, value: float) -> "Steps":
        return cls(np.zeros(1, np.int64), np.array([float(value)]))

    def at(self, time_s: Ints | int) -> Floats:
        return np.asarray(self.values[np.maximum(0, np.searchsorted(self.from_s, time_s, side="right") - 1)])

    @property
    def changes_s(self) -> Ints:
        return np.asarray(self.from_s[1:][self.values[1:] != self.values[:-1]])


class PeakCharge(NamedTuple):
    """A price on the highest mean import over any one metering period."""

    per_kw: float
    free_kw: float  # Up to this it costs nothing more: it is paid already, or will be reached anyway.
    period_s: int = 900
    imported_kwh: float = 0.0  # So far in the present metering period.


class Prices(NamedTuple):
    import_per_kwh: Steps
    export_per_kwh: Steps
    building_kw: Steps  # Net of solar, so negative where there is a surplus.
    peak: PeakCharge | None = None


class Problem(NamedTuple):
    now_s: int
    cars: Cars
    room_kw: Steps  # What all the cars may draw together.
    wishes: Stretches = np.zeros(0, STRETCH)  # By car and then by time. Between them a held car waits.
    newcomers: Newcomers = np.zeros(0, NEWCOMER)
    prices: Prices | None = None  # Without them, a car that is not held charges as early as it can.


class Schedule(NamedTuple):
    stretches: Stretches  # By car and then by time.
    short_kwh: Floats  # What the room keeps from each car.
    crowded_out_kwh: float = 0.0  # What newcomers would lack if more came than expected.
    sooner_kwh: float = (
        0.0  # What held cars take in this quarter-hour beyond their wishes, for lack of room later.
    )


def stretches_from(car: Ints, start_s: Ints, end_s: Ints, power_kw: Floats) -> Stretches:
    stretches = np.empty(len(car), STRETCH)
    for field, column in zip(
        ("car", "start_s", "end_s", "power_kw"), (car, start_s, end_s, power_kw), strict=True
    ):
        stretches[field] = column
    return stretches


def joined(stretches: Stretches) -> Stretches:
    """Without the empty ones, and with neighbours of one car and power made one."""
    stretches = stretches[(stretches["end_s"] > stretches["start_s"]) & (stretches["power_kw"] != 0)]
    earlier, later = stretches[:-1], stretches[1:]
    begins = np.ones(len(stretches), np.bool_)
    begins[1:] = (later["car"] != earlier["car"]) | (later["start_s"] != earlier["end_s"])
    begins[1:] |= later["power_kw"] != earlier["power_kw"]
    whole = stretches[begins]
    whole["end_s"] = stretches["end_s"][np.roll(begins, -1)]
    return np.asarray(whole)


def least_power_kw(power_kw: Floats, min_current_a: float) -> Floats:
    """A charger is taken to use three phases if one could not carry its power."""
    phases = np.where(power_kw > MOST_SINGLE_PHASE_KW, 3, 1)
    return np.asarray(np.minimum(power_kw, phases * VOLTS * min_current_a / 1000))


def reachable_kwh(cars: Cars, now_s: int) -> Floats:
    """What each car could still get of its need with the site to itself."""
    hours = np.maximum(0, cars["departure_s"] - np.maximum(now_s, cars["arrival_s"])) / 3600
    return np.asarray(np.clip(cars["left_kwh"], 0, cars["max_kw"] * hours))
