"""What a plan must start from and fit around."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import count
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.minute_grid import MINUTE, MinuteGrid
from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.depot import Depot, Unavailability
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import DAY, local_time


@dataclass
class Situation:
    depot: Depot
    zone: ZoneInfo
    now: datetime
    level_kwh: dict[str, float]  # Each vehicle's, once its fixed trips and charges are over.
    limit_kw: float = 1e9
    limits: Sequence[PowerLimit] = ()
    # Fixed: what has begun, guests' slots, and earlier parts of this plan.
    trips: list[Trip] = field(default_factory=list)
    charges: list[Charge] = field(default_factory=list)
    driver_factors: Mapping[str, float] = field(default_factory=dict)
    tariff: Callable[[MinuteGrid], Floats] | None = None
    # By job, from the plan before: where it was, and its key in each candidate.
    last_trips: Mapping[str, Trip] = field(default_factory=dict)
    population: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def closures(self, start: datetime, end: datetime) -> Iterator[Unavailability]:
        """Those that overlap the time from `start` to `end`, recurring maintenance included."""
        yield from (c for c in self.depot.unavailable if c.end > start and c.start < end)
        for work in self.depot.maintenance:
            first = work.start.astimezone(self.zone)
            for number in count(max(0, (start - work.end) // DAY // work.every_days - 1)):
                begins = local_time(first.date() + number * work.every_days * DAY, self.zone, first.time())
                if begins >= end:
                    break
                if (ends := begins + (work.end - work.start)) > start:
                    yield Unavailability(resource_id=work.resource_id, start=begins, end=ends)

    def available(self, grid: MinuteGrid, resource_ids: Sequence[str]) -> Flags:
        rows = {resource_id: row for row, resource_id in enumerate(resource_ids)}
        free = np.ones((len(rows), grid.minutes), np.bool_)
        for closure in self.closures(grid.origin, grid.time(grid.minutes)):
            if closure.resource_id in rows:
                free[rows[closure.resource_id], grid.touched(closure.start, closure.end)] = False
        return free

    def driver_back_at(self, trip: Trip) -> datetime:
        rested = trip.end + self.depot.settings.rest_between_routes_min * MINUTE
        return rested if self.depot.settings.reuse_drivers else max(rested, self.next_midnight(trip.start))

    def next_midnight(self, moment: datetime) -> datetime:
        return local_time(moment.astimezone(self.zone).date() + DAY, self.zone)

    def prices(self, grid: MinuteGrid) -> Floats:
        """The depot's own where it has them, else its retailer's tariff. A minute without one is dear."""
        given = [
            price
            for price in self.depot.prices
            if price.end > grid.origin and grid.floor(price.start) < grid.minutes
        ]
        series = (
            self.tariff(grid)
            if self.tariff
            else np.full(grid.minutes, max((p.price_per_kwh for p in given), default=0.0))
        )
        for price in given:
            series[grid.touched(price.start, price.end)] = price.price_per_kwh
        return series
