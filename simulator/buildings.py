"""A site's building as its meter shows it: the past and the present, net of solar, and nothing ahead."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime
from operator import attrgetter

from fleetvpp.protocol.messages.devices import BuildingReadings, Stretch, clip
from fleetvpp.protocol.quarters import next_quarter_start
from fleetvpp.protocol.setup import BuildingLoad


class BuildingMeter:
    def __init__(self, site: str, loads: Sequence[BuildingLoad]) -> None:
        self._site = site
        self._loads = loads

    def _begun_by(self, moment: datetime) -> int:
        """How many of the loads have begun."""
        return bisect_right(self._loads, moment, key=attrgetter("start"))

    def power_kw(self, moment: datetime) -> float:
        """The latest value, as a display keeps it through a gap; 0 before the first."""
        begun = self._begun_by(moment)
        return self._loads[begun - 1].net_kw if begun else 0.0

    def next_report(self, last: datetime) -> datetime:
        """The next change or quarter-hour, whichever comes first."""
        begun = self._begun_by(last)
        return min([next_quarter_start(last), *(load.start for load in self._loads[begun : begun + 1])])

    def report(self, last: datetime | None, now: datetime) -> BuildingReadings | None:
        """What has been drawn since the last report. None if the meter has no value yet."""
        if not (begun := self._begun_by(now)):
            return None
        first = max(0, self._begun_by(last) - 1) if last else 0
        readings = [
            Stretch(start=load.start, end=load.end, power_kw=load.net_kw)
            for load in clip(self._loads[first:begun], last, now)
        ]
        return BuildingReadings(site=self._site, power_kw=self.power_kw(now), readings=readings)
