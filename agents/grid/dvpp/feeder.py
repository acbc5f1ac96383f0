"""Hands out an oversubscribed feeder, so that it is not passed whichever message is late.

A site may hold any share that it was sent since the last it confirmed. Its *ceiling* is the highest
of those, and the ceilings never add up to more than the feeder. Lowering a site frees no room until
it confirms; only then is another raised.
"""

import logging
from collections import Counter
from datetime import datetime, timedelta
from typing import Any, Literal

import numpy as np

from fleetvpp.agents.quarter_limits import limit_by_quarter, limits_of, peak_by_quarter
from fleetvpp.agents.runtime.role import Role
from fleetvpp.optimizers import feeder_sharing
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.messages.devices import Stretch, clip
from fleetvpp.protocol.messages.grid import DERGroupForecasts, FeederShare, LoadBlock
from fleetvpp.protocol.quarters import (
    DAY,
    QUARTER_H,
    QUARTER_S,
    next_quarter_start,
    quarter_of,
    quarter_start,
)
from fleetvpp.protocol.scenario import Scenario

log = logging.getLogger(__name__)

# Shares reach at least 30 hours ahead, and are lengthened every six.
HORIZON_QUARTERS = 120
ROLL_QUARTERS = 24
# After this, the others' shares are drawn around what a site that has not confirmed may hold.
CONFIRM_WAIT = timedelta(minutes=1)
# For each site in a quarter-hour. New shares bring new forecasts, and this ends the exchange.
MOST_RESHARES = 4


class PointState(Model):
    """A site, or the feeder's public plugs. Outside a list's periods, its sure share applies."""

    blocks: list[LoadBlock] = []
    building: list[Stretch] = []
    booked: list[Stretch] = []
    restricted: list[PowerLimit] = []
    target: list[PowerLimit] = []
    share: list[PowerLimit] = []  # As last sent.
    ceiling: list[PowerLimit] = []
    revision: int = 0
    confirmed: int | None = None  # None until it has spoken, and 0 while it holds no share.
    confirm_by: datetime | None = None
    leases_end: datetime | None = None  # Then `next_ceiling` holds.
    next_ceiling: list[PowerLimit] = []
    unknown_until: datetime | None = None  # It holds a share of which there is no record here.
    must_repeat: bool = False


class FeederState(Model):
    points: dict[str, PointState] = {}
    review_at: datetime | None = None  # When the targets are next drawn.
    reviewed_at: datetime | None = None
    reshares: Counter[str] = Counter()
    reshares_quarter: int = 0
    full_quarters: list[int] = []  # As last reported.


