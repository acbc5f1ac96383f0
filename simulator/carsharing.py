"""The carsharing fleet of Falabretti and Gulotta 2022 (Algorithm 1 and Table 1), in quarter-hours."""

import base64
import heapq
import io
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import DAY, QUARTER_H, quarter_of, quarter_start, quarters_of_day

BATTERY_KWH = 40.0
POWER_KW = 7.0
KWH_PER_KM = 0.2
PLUG_IN_CHANCE = 0.25

# Assumed: the paper gives its hourly curve only as a figure, and no speed, area or stations.
# fmt: off
HOURLY_WEIGHTS = np.array([
    2.6, 1.8, 1.1, 0.7, 0.6, 0.8, 1.5, 3.4, 5.6, 5.4, 4.6, 4.5,
    4.8, 5.0, 5.0, 5.1, 5.6, 6.6, 7.8, 7.9, 6.6, 5.0, 4.2, 3.8,
])
# fmt: on
FASTEST_KM_PER_H = 130.0
CITY_SIDE_KM = 13.5
STATIONS = 100
# Stations are chosen for this many vehicles at a time, which keeps the distances in the processor's cache.
BATCH = 250

STAY = np.dtype([("arrival", "i8"), ("departure", "i8"), ("station", "i8"), ("need_kwh", "f8")])
Stays = NDArray[Any]


class _Rentals(NamedTuple):
    """Vehicle by rental, in order of time; quarters are infinite where a vehicle has no more."""

    start: Floats
    end: Floats
    distance_km: Floats


def _draw_rentals(rng: np.random.Generator, first_quarter: int, back_at: Floats) -> _Rentals:
    counts = np.maximum(1, np.rint(rng.normal(4, 1, len(back_at))))
    shape = (len(counts), int(counts.max()))
    unused = np.arange(shape[1]) >= counts[:, None]
    distance_km = np.minimum(np.exp(rng.logistic(1.49, 0.43, shape)), BATTERY_KWH / KWH_PER_KM)
    # A rental that is too fast takes longer. Drawing its distance again would lose the paper's daily energy.
    duration_h = np.maximum(rng.gamma(2.98, 5.51, shape) / 60, distance_km / FASTEST_KM_PER_H)
    length = np.ceil(duration_h / QUARTER_H)
    chance = np.repeat(HOURLY_WEIGHTS / HOURLY_WEIGHTS.sum() / 4, 4)
    start = np.empty(shape)
    overlapping = np.arange(len(counts))  # Vehicles whose starts are drawn again.
    while len(overlapping):
        drawn = first_quarter + rng.choice(len(chance), (len(overlapping), shape[1]), p=chance)
        tried = start[overlapping] = np.sort(np.where(unused[overlapping], np.inf, drawn))
        previous_end = np.column_stack((back_at[overlapping], (tried + length[overlapping])[:, :-1]))
        overlapping = overlapping[((tried <= previous_end) & ~unused[overlapping]).any(axis=1)]
    return _Rentals(start, start + length, distance_km)


def _last_end(rentals: _Rentals) -> Floats:
    last: Floats = np.where(np.isfinite(rentals.end), rentals.end, 0).max(axis=1)
    return last


def _draw_stations(rng: np.random.Generator, stations: Floats, position: Floats, within_km: Floats) -> Ints:
    """Eq. 3: any station nearer than the distance driven, each as likely as the next; or -1."""
    chosen, (station_x, station_y) = np.empty(len(position), np.int64), stations.T.copy()
    for first in range(0, len(position), BATCH):
        batch = slice(first, first + BATCH)
        apart_km = np.sqrt((position[batch, :1] - station_x) ** 2 + (position[batch, 1:] - station_y) ** 2)
        lots = rng.random(apart_km.shape) * (apart_km < within_km[batch, None])
        best = lots.argmax(axis=1)
        chosen[batch] = np.where(lots[np.arange(len(best)), best] > 0, best, -1)
    return chosen


class Checkpoint(Model):
    """A fleet before one day's draw, so that a restart need not draw it from its first day."""

    drawn_from: str  # Its size, first day, zone and seed.
    day: date
    sessions: int  # So far.
    last_arrival: int  # The quarter of the last of them.
    plugs: list[list[tuple[int, int]]]
    generator: dict[str, Any]
    # The day's rentals are many times the size of all the rest, so they are drawn again, from this.
    rentals_generator: dict[str, Any]
    arrays: str  # An npz file in base64.


