"""Restrictions, each grid point's share of them, and what it drew."""

from collections import defaultdict
from datetime import datetime

from fleetvpp.console.plant.heard import Heard
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.devices import IntervalReading, clip
from fleetvpp.protocol.messages.grid import GridLimits, Restriction, Restrictions
from fleetvpp.protocol.quarters import drop_before, energy_by_quarter, quarter_of, quarters_touched
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import EVPP


class Grid:
    def __init__(self, scenario: Scenario) -> None:
        self.capacity_kw = scenario.grid_limits_kw
        self.restrictions: dict[str, Heard[Restriction]] = {}
        self._replaced: list[Heard[Restriction]] = []
        # By grid point, then by quarter-hour
        self.metered_kwh: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))
        self.share_kw: dict[str, dict[int, float]] = defaultdict(dict)
        # By grid point, then by sender: the messages that brought its share down the hierarchy.
        self.shared: dict[str, dict[str, Header]] = defaultdict(dict)

    def take_restrictions(self, header: Header, orders: Restrictions, now: datetime) -> None:
        """Second thoughts do not change what was in force before them."""
        for cap in orders.imposed:
            known = self.restrictions.get(cap.restriction_id)
            if known and clip([known.fact], since=now) == clip([cap], since=now):
                continue
            past = self._end(cap.restriction_id, now)
            self._replaced += past
            for rest in clip([cap], since=now) if past else [cap]:
                self.restrictions[cap.restriction_id] = Heard(rest, header)
        for restriction_id in orders.lifted:
            for ended in self._end(restriction_id, now):
                self.restrictions[restriction_id] = ended

    def _end(self, restriction_id: str, now: datetime) -> list[Heard[Restriction]]:
        """Removes it, and returns the part of it that has been in force."""
        known = self.restrictions.pop(restriction_id, None)
        return [Heard(past, known.header) for past in clip([known.fact], until=now)] if known else []

    @property
    def all_restrictions(self) -> list[Heard[Restriction]]:
        return [*self._replaced, *self.restrictions.values()]

    def take_limits(self, header: Header, shares: GridLimits) -> None:
        for point, limits in shares.limits.items():
            if header.source == EVPP:
                self._replace_shares(point, limits, quarter_of(header.timestamp))
            if header.source == EVPP or header.destination == point:
                self.shared[point][header.source] = header

    def _replace_shares(self, point: str, limits: list[PowerLimit], first: int) -> None:
        shares = self.share_kw[point] = {q: kw for q, kw in self.share_kw[point].items() if q < first}
        for limit in limits:
            shares |= dict.fromkeys(quarters_touched(limit.start, limit.end), limit.limit_kw)

    def take_reading(self, point: str, reading: IntervalReading) -> None:
        for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
            self.metered_kwh[point][quarter] += kwh

    def limit_kw(self, point: str, quarter: int) -> float:
        capacity_kw = self.capacity_kw.get(point, float("inf"))
        return min(capacity_kw, self.share_kw[point].get(quarter, capacity_kw))

    def tightest(self, quarter: int) -> Heard[Restriction] | None:
        """A restriction applies to every quarter-hour that it touches."""
        in_force = (x for x in self.all_restrictions if quarter in quarters_touched(x.fact.start, x.fact.end))
        return min(in_force, key=lambda x: x.fact.limit_kw, default=None)

    def forget(self, before: datetime) -> None:
        self.restrictions = {key: x for key, x in self.restrictions.items() if x.fact.end > before}
        self._replaced = [x for x in self._replaced if x.fact.end > before]
        drop_before(quarter_of(before), *self.metered_kwh.values(), *self.share_kw.values())
