"""What a site has learned of its sessions' flexibility, for a price-maker's bids."""

from collections import defaultdict
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.site.site_memory import SiteMemory
from fleetvpp.optimizers.charging.site_sharing import PEAK_MARGIN
from fleetvpp.optimizers.forecasting.flexibility import Flexibility, flexibility_of
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.flexibility import FlexibilityForecast, FlexibilityPoint
from fleetvpp.protocol.quarters import DAY, DAY_QUARTERS, HOUR, quarter_of, quarter_start
from fleetvpp.protocol.scenario.levels import SbvppConfig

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
        self, now: datetime, since: datetime, zone: ZoneInfo, config: SbvppConfig, guesses: bool
    ) -> FlexibilityForecast:
        """The mean at the same local time since `since`, keeping weekends apart once both have been seen."""
        self._sum_up(zone, config, guesses)
        first, oldest = quarter_of(now), max(quarter_of(since), quarter_of(now) - KEPT_QUARTERS)
        self.flexibility = {quarter: row for quarter, row in self.flexibility.items() if quarter >= oldest}
        idle, past = [0.0] * len(Flexibility._fields), defaultdict(list)
        for quarter in range(min(self.flexibility, default=first), first):
            past[_minute_and_weekend(quarter, zone)].append(self.flexibility.get(quarter, idle))
        points, usable = [], np.array([1, 1, *[self._waiting_share(now, config.limit_kw)] * 3])
        for quarter in range(first, first + FORECAST_QUARTERS):
            minute, is_weekend = _minute_and_weekend(quarter, zone)
            if rows := past[minute, is_weekend] or past[minute, not is_weekend]:
                means = dict(
                    zip(Flexibility._fields, (usable * np.mean(rows, axis=0)).round(3).tolist(), strict=True)
                )
                points.append(FlexibilityPoint(time=quarter_start(quarter), **means))
        return FlexibilityForecast(points=points)

    def _waiting_share(self, now: datetime, limit_kw: float) -> float:
        """Cars wait for the market only as far as the connection has room beside those still to come."""
        capacity_kw, peak_kw = self.capacity_and_peak_kw(now)
        if limit_kw >= capacity_kw or not peak_kw:
            return 1.0
        return min(1.0, max(0.0, limit_kw / peak_kw - PEAK_MARGIN))

    def _sum_up(self, zone: ZoneInfo, config: SbvppConfig, guesses: bool) -> None:
        """A site that `guesses` departures can use only the slack that its guess leaves."""
        sessions, self.unsummed = self.unsummed, []
        if not sessions:
            return
        first = quarter_of(min(session.arrival for session in sessions))
        origin, discharge = quarter_start(first), config.discharge

        @cache
        def guessed_slack_h(hour: int, power_kw: float) -> float:
            stay_h, kwh = self.guess_stay(quarter_start(4 * hour + 2), zone, config.caution) or (0, 0)
            return max(0.0, stay_h - kwh / power_kw)

        def stay_h(s: Session) -> float:
            slack_h = guessed_slack_h(quarter_of(s.arrival) // 4, s.max_power_kw) if guesses else np.inf
            return min(
                min(s.departure - s.arrival, LONGEST_STAY) / HOUR, s.energy_kwh / s.max_power_kw + slack_h
            )

        rows = [
            (
                (s.arrival - origin) / HOUR,
                (s.arrival - origin) / HOUR + stay_h(s),
                s.energy_kwh,
                s.max_power_kw,
                discharge.depth_kwh if discharge and discharge.allows(s) else 0.0,
            )
            for s in sessions
        ]
        added = flexibility_of(np.array(rows), discharge.round_trip if discharge else 1.0)
        for quarter, column in enumerate(np.column_stack(added), first):
            self.flexibility[quarter] = (column + self.flexibility.get(quarter, 0.0)).tolist()


def _minute_and_weekend(quarter: int, zone: ZoneInfo) -> tuple[int, bool]:
    local = quarter_start(quarter).astimezone(zone)
    return 60 * local.hour + local.minute, local.weekday() >= 5
