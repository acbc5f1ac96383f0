"""Converts between times and the minutes on which the decoders work. Rounding is always to the safe side."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.quarters import at_second

MINUTE = timedelta(minutes=1)
# How far ahead a public plug can be booked.
BOOKING_HORIZON = timedelta(days=7)
# How long past its deadline a vehicle that cannot go on without its charge may stay.
OVERSTAY = timedelta(hours=12)


def next_whole_minute(moment: datetime) -> datetime:
    return at_second(60 * math.ceil(moment.timestamp() / 60))


class MinuteGrid:
    def __init__(self, now: datetime, end: datetime) -> None:
        self.origin = next_whole_minute(now)
        self.minutes = max(1, math.ceil((end - self.origin) / MINUTE))

    def floor(self, moment: datetime) -> int:
        return min(max(0, math.floor((moment - self.origin) / MINUTE)), self.minutes)

    def ceil(self, moment: datetime) -> int:
        return min(max(0, math.ceil((moment - self.origin) / MINUTE)), self.minutes)

    def touched(self, start: datetime, end: datetime) -> slice:
        return slice(self.floor(start), self.ceil(end))

    def time(self, minute: int) -> datetime:
        return self.origin + int(minute) * MINUTE

    def limit_kw(self, capacity_kw: float, limits: Iterable[PowerLimit]) -> Floats:
        series = np.full(self.minutes, float(capacity_kw))
        for limit in limits:
            during = self.touched(limit.start, limit.end)
            series[during] = np.minimum(series[during], limit.limit_kw)
        return series

    def power_kw(self, stretches: Iterable[Stretch]) -> Floats:
        series = np.zeros(self.minutes)
        for stretch in stretches:
            series[self.touched(stretch.start, stretch.end)] += stretch.power_kw
        return series

    def stretches(self, power_kw: Floats, start: int, end: int) -> list[Stretch]:
        """Covers the minutes without a gap, at zero power where there is none."""
        edges = [start, *(start + 1 + np.flatnonzero(np.diff(power_kw[start:end]))), end]
        return [
            Stretch(start=self.time(begin), end=self.time(until), power_kw=float(power_kw[begin]))
            for begin, until in pairwise(edges)
            if until > begin
        ]
