"""The time ahead of a rental company, cut wherever a plan, a trip or a limit changes."""

from bisect import bisect_left
from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import Period
from fleetvpp.protocol.community import DaySteps
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.quarters import HOUR


class Periods:
    """From now, or from when the first of the days begins, until the last ends. There may be none."""

    def __init__(self, now: datetime, days: list[DaySteps], events: Iterable[Period]) -> None:
        moments = {edge for steps in days for edge in steps.edges}
        first, last = max(now, min(moments, default=now)), max(moments, default=now)
        moments |= {moment for event in events for moment in (event.start, event.end)}
        self.edges = [first, *sorted(moment for moment in moments if first < moment <= last)]
        self.count = len(self.edges) - 1
        self.hours: Floats = np.array([(end - start) / HOUR for start, end in pairwise(self.edges)])
        self.ends_a_day = np.array([any(edge == steps.end for steps in days) for edge in self.edges[1:]])

    def during(self, event: Period) -> slice:
        return slice(bisect_left(self.edges, event.start), bisect_left(self.edges, event.end))

    def power_kw(self, stretches: Iterable[Stretch], otherwise: float) -> Floats:
        power_kw = np.full(self.count, otherwise, float)
        for stretch in stretches:
            power_kw[self.during(stretch)] = stretch.power_kw
        return power_kw