class _Fleet:
    """A vehicle's next need assumes that it got what charging on arrival would have given."""

    def __init__(self, vehicles: int, first_day: date, zone: ZoneInfo, seed: int) -> None:
        self.drawn_from = f"{vehicles}/{first_day}/{zone}/{seed}"
        self.sessions = self._last_arrival = 0
        self._day, self._zone, self._rng = first_day, zone, np.random.default_rng(seed)
        self._stations = self._rng.uniform(0, CITY_SIDE_KM, (STATIONS, 2))
        self._position = self._rng.uniform(0, CITY_SIDE_KM, (vehicles, 2))
        self._level_kwh = np.full(vehicles, BATTERY_KWH)
        self._pending = np.zeros(0, STAY)  # Those that arrive after the last midnight.
        # By station: a heap of (free from, plug).
        self._plugs: list[list[tuple[int, int]]] = [[] for _ in range(STATIONS)]
        self._today: _Rentals | None = None
        # What today's rentals are drawn from.
        self._back_at: Floats = np.zeros(vehicles)
        self._rentals_generator = self._rng.bit_generator.state

    def next_day(self) -> tuple[Stays, list[int]]:
        """The stays until midnight, in order of arrival, and the plug of each."""
        today = self._today or self._rentals()
        self._day, self._back_at = self._day + DAY, _last_end(today)
        self._today = self._rentals()
        stays = np.concatenate((self._pending, *self._drive(today, self._today)))
        stays = stays[np.lexsort([stays[key] for key in ("need_kwh", "station", "departure", "arrival")])]
        has_arrived = stays["arrival"] <= quarters_of_day(self._day, self._zone).start
        stays, self._pending = stays[has_arrived], stays[~has_arrived]
        self.sessions += len(stays)
        self._last_arrival = int(stays["arrival"].max(initial=self._last_arrival))
        return stays, self._take_plugs(stays)

    def _rentals(self) -> _Rentals:
        self._rentals_generator = self._rng.bit_generator.state
        return _draw_rentals(self._rng, quarters_of_day(self._day, self._zone).start, self._back_at)

    def _drive(self, today: _Rentals, tomorrow: _Rentals) -> Iterator[Stays]:
        """Every vehicle's first rental, then every second one, and so on."""
        rng, stations, position, level_kwh = self._rng, self._stations, self._position, self._level_kwh
        next_start = np.column_stack((today.start[:, 1:], np.full(len(position), np.inf)))
        next_start = np.minimum(next_start, tomorrow.start[:, :1])
        for rental in range(today.start.shape[1]):
            rented = np.flatnonzero(np.isfinite(today.start[:, rental]))
            distance_km = today.distance_km[rented, rental]
            level_kwh[rented] = np.maximum(0, level_kwh[rented] - distance_km * KWH_PER_KM)

            willing = np.flatnonzero(rng.random(len(rented)) < PLUG_IN_CHANCE)
            station = _draw_stations(rng, stations, position[rented[willing]], distance_km[willing])
            plugged, station = rented[willing[station >= 0]], station[station >= 0]

            heading = rng.uniform(0, 2 * np.pi, len(rented))
            moved_km = distance_km[:, None] * np.column_stack((np.cos(heading), np.sin(heading)))
            position[rented] = np.clip(position[rented] + moved_km, 0, CITY_SIDE_KM)
            position[plugged] = stations[station]

            arrival, departure = today.end[plugged, rental], next_start[plugged, rental]
            need_kwh = np.round(BATTERY_KWH - level_kwh[plugged], 2)
            level_kwh[plugged] += np.minimum(need_kwh, POWER_KW * QUARTER_H * (departure - arrival))
            yield np.rec.fromarrays((arrival, departure, station, np.maximum(need_kwh, 0.01)), dtype=STAY)

    def _take_plugs(self, stays: Stays) -> list[int]:
        """Each station has as many plugs as it ever needs."""
        taken = []
        for arrival, departure, station, _ in stays.tolist():
            heap = self._plugs[station]
            plug = heapq.heappop(heap)[1] if heap and heap[0][0] <= arrival else len(heap) + 1
            heapq.heappush(heap, (departure, plug))
            taken.append(plug)
        return taken

    def checkpoint(self) -> Checkpoint:
        file = io.BytesIO()
        np.savez(
            file,
            position=self._position,
            level_kwh=self._level_kwh,
            back_at=self._back_at,
            pending=self._pending,
        )
        return Checkpoint(
            drawn_from=self.drawn_from,
            day=self._day,
            sessions=self.sessions,
            last_arrival=self._last_arrival,
            plugs=self._plugs,
            generator=dict(self._rng.bit_generator.state),
            rentals_generator=dict(self._rentals_generator),
            arrays=base64.b64encode(file.getvalue()).decode(),
        )

    def go_on_from(self, checkpoint: Checkpoint) -> None:
        arrays = np.load(io.BytesIO(base64.b64decode(checkpoint.arrays)))
        self._position, self._level_kwh = arrays["position"], arrays["level_kwh"]
        self._back_at, self._pending = arrays["back_at"], arrays["pending"]
        self._day, self._plugs = checkpoint.day, [heap.copy() for heap in checkpoint.plugs]
        self.sessions, self._last_arrival = checkpoint.sessions, checkpoint.last_arrival
        self._rng.bit_generator.state = checkpoint.rentals_generator
        self._today = self._rentals()
        self._rng.bit_generator.state = checkpoint.generator


def carsharing_sessions(
    company: str,
    vehicles: int,
    first_day: date,
    zone: ZoneInfo,
    seed: int,
    after: datetime | None = None,
    checkpoints: dict[str, Checkpoint] | None = None,
) -> Iterator[Session]:
    """Those that arrive after `after`, in order and without end.

    It goes on from the company's checkpoint if that fits, and leaves a new one at each midnight.
    """
    fleet, last_left_out = _Fleet(vehicles, first_day, zone, seed), quarter_of(after) if after else -1
    stored = checkpoints.get(company) if checkpoints else None
    if stored and stored.drawn_from == fleet.drawn_from and stored.last_arrival <= last_left_out:
        fleet.go_on_from(stored)
    while True:
        first_number = fleet.sessions + 1
        stays, plugs = fleet.next_day()
        for index in np.flatnonzero(stays["arrival"] > last_left_out).tolist():
            arrival, departure, station, need_kwh = stays[index].item()
            yield Session(
                session_id=f"{company}-{first_number + index}",
                charger_id=f"{company}-{station:02}-{plugs[index]}",
                arrival=quarter_start(arrival),
                departure=quarter_start(departure),
                energy_kwh=need_kwh,
                max_power_kw=POWER_KW,
            )
        if checkpoints is not None:
            checkpoints[company] = fleet.checkpoint()