class SharedFeeder:
    def __init__(self, role: Role[Any], scenario: Scenario, name: str, state: FeederState) -> None:
        self._role = role
        self._scenario = scenario
        self._name = name
        self._config = scenario.feeder(name)
        self._state = state
        self._sites = scenario.sites_on(name)
        state.points = {point: state.points.get(point) or PointState() for point in (*self._sites, name)}
        first = quarter_of(role.now)
        self._quarters = range(first, first - first % ROLL_QUARTERS + ROLL_QUARTERS + HORIZON_QUARTERS)

    def take_forecast(self, site: str, forecast: DERGroupForecasts) -> None:
        point = self._state.points[site]
        self._take_revision(site, point, forecast.share_revision or 0)
        blocks = clip(forecast.blocks.get(site, point.blocks), since=self._role.now)
        building = forecast.buildings.get(site, point.building)
        if (blocks, building) != (point.blocks, point.building):
            point.blocks = blocks
            point.building = building
            self._note_news(site)
        self._role.wake_by(self._role.now)

    def take_public_load(self, booked: list[Stretch], wanted: list[LoadBlock]) -> None:
        point = self._state.points[self._name]
        blocks = wanted + [
            LoadBlock(start=s.start, end=s.end, energy_kwh=s.power_kw * s.hours, max_power_kw=s.power_kw)
            for s in booked
        ]
        if blocks != point.blocks:
            point.booked = booked
            point.blocks = blocks
            self._note_news(self._name)

    def take_restriction(self, point: str, limits: list[PowerLimit]) -> None:
        if limits != self._state.points[point].restricted:
            self._state.points[point].restricted = limits
            self._note_news(point)

    def _take_revision(self, site: str, point: PointState, revision: int) -> None:
        if self._is_silent(point):
            self._note_news(site)
        if revision == point.revision:
            point.confirm_by = point.unknown_until = None
        elif (point.confirmed or 0) <= revision < point.revision:
            if self._is_silent(point):  # It is back, and has missed its share.
                point.confirm_by = None
                point.must_repeat = True
        elif revision != point.confirmed:
            # One of the two has lost its state, so the site may hold anything until it confirms anew.
            point.unknown_until = self._role.now + 2 * DAY
            point.must_repeat = True
            if revision > point.revision:  # It is the DVPP, which then knows of no room that is surely free.
                point.ceiling = limits_of(self._quarters, np.zeros(len(self._quarters)))
        point.confirmed = revision

    def _lower_ceiling(self, name: str, point: PointState) -> None:
        """A confirmed share becomes the ceiling. If a gateway is down, its leases must first run out."""
        now = self._role.now
        if point.leases_end and point.leases_end <= now:
            point.ceiling = point.next_ceiling
            point.leases_end = None
        if point.leases_end or point.confirmed != point.revision or point.ceiling == point.share:
            return
        if gateway := self._scenario.gateway.get(self._scenario.gateway_of(name)):
            point.next_ceiling = point.share
            point.leases_end = now + timedelta(seconds=gateway.lease_s)
        else:
            point.ceiling = point.share

    def _note_news(self, point: str) -> None:
        state = self._state
        if state.reshares_quarter != self._quarters.start:
            state.reshares_quarter = self._quarters.start
            state.reshares = Counter()
        state.reshares[point] += 1
        due = self._role.now if state.reshares[point] <= MOST_RESHARES else next_quarter_start(self._role.now)
        state.review_at = min(due, state.review_at or due)
        self._role.wake_by(due)

    def _is_silent(self, point: PointState) -> bool:
        return point.confirmed is None or (
            point.confirm_by is not None and point.confirm_by <= self._role.now
        )

    def share_out(self) -> bool:
        """Sends the shares that have changed. Returns whether the public plugs' has."""
        state = self._state
        points = state.points
        now = self._role.now
        points[self._name].confirmed = 0
        for name, point in points.items():
            self._lower_ceiling(name, point)
        unknown = np.array([[now < (point.unknown_until or now)] for point in points.values()])
        if unknown.any() and any(point.confirmed is None for point in points.values()):
            return False  # The shares of before the loss are safe together, and stay until all have spoken.

        granted_kw = self._table("ceiling")
        ceiling_kw = np.where(unknown, self._capacity_kw(), granted_kw)
        target_kw = self._next_target_kw(ceiling_kw)
        share_kw = feeder_sharing.safe_shares_kw(target_kw, granted_kw, ceiling_kw, self._config.limit_kw)
        next_kw = self._table("next_ceiling")
        sent_kw = self._table("share")
        differs = np.asarray((share_kw < sent_kw).any(axis=1))
        # A mere raise waits for the answers that are due, so that it comes in one piece.
        if not (differs.any() or any(now < (point.confirm_by or now) for point in points.values())):
            differs = np.asarray((share_kw != sent_kw).any(axis=1))
        for row, (name, point) in enumerate(points.items()):
            point.target = self._periods(name, target_kw[row])
            if differs[row] or point.must_repeat:
                point.share = self._periods(name, share_kw[row])
                point.ceiling = self._periods(name, np.maximum(granted_kw[row], share_kw[row]))
                point.next_ceiling = self._periods(name, np.maximum(next_kw[row], share_kw[row]))
                self._send(name, point)
            for moment in (point.confirm_by, point.leases_end):
                if moment and moment > now:
                    self._role.wake_by(moment)
        return bool(differs[-1])

    def _send(self, name: str, point: PointState) -> None:
        now = self._role.now
        if name == self._name:  # The public plugs are the DVPP's own, so nobody need confirm.
            self._role.wake_by(now)  # What they gave up can go to a site.
            return
        # From the clock, so that revisions keep rising even if the DVPP loses its state.
        point.revision = max(point.revision, point.confirmed or 0, int(now.timestamp() * 1000)) + 1
        point.confirm_by = point.confirm_by or now + CONFIRM_WAIT
        point.must_repeat = False
        share = FeederShare(site=name, revision=point.revision, periods=point.share)
        self._role.send(name, share)
        if self._scenario.has_real_chargers(name):
            self._role.send(self._scenario.gateway_of(name), share)

    def _next_target_kw(self, ceiling_kw: Floats) -> Floats:
        state = self._state
        now = self._role.now
        last = state.reviewed_at or now
        has_fallen_silent = any(last < (p.confirm_by or last) <= now for p in state.points.values())
        target_kw = self._table("target")
        if has_fallen_silent or state.review_at is None or state.review_at <= now:
            problem = self._problem(ceiling_kw)
            target_kw = feeder_sharing.next_shares_kw(problem, target_kw)
            self._report_if_full(problem.building_kw.sum(axis=0))
            state.reviewed_at = now
            state.review_at = quarter_start(self._quarters.stop - HORIZON_QUARTERS)
        self._role.wake_by(state.review_at or now)
        return target_kw

    def _problem(self, ceiling_kw: Floats) -> feeder_sharing.FeederProblem:
        points = self._state.points
        quarters = self._quarters
        capacity_kw = self._capacity_kw()
        firm_kw = np.zeros_like(ceiling_kw)
        building_kw = np.zeros_like(ceiling_kw)
        blocks: list[tuple[int, LoadBlock]] = []
        for row, (name, point) in enumerate(points.items()):
            if self._is_silent(point):
                firm_kw[row] = capacity_kw[row] = ceiling_kw[row]
                continue
            booked_kw = sum(peak_by_quarter(quarters, [stretch]) for stretch in point.booked)
            promised_kw = np.maximum(booked_kw, self._scenario.fallback_kw(name))
            firm_kw[row] = np.minimum(np.ceil(promised_kw * 1000) / 1000, ceiling_kw[row])
            highest_kw = max((stretch.power_kw for stretch in point.building), default=0)
            building_kw[row] = peak_by_quarter(quarters, point.building, elsewhere_kw=highest_kw)
            blocks += [(row, block) for block in point.blocks if block.end > self._role.now]
        blocks.sort(key=lambda pair: pair[1].end)

        edges_s = np.maximum(
            np.arange(quarters.start, quarters.stop + 1) * QUARTER_S, self._role.now.timestamp()
        )
        spans_s = np.array([(b.start.timestamp(), b.end.timestamp()) for _, b in blocks]).reshape(-1, 2)
        hours = np.diff(np.clip(edges_s, spans_s[:, :1], spans_s[:, 1:])) / 3600
        priorities = [*(self._scenario.sbvpp[site].priority for site in self._sites), self._config.priority]
        return feeder_sharing.FeederProblem(
            feeder_kw=self._config.limit_kw,
            priority=np.array(priorities, np.float64),
            capacity_kw=capacity_kw,
            firm_kw=firm_kw,
            building_kw=building_kw,
            restricted_kw=np.array(
                [limit_by_quarter(quarters, np.inf, p.restricted) for p in points.values()]
            ),
            point=np.array([row for row, _ in blocks], np.int64),
            # A block's energy is taken to be drawn evenly, in the time that has passed and past the horizon.
            energy_kwh=np.array([block.energy_kwh / block.hours for _, block in blocks]) * hours.sum(axis=1),
            power_kw=np.array([block.max_power_kw for _, block in blocks]),
            hours=hours,
        )

    def _report_if_full(self, buildings_kw: Floats) -> None:
        full = [self._quarters[step] for step in np.flatnonzero(buildings_kw >= self._config.limit_kw)]
        if new := sorted(set(full) - set(self._state.full_quarters)):
            since = self._scenario.local_text(quarter_start(new[0]))
            facts = {"no_room_from": since, "hours": len(new) * QUARTER_H, "buildings_kw": buildings_kw.max()}
            self._role.keep("feeder", self._name, {"limit_kw": self._config.limit_kw}, facts)
            if not self._role.is_redoing:
                log.warning("On feeder %s, buildings will leave no room for cars from %s", self._name, since)
        self._state.full_quarters = full

    def public_limits(self) -> list[PowerLimit]:
        """The public plugs' share, spelt out for as far ahead as a slot can reach."""
        last = quarter_start(self._quarters.stop)
        beyond = PowerLimit(start=last, end=last + 30 * DAY, limit_kw=self._scenario.sure_kw(self._name))
        return [*limits_of(self._quarters, self._table("share")[-1]), beyond]

    def _capacity_kw(self) -> Floats:
        limits_kw = self._scenario.grid_limits_kw
        return np.array([np.full(len(self._quarters), float(limits_kw[name])) for name in self._state.points])

    def _table(self, kind: Literal["target", "share", "ceiling", "next_ceiling"]) -> Floats:
        """By point and quarter-hour."""
        rows = []
        for name, point in self._state.points.items():
            given_kw = limit_by_quarter(self._quarters, np.inf, getattr(point, kind))
            rows.append(np.where(np.isinf(given_kw), self._scenario.sure_kw(name), given_kw))
        return np.array(rows)

    def _periods(self, name: str, row_kw: Floats) -> list[PowerLimit]:
        sure_kw = self._scenario.sure_kw(name)
        return [limit for limit in limits_of(self._quarters, row_kw) if limit.limit_kw != sure_kw]
