"""The building's net load as its owner is told of it: signed, and no part of the site's safety."""

import math
from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import BuildingReadings, Stretch, energy_of
from fleetvpp.protocol.quarters import HOUR

TELL_EVERY = timedelta(minutes=1)
TELL_AT_MOST_EVERY = timedelta(seconds=5)
NEWS_KW = 1.0
SMOOTHING = timedelta(seconds=3)
LARGEST_KW = 1e6


class NetLoad(Model):
    metered_at: datetime | None = None
    latest_kw: float = 0.0
    smoothed_kw: float = 0.0
    untold: list[Stretch] = []  # One for each spell in which the meter was fresh.
    told_at: datetime | None = None
    told_kw: float = 0.0

    def take(self, power_kw: float, now: datetime, stale_after: timedelta) -> None:
        power_kw = max(-LARGEST_KW, min(LARGEST_KW, power_kw))
        if self.metered_at is None or not self.metered_at <= now <= self.metered_at + stale_after:
            self.smoothed_kw = power_kw
        elif now > self.metered_at:
            self._extend(Stretch(start=self.metered_at, end=now, power_kw=self.latest_kw))
            weight = 1 - math.exp((self.metered_at - now) / SMOOTHING)
            self.smoothed_kw += weight * (power_kw - self.smoothed_kw)
        self.metered_at = now
        self.latest_kw = power_kw

    def _extend(self, stretch: Stretch) -> None:
        if self.untold and self.untold[-1].end == stretch.start:
            before = self.untold.pop()
            mean_kw = energy_of([before, stretch]) / ((stretch.end - before.start) / HOUR)
            stretch = stretch.model_copy(update={"start": before.start, "power_kw": mean_kw})
        self.untold.append(stretch)

    def news(self, site: str, now: datetime, stale_after: timedelta) -> BuildingReadings | None:
        """Returns the message that is due, and counts it as sent."""
        if self.metered_at is None or now > self.metered_at + stale_after:
            return None
        wait = TELL_AT_MOST_EVERY if abs(self.smoothed_kw - self.told_kw) > NEWS_KW else TELL_EVERY
        if self.told_at and self.told_at <= now < self.told_at + wait:
            return None
        readings = BuildingReadings(site=site, power_kw=round(self.smoothed_kw, 3), readings=self.untold)
        self.untold = []
        self.told_at = now
        self.told_kw = self.smoothed_kw
        return readings
