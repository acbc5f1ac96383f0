"""What past sessions say about coming ones."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.dispatch.decision import SESSION, Sessions
from fleetvpp.optimizers.forecasting.baseline import Demand, demand_of
from fleetvpp.optimizers.forecasting.weekdays import alike_weekdays
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.quarters import DAY_QUARTERS, QUARTER_H, QUARTER_S, quarter_of, quarter_start

WEEK_QUARTERS = 7 * DAY_QUARTERS
KEPT_QUARTERS = 4 * WEEK_QUARTERS
# A stay is cut to this length for learning, so that one forgotten car cannot grow the state.
LONGEST_STAY_H = 7 * 24.0
# Days that are not alike count only where there is nothing else.
UNLIKE_DAY = 1e-6


class History(Model):
    first_quarter: int | None = None
    demand: list[list[float]] = []  # The rows of a Demand, from `first_quarter` on.
    # For the last week, by quarter and owner: hours into that quarter, stay in hours, kWh and kW.
    arrivals: dict[int, dict[str, list[list[float]]]] = {}
    price_by_quarter_of_day: list[float] = [0.0] * DAY_QUARTERS  # The latest, counted from midnight UTC.

    def learn(self, owner: str, sessions: Floats, now: datetime) -> None:
        """`sessions` has rows of arrival and departure in epoch seconds, kWh and kW."""
        age = quarter_of(now) - sessions[:, 0] // QUARTER_S
        arrival_s, departure_s, energy_kwh, power_kw = sessions[(age >= 0) & (age <= KEPT_QUARTERS)].T
        if not len(arrival_s):
            return
        stay_h = np.minimum((departure_s - arrival_s) / 3600, LONGEST_STAY_H)
        quarters = (arrival_s // QUARTER_S).astype(np.int64)
        rows = np.column_stack((arrival_s % QUARTER_S / 3600, stay_h, energy_kwh, power_kw))
        for quarter, row in zip(quarters.tolist(), rows.tolist(), strict=True):
            if quarter >= quarter_of(now) - WEEK_QUARTERS:
                self.arrivals.setdefault(quarter, {}).setdefault(owner, []).append(row)

        first = int(quarters.min())
        arrival_h = (arrival_s - first * QUARTER_S) / 3600
        steps = first + np.arange(int((arrival_h + stay_h).max() / QUARTER_H) + 1)
        prices = np.array(self.price_by_quarter_of_day)[steps % DAY_QUARTERS]
        self._add(first, demand_of(arrival_h, arrival_h + stay_h, energy_kwh, power_kw, prices))

    def _add(self, first: int, demand: Demand) -> None:
        if self.first_quarter is None:
            self.first_quarter, self.demand = first, [[] for _ in demand]
        earlier = max(0, self.first_quarter - first)
        self.first_quarter -= earlier
        offset = first - self.first_quarter
        for row, added in zip(self.demand, demand, strict=True):
            row[:0] = [0.0] * earlier
            row += [0.0] * (offset + len(added) - len(row))
            row[offset : offset + len(added)] = (added + row[offset : offset + len(added)]).tolist()

    def forget(self, now: datetime) -> None:
        quarter = quarter_of(now)
        self.arrivals = {q: past for q, past in self.arrivals.items() if q >= quarter - WEEK_QUARTERS}
        if self.first_quarter is not None and (old := quarter - KEPT_QUARTERS - self.first_quarter) > 0:
            self.first_quarter += old
            self.demand = [row[old:] for row in self.demand]

    def expected_arrivals(self, window: range, now_h: float, owners: Sequence[str]) -> Sessions:
        """Those of a week before, or of the day before while the history is shorter than that."""
        has_week = self.first_quarter is not None and self.first_quarter <= window.start - WEEK_QUARTERS
        back = WEEK_QUARTERS if has_week else DAY_QUARTERS
        rows = [
            (arrival_h, arrival_h + stay_h, kwh, kw, site, 0.0, 0, False, False)
            for slot, quarter in enumerate(window)
            if (past := self.arrivals.get(quarter - back))
            for site, owner in enumerate(owners)
            for after_h, stay_h, kwh, kw in past.get(owner, ())
            if (arrival_h := slot * QUARTER_H + after_h) > now_h
        ]
        return np.array(rows, SESSION)

    def known_demand(self, quarters: range) -> Demand:
        """Zero outside the history."""
        known = np.zeros((len(Demand._fields), len(quarters)))
        if self.first_quarter is not None:
            places = np.array(quarters) - self.first_quarter
            inside = (places >= 0) & (places < len(self.demand[0]))
            known[:, inside] = np.array(self.demand)[:, places[inside]]
        return Demand(*known)

    def expected_demand(self, quarters: range, now: datetime, zone: ZoneInfo) -> Demand | None:
        """The mean at the same local time on like days; None until a whole day has been seen."""
        if self.first_quarter is None or quarter_of(now) - self.first_quarter < DAY_QUARTERS:
            return None
        past = range(self.first_quarter, quarter_of(now))
        (past_day, past_clock), (day, clock) = _calendar(past, zone), _calendar(quarters, zone)
        # Each pair of a coming and a past quarter-hour at the same time of day.
        ahead, behind = np.nonzero(clock[:, None] == past_clock)
        known = self.known_demand(past)
        alike = alike_weekdays(*_whole_days(known.on_arrival_kwh, past_day, past_clock))
        weights = np.where(alike[day[ahead], past_day[behind]], 1.0, UNLIKE_DAY)
        total = np.maximum(np.bincount(ahead, weights, len(quarters)), UNLIKE_DAY)
        return Demand(*(np.bincount(ahead, weights * row[behind], len(quarters)) / total for row in known))


def _whole_days(load_kwh: Floats, weekday: Ints, minute: Ints) -> tuple[Floats, Ints]:
    """Each whole day's load before noon, after noon and in all, and its weekday."""
    midnights = 1 + np.flatnonzero(np.diff(weekday))
    days = [slice(*edges) for edges in pairwise(midnights)]
    halves = np.array([np.bincount(minute[day] // 720, load_kwh[day], 2) for day in days]).reshape(-1, 2)
    return np.column_stack((halves, halves.sum(axis=1))), weekday[midnights[:-1]]


def _calendar(quarters: range, zone: ZoneInfo) -> tuple[Ints, Ints]:
    """Each quarter's local weekday, and its minute of the day."""
    moments = [quarter_start(quarter).astimezone(zone) for quarter in quarters]
    return np.array([m.weekday() for m in moments]), np.array([60 * m.hour + m.minute for m in moments])
