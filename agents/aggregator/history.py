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
    demands: dict[str, list[list[float]]] = {}  # By owner, the rows of a Demand from `first_quarter` on.
    # For the last week, by quarter and owner: hours into that quarter, stay in hours, kWh and kW.
    arrivals: dict[int, dict[str, list[list[float]]]] = {}
    planned: dict[
        str, list[list[float]]
    ] = {}  # By owner, the stays of its route plan, as `learn` takes them.
    price_by_quarter_of_day: list[float] = [0.0] * DAY_QUARTERS  # The latest, counted from midnight UTC.

    def learn(self, owner: str, sessions: Floats, now: datetime) -> None:
        """`sessions` has rows of arrival and departure in epoch seconds, kWh and kW."""
        age = quarter_of(now) - sessions[:, 0] // QUARTER_S
        sessions = sessions[(age >= 0) & (age <= KEPT_QUARTERS)]
        if not len(sessions):
            return
        arrival_s, departure_s, energy_kwh, power_kw = sessions.T
        stay_h = np.minimum((departure_s - arrival_s) / 3600, LONGEST_STAY_H)
        quarters = (arrival_s // QUARTER_S).astype(np.int64)
        rows = np.column_stack((arrival_s % QUARTER_S / 3600, stay_h, energy_kwh, power_kw))
        for quarter, row in zip(quarters.tolist(), rows.tolist(), strict=True):
            if quarter >= quarter_of(now) - WEEK_QUARTERS:
                self.arrivals.setdefault(quarter, {}).setdefault(owner, []).append(row)

        self._add(owner, *self._demand_of(sessions))

    def _demand_of(self, sessions: Floats) -> tuple[int, Demand]:
        """At the latest prices, from the quarter of the first arrival on."""
        arrival_s, departure_s, energy_kwh, power_kw = sessions.T
        first = int(arrival_s.min() // QUARTER_S)
        arrival_h = (arrival_s - first * QUARTER_S) / 3600
        departure_h = arrival_h + np.minimum((departure_s - arrival_s) / 3600, LONGEST_STAY_H)
        steps = first + np.arange(int(departure_h.max() / QUARTER_H) + 1)
        prices = np.array(self.price_by_quarter_of_day)[steps % DAY_QUARTERS]
        return first, demand_of(arrival_h, departure_h, energy_kwh, power_kw, prices)

    def _add(self, owner: str, first: int, demand: Demand) -> None:
        earlier = max(0, (self.first_quarter or first) - first)
        self.first_quarter = min(first, self.first_quarter or first)
        offset = first - self.first_quarter
        for row in (row for rows in self.demands.values() for row in rows if earlier):
            row[:0] = [0.0] * earlier
        for row, added in zip(self.demands.setdefault(owner, [[] for _ in demand]), demand, strict=True):
            row += [0.0] * (offset + len(added) - len(row))
            row[offset : offset + len(added)] = (added + row[offset : offset + len(added)]).tolist()

    def forget(self, now: datetime) -> None:
        quarter = quarter_of(now)
        self.arrivals = {q: past for q, past in self.arrivals.items() if q >= quarter - WEEK_QUARTERS}
        if self.first_quarter is not None and (old := quarter - KEPT_QUARTERS - self.first_quarter) > 0:
            self.first_quarter += old
            self.demands = {owner: [row[old:] for row in rows] for owner, rows in self.demands.items()}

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
        origin_h = window.start * QUARTER_H
        rows += [
            (arrival_h, departure_s / 3600 - origin_h, kwh, kw, site, 0.0, 0, False, False)
            for site, owner in enumerate(owners)
            for arrival_s, departure_s, kwh, kw in self.planned.get(owner, ())
            if now_h < (arrival_h := arrival_s / 3600 - origin_h) < len(window) * QUARTER_H
        ]
        return np.array(rows, SESSION)

    def known_kwh(self, quarters: range) -> Floats:
        """What charging on arrival took. Zero outside the history."""
        known = (_during(quarters, self.first_quarter or 0, rows[:1])[0] for rows in self.demands.values())
        return sum(known, np.zeros(len(quarters)))

    def planned_demands(self, quarters: range) -> dict[str, Floats]:
        """By owner, the rows of a Demand."""
        plans = ((owner, self._demand_of(np.array(rows))) for owner, rows in self.planned.items() if rows)
        return {owner: _during(quarters, first, demand) for owner, (first, demand) in plans}

    def expected_demands(self, quarters: range, now: datetime, zone: ZoneInfo) -> dict[str, Floats]:
        """By owner, the mean Demand at the same local time on like days. Empty until a day has been seen."""
        if self.first_quarter is None or quarter_of(now) - self.first_quarter < DAY_QUARTERS:
            return {}
        past = range(self.first_quarter, quarter_of(now))
        (past_day, past_clock), (day, clock) = _calendar(past, zone), _calendar(quarters, zone)
        # Each pair of a coming and a past quarter-hour at the same time of day.
        ahead, behind = np.nonzero(clock[:, None] == past_clock)
        alike = alike_weekdays(*_whole_days(self.known_kwh(past), past_day, past_clock))
        weights = np.where(alike[day[ahead], past_day[behind]], 1.0, UNLIKE_DAY)
        total = np.maximum(np.bincount(ahead, weights, len(quarters)), UNLIKE_DAY)
        known = {owner: _during(past, past.start, rows) for owner, rows in self.demands.items()}
        return {
            owner: np.array(
                [np.bincount(ahead, weights * row[behind], len(quarters)) / total for row in rows]
            )
            for owner, rows in known.items()
        }


def _during(quarters: range, first: int, rows: Sequence[Sequence[float] | Floats]) -> Floats:
    """Rows that begin at quarter `first`, cut to these quarters or filled with zeros."""
    cut = np.zeros((len(rows), len(quarters)))
    places = np.array(quarters) - first
    inside = (places >= 0) & (places < len(rows[0]))
    cut[:, inside] = np.array(rows)[:, places[inside]]
    return cut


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
