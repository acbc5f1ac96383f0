"""Keeps what each site's bill needs beside its chargers' meters: the building's load, and the prices."""

from collections import defaultdict
from typing import Any

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bills.hindsight import Hindsight
from fleetvpp.protocol.base import Period
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import BuildingReadings
from fleetvpp.protocol.messages.feeds import PublishedPrices
from fleetvpp.protocol.quarters import QUARTER_S, quarters_touched


class QuarterMeans:
    """A value's mean in each quarter-hour, over the part of it that is known."""

    def __init__(self) -> None:
        self._totals: dict[int, tuple[float, float]] = {}  # Seconds known, and value times seconds.

    def take(self, period: Period, value: float) -> None:
        """What comes for a quarter-hour that is known in full begins it anew, as a corrected price does."""
        for quarter in quarters_touched(period.start, period.end):
            seconds = min(period.end.timestamp(), (quarter + 1) * QUARTER_S)
            seconds -= max(period.start.timestamp(), quarter * QUARTER_S)
            known_s, total = self._totals.get(quarter, (0.0, 0.0))
            if QUARTER_S in (round(known_s), seconds):
                known_s = total = 0.0
            self._totals[quarter] = known_s + seconds, total + value * seconds

    def over(self, quarters: range) -> Floats:
        """NaN where nothing is known."""
        known_s, total = np.array([self._totals.get(q, (np.nan, 0.0)) for q in quarters]).reshape(-1, 2).T
        return np.asarray(total / known_s)


class BillBook:
    """Each table is by company."""

    def __init__(self) -> None:
        self.building_kw: dict[str, QuarterMeans] = defaultdict(QuarterMeans)
        self.price_per_mwh: dict[str, QuarterMeans] = defaultdict(QuarterMeans)
        self.hindsight: dict[str, Hindsight] = defaultdict(Hindsight)

    def take(self, message: Message[Any]) -> None:
        match message.payload:
            case BuildingReadings(site=site, readings=readings) if site == message.header.destination:
                for reading in readings:
                    self.building_kw[site].take(reading, reading.power_kw)
            case PublishedPrices(periods=periods):
                for period in periods:
                    self.price_per_mwh[message.header.destination].take(period, period.price_per_mwh)
