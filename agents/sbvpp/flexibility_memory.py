"""What a site has learned of its sessions' flexibility, for a price-maker's bids."""

from collections import defaultdict
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.sbvpp.site_memory import SiteMemory
from fleetvpp.optimizers.flexibility import Flexibility, flexibility_of
from fleetvpp.protocol.markets import DischargeConfig
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.flexibility import FlexibilityForecast, FlexibilityPoint
from fleetvpp.protocol.quarters import DAY, DAY_QUARTERS, HOUR, quarter_of, quarter_start

KEPT_QUARTERS = 28 * DAY_QUARTERS
# Until the next forecast, and from a gate just before that to the end of the day that it is for.
FORECAST_QUARTERS = 56 * 4
# A stay is cut to this length, so that one forgotten car cannot grow the state.
LONGEST_STAY = 7 * DAY


class FlexibilityMemory(SiteMemory):
    unsummed: list[Session] = []
    flexibility: dict[int, list[float]] = {}  # by quarter: a column of a Flexibility

    def learn(self, session: Session, zone: ZoneInfo) -> None:
        super().learn(session, zone)
        self.unsummed.append(session)

    def expected_flexibility(
        self, now: datetime, since: datetime, zone: ZoneInfo, discharge: DischargeConfig | None
    ) -> FlexibilityForecast:
        """The mean at the same local time since `since`, keeping weekends apart once both have been seen."""
        self._sum_up(discharge)
        first, oldest = quarter_of(now), max(quarter_of(since), quarter_of(now) - KEPT_QUARTERS)
        self.flexibility = {quarter: row for quarter, row in self.flexibility.items() if quarter >= oldest}
        idle, past = [0.0] * len(Flexibility._fields), defaultdict(list)
        for quarter in range(min(self.flexibility, default=first), first):
            past[_when(quarter, zone)].append(self.flexibility.get(quarter, idle))
        points = []
        for quarter in range(first, first + FORECAST_QUARTERS):
            minute, is_weekend = _when(quarter, zone)
            if rows := past[minute, is_weekend] or past[minute, not is_weekend]:
                means = dict(zip(Flexibility._fields, np.mean(rows, axis=0).round(3).tolist(), strict=True))
                points.append(FlexibilityPoint(time=quarter_start(quarter), **means))
        return FlexibilityForecast(points=points)

    def _sum_up(self, discharge: DischargeConfig | None) -> None:
        sessions, self.unsummed = self.unsummed, []
        if not sessions:
            return
        first = quarter_of(min(session.arrival for session in sessions))
        origin = quarter_start(first)
        rows = [
            (
                (s.arrival - origin) / HOUR,
                (min(s.departure, s.arrival + LONGEST_STAY) - origin) / HOUR,
                s.energy_kwh,
                s.max_power_kw,
                discharge.depth_kwh if discharge and discharge.allows(s) else 0.0,
            )
            for s in sessions
        ]
        added = flexibility_of(np.array(rows), discharge.round_trip if discharge else 1.0)
        for quarter, column in enumerate(np.column_stack(added), first):
            self.flexibility[quarter] = (column + self.flexibility.get(quarter, 0.0)).tolist()


def _when(quarter: int, zone: ZoneInfo) -> tuple[int, bool]:
    local = quarter_start(quarter).astimezone(zone)
    return 60 * local.hour + local.minute, local.weekday() >= 5
