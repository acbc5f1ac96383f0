"""The EVPP: knows the plant's expected load, and shares restrictions out among the DVPPs' grid points."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fleetvpp.agents.prioritising import Prioritiser
from fleetvpp.agents.quarter_limits import limit_by_quarter, peak_by_quarter
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.optimizers import load_shedding
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.optimizers.prioritisers.search import OrderProblem
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.messages.grid import (
    DERGroupForecasts,
    GridLimits,
    LoadBlock,
    LoadForecast,
    Restriction,
    Restrictions,
)
from fleetvpp.protocol.quarters import (
    DAY,
    DAY_QUARTERS,
    HOUR,
    QUARTER_H,
    energy_by_quarter,
    quarter_of,
    quarter_start,
    quarters_touched,
)
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import EVPP, OPERATORS

# Restrictions are shared out this far ahead, and again half-way there.
HORIZON = 2 * DAY
FORECAST_EVERY_QUARTERS = 4
# A grid point that lacks this much more than it did is worth new shares.
SHORT_KWH = 1.0
# In a quarter-hour. New shares bring new plans and so new forecasts, and this ends the exchange.
MOST_RESHARES = 3


class GridPoint(NamedTuple):
    name: str
    dvpp: str
    capacity_kw: float
    priority: float


class _Demand(NamedTuple):
    """What is left of a block of load."""

    point: int
    deadline: datetime
    energy_kwh: float
    most_kwh: Floats  # by quarter-hour


class EvppState(RoleState):
    forecasts: dict[str, list[LoadBlock]] = {}
    buildings: dict[str, list[Stretch]] = {}
    restrictions: dict[str, Restriction] = {}
    limits: dict[str, list[PowerLimit]] = {}  # As last shared out.
    unmet_kwh: dict[str, float] = {}  # What each grid point's forecast then lacked.
    reshares: tuple[int, int] = (0, 0)  # A quarter, and how many there were in it.
    forecast_quarter: int = 0


def grid_points(scenario: Scenario) -> list[GridPoint]:
    points = [
        GridPoint(name, scenario.dvpp_of(company.feeder), company.limit_kw, company.priority)
        for name, company in scenario.sbvpp.items()
        if company.feeder
    ]
    for dvpp, config in scenario.dvpp.items():
        for name, feeder in config.feeders.items():
            capacity_kw = min(scenario.public_capacity_kw(name), feeder.plugs_kw)
            points.append(GridPoint(name, dvpp, capacity_kw, feeder.priority))
    return points


class Evpp(Role[EvppState]):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(EVPP, EvppState(), scenario.seed)
        self._prioritiser = Prioritiser(self, scenario.evpp)
        self._dvpps = list(scenario.dvpp)
        self._points = grid_points(scenario)
        self.on(DERGroupForecasts, self._dvpps, self._take_forecasts)
        self.on(Restrictions, OPERATORS, self._take_restrictions)

    def adapt(self) -> None:
        names = {point.name for point in self._points}
        self.state.forecasts = {
            name: blocks for name, blocks in self.state.forecasts.items() if name in names
        }
        self.state.buildings = {name: load for name, load in self.state.buildings.items() if name in names}
        self.wake_by(self.now)  # A new grid point needs its share of a restriction in force.

    def _take_forecasts(self, message: Message[DERGroupForecasts]) -> None:
        """Shares are drawn anew when they leave a grid point shorter than they did."""
        state, quarter = self.state, quarter_of(self.now)
        state.forecasts |= message.payload.blocks
        state.buildings |= message.payload.buildings
        reshares = state.reshares[1] if state.reshares[0] == quarter else 0
        restricted = [point for point in message.payload.blocks if state.limits.get(point)]
        is_short = any(
            self._unmet_kwh(point) > state.unmet_kwh.get(point, 0) + SHORT_KWH for point in restricted
        )
        if is_short and reshares < MOST_RESHARES and state.wake_at != self.now:
            state.reshares = (quarter, reshares + 1)
            self.wake_by(self.now)
        if quarter >= state.forecast_quarter + FORECAST_EVERY_QUARTERS:
            self._note_forecast()

    def _note_forecast(self) -> None:
        """Every block as early as it may come."""
        first = self.state.forecast_quarter = quarter_of(self.now)
        blocks = [block for blocks in self.state.forecasts.values() for block in blocks]
        rows = [((b.start - quarter_start(first)) / HOUR, b.energy_kwh, b.max_power_kw) for b in blocks]
        start_h, kwh, kw = np.array(rows).reshape(-1, 3).T
        power_kw = (
            (energy_by_step(start_h, start_h + kwh / kw, kw, DAY_QUARTERS) / QUARTER_H).round(3).tolist()
        )
        self.note(LoadForecast(start=quarter_start(first), power_kw=power_kw))
        self.keep("load", "plant", {"peak_kw": max(power_kw), "energy_kwh": sum(power_kw) * QUARTER_H})

    @property
    def _quarters(self) -> range:
        return quarters_touched(self.now, self.now + HORIZON)

    def _limit_kwh(self, limits: Iterable[PowerLimit]) -> Floats:
        return limit_by_quarter(self._quarters, np.inf, limits) * QUARTER_H

    def _unmet_kwh(self, name: str) -> float:
        points = [point for point in self._points if point.name == name]
        problem = self._shedding_problem(self._limit_kwh(self.state.limits[name]), points)
        granted_kwh = load_shedding.decode(problem, np.arange(len(problem.energy_kwh)))[1]
        return float(problem.energy_kwh.sum() - granted_kwh.sum())

    def _take_restrictions(self, message: Message[Restrictions]) -> None:
        self.state.restrictions |= {r.restriction_id: r for r in message.payload.imposed}
        for restriction_id in message.payload.lifted:
            self.state.restrictions.pop(restriction_id, None)
        self.wake_by(self.now)

    def wake(self) -> None:
        state = self.state
        state.restrictions = {key: r for key, r in state.restrictions.items() if r.end > self.now}
        if any(restriction.end > self.now + HORIZON / 2 for restriction in state.restrictions.values()):
            self.wake_by(self.now + HORIZON / 2)
        limits = state.limits = self._share_restrictions()
        state.unmet_kwh = {name: self._unmet_kwh(name) for name, shares in limits.items() if shares}
        for restriction in state.restrictions.values():
            self.keep(
                "restriction",
                restriction.restriction_id,
                restriction.model_dump(mode="json"),
                {"unmet_kwh": dict(state.unmet_kwh)},
            )
        self._note_forecast()
        for dvpp in self._dvpps:
            self.send(
                dvpp, GridLimits(limits={p.name: limits[p.name] for p in self._points if p.dvpp == dvpp})
            )

    def _share_restrictions(self) -> dict[str, list[PowerLimit]]:
        quarters = self._quarters
        limit_kwh = self._limit_kwh(self.state.restrictions.values())
        limits: dict[str, list[PowerLimit]] = {point.name: [] for point in self._points}
        restricted = np.flatnonzero(np.isfinite(limit_kwh)).tolist()
        if not restricted:
            return limits

        problem = self._shedding_problem(limit_kwh, self._points)
        search = OrderProblem.of_shares(
            len(problem.energy_kwh), lambda order: load_shedding.decode(problem, order)[0]
        )
        order = self._prioritiser.search("blocks of load under a restriction")(search).order
        _, granted_kwh = load_shedding.decode(problem, order)
        for step in restricted:
            start, end = quarter_start(quarters[step]), quarter_start(quarters[step] + 1)
            shares_kwh = load_shedding.share_out(problem, granted_kwh, step)
            for point, kwh in zip(self._points, shares_kwh, strict=True):
                # Rounded down to a watt, so that the shares stay under the restriction.
                limit_kw = max(0, math.floor(kwh / QUARTER_H * 1000 + 1e-6)) / 1000
                limits[point.name].append(PowerLimit(start=start, end=end, limit_kw=limit_kw))
        return limits

    def _shedding_problem(self, limit_kwh: Floats, points: list[GridPoint]) -> load_shedding.SheddingProblem:
        """Holds the blocks that a restriction touches, presorted by priority and then by deadline."""
        demands = [d for d in self._demands(points) if np.isfinite(limit_kwh[d.most_kwh > 0]).any()]
        demands.sort(key=lambda demand: (-points[demand.point].priority, demand.deadline, demand.point))
        return load_shedding.SheddingProblem(
            grid_point=np.array([demand.point for demand in demands], np.int64),
            energy_kwh=np.array([demand.energy_kwh for demand in demands]),
            most_kwh=np.array([demand.most_kwh for demand in demands]),
            priority=np.array([point.priority for point in points]),
            capacity_kwh=np.array([self._room_kw(point) * QUARTER_H for point in points]),
            limit_kwh=limit_kwh,
        )

    def _room_kw(self, point: GridPoint) -> Floats:
        """What a grid point's connection leaves for cars beside its building, by quarter-hour."""
        building_kw = peak_by_quarter(self._quarters, self.state.buildings.get(point.name, []))
        return np.maximum(point.capacity_kw - building_kw, 0)

    def _demands(self, points: list[GridPoint]) -> Iterator[_Demand]:
        quarters = self._quarters
        since, until = quarter_start(quarters.start), quarter_start(quarters.stop)
        for number, point in enumerate(points):
            for block in self.state.forecasts.get(point.name, []):
                start, end = max(block.start, since), min(block.end, until)
                # What should have been drawn before this quarter-hour is taken to have been.
                left_kwh = block.energy_kwh - block.max_power_kw * ((start - block.start) / HOUR)
                if start < end and left_kwh > 0:
                    most_kwh = np.zeros(len(quarters))
                    for quarter, kwh in energy_by_quarter(start, end, block.max_power_kw):
                        most_kwh[quarter - quarters.start] = kwh
                    yield _Demand(number, block.end, left_kwh, most_kwh)
