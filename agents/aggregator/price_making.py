"""Poses the fleet and the curves to the bidding solver: for a day's bids, and then hour by hour."""

import logging
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.optimizers import bidding
from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.forecasting.flexibility import Flexibility, Store, store_of, usual_backlog_kwh
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.flexibility import FlexibilityForecast
from fleetvpp.protocol.messages.market import (
    ADJUSTMENT_GATE,
    EnergyBid,
    EnergyBidPoint,
    HourCurves,
    MarketCurves,
    PowerCurve,
)
from fleetvpp.protocol.quarters import DAY, QUARTER_H, quarter_of, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.markets import BiddingConfig

log = logging.getLogger(__name__)

# The solver's search, as a share of what `fleetvpp bid` spends. The forecast's error outweighs the rest.
BID_EFFORT = 0.2
# Limits that can only just be met are widened by this, since the solver searches a lattice.
SLACK_KWH = 0.1

Outcome = list[HourCurves]  # One scenario: the curves of each hour that is planned.


class Outlook(Model):
    """What the bids are made from."""

    curves: dict[date, MarketCurves] = {}
    forecasts: dict[str, FlexibilityForecast] = {}  # by company


class HourPlan(NamedTuple):
    quarters: range
    adjustment_kw: float
    balancing_kw: float
    sale_kw: float


def hours_of(day: date, scenario: Scenario) -> list[range]:
    """Each hour's quarter-hours."""
    quarters = quarters_of_day(day, scenario.zone)
    return [quarters[first : first + 4] for first in range(0, len(quarters), 4)]


class PriceMaker:
    def __init__(
        self,
        scenario: Scenario,
        config: BiddingConfig,
        outlook: Outlook,
        position: Position,
        limit_kw: Callable[[range], Floats],
    ) -> None:
        """`limit_kw` gives each site's limit in each quarter-hour."""
        self._limit_kw = limit_kw
        self._scenario, self._config, self._outlook, self._position = scenario, config, outlook, position
        sellers = scenario.sellers.values()
        self._round_trip = min((seller.round_trip for seller in sellers), default=1.0)
        self._wear_per_mwh = max((seller.wear_per_mwh for seller in sellers), default=0.0)

    def day_ahead_bid(self, day: date, seed: int) -> EnergyBid | None:
        """None without a forecast, or without past curves to go by."""
        hours = hours_of(day, self._scenario)
        past = [curves for past_day, curves in sorted(self._outlook.curves.items()) if past_day < day]
        if not past or not self._flexibility(hours).on_arrival_kwh.any():
            return None
        outcomes = [self._by_clock_hour(curves, hours) for curves in past[-self._config.scenario_days :]]
        store = self._store(
            hours, outcomes, np.zeros(len(hours)), self._backlog_after_kwh(hours[0].start - 1)
        )
        if (answer := self._solve(hours, outcomes, store, seed)) is None:
            return None
        points = [
            EnergyBidPoint(
                time=quarter_start(quarter), power_kw=_kw(bid.energy_mwh, hour), price_per_mwh=bid.price
            )
            for hour, bid in zip(hours, answer.bids, strict=True)
            for quarter in hour
        ]
        return EnergyBid(
            day=day, max_price_per_mwh=self._scenario.aggregator.max_price_per_mwh, points=points
        )

    def later_plan(self, now: datetime, backlog_kwh: float, takes_kwh: float, seed: int) -> list[HourPlan]:
        """From the present hour to the end of what has cleared, on the published curves.

        `takes_kwh` is what the cars now present could take within an hour.
        """
        ahead = list(self._cleared_hours(now))
        if not ahead:
            return []
        hours, outcome = [hour for hour, _ in ahead], [curves for _, curves in ahead]
        bought_kwh = np.maximum(0, [self._position.bought_kwh(hour) for hour in hours])
        store = self._store(hours, [outcome], bought_kwh, backlog_kwh, takes_kwh)
        if (answer := self._solve(hours, [outcome], store, seed)) is None:
            return []
        plan = answer.scenarios[0]
        amounts = zip(hours, plan.adjustment_mwh, plan.balancing_mwh, plan.sold_mwh, strict=True)
        return [HourPlan(hour, *(_kw(mwh, hour) for mwh in trades)) for hour, *trades in amounts]

    def _backlog_after_kwh(self, quarter: int) -> float:
        """Where the day before is planned to end. Until it first buys, the fleet charges on arrival."""
        if quarter not in self._position.baseline_kw:
            return 0.0
        most_kwh = self._flexibility([range(quarter, quarter + 1)]).most_backlog_kwh[0]
        return usual_backlog_kwh(most_kwh, self._config.flexibility_share)

    def _cleared_hours(self, now: datetime) -> Iterator[tuple[range, HourCurves]]:
        """With the markets that have closed left empty."""
        today = now.astimezone(self._scenario.zone).date()
        for day in (day for day in (today, today + DAY) if day in self._outlook.curves):
            for hour, curves in zip(
                hours_of(day, self._scenario), self._outlook.curves[day].hours, strict=False
            ):
                if hour.stop > quarter_of(now) and hour.start in self._position.baseline_kw:
                    is_open = now <= quarter_start(hour.start) - ADJUSTMENT_GATE
                    left = {"day_ahead": [], "adjustment": curves.adjustment if is_open else []}
                    yield range(max(hour.start, quarter_of(now)), hour.stop), curves.model_copy(update=left)

    def _by_clock_hour(self, curves: MarketCurves, hours: Sequence[range]) -> Outcome:
        """A past day laid over another, which may be longer or shorter."""

        def clock(hour: range) -> int:
            return quarter_start(hour.start).astimezone(self._scenario.zone).hour

        known = dict(zip(map(clock, hours_of(curves.day, self._scenario)), curves.hours, strict=False))
        return [known[min(known, key=lambda past: abs(past - clock(hour)))] for hour in hours]

    def _flexibility(self, hours: Sequence[range]) -> Flexibility:
        quarters = range(hours[0].start, hours[-1].stop)
        rows = np.zeros((len(Flexibility._fields), len(quarters)))
        for forecast in filter(None, map(self._outlook.forecasts.get, self._scenario.market_companies)):
            for point in forecast.points:
                if (quarter := quarter_of(point.time)) in quarters:
                    rows[:, quarter - quarters.start] += [getattr(point, key) for key in Flexibility._fields]
        return Flexibility(*rows).in_hours([hour.start - quarters.start for hour in hours])

    def _store(
        self,
        hours: Sequence[range],
        outcomes: list[Outcome],
        bought_kwh: Floats,
        backlog_kwh: float,
        takes_kwh: float = np.inf,
    ) -> Store:
        flexibility, share = self._flexibility(hours), self._config.flexibility_share
        lengths_h = np.array([_length_h(hour) for hour in hours])
        # Where no sale could pay for its refill, nothing is lent, and so nothing may be owed.
        discharge_kwh = flexibility.most_discharge_kwh * self._sale_may_pay(outcomes)
        limit_kwh = lengths_h * [self._limit_kw(hour).min(axis=1).sum() for hour in hours]
        # A backlog that few cars hold cannot be made up at once. For the next trades, those cars are known.
        soon_kwh = flexibility.on_arrival_kwh[:2] + share * (takes_kwh + discharge_kwh[:2])
        limit_kwh[:2] = np.minimum(limit_kwh[:2], soon_kwh)
        offered_kw = [[sum(curve[-1][0] for curve in _open_curves(hour)) for hour in day] for day in outcomes]
        return store_of(
            flexibility._replace(most_discharge_kwh=discharge_kwh),
            share,
            limit_kwh,
            bought_kwh,
            lengths_h * np.min(offered_kw, axis=0),
            backlog_kwh,
            self._round_trip,
        )

    def _sale_may_pay(self, outcomes: list[Outcome]) -> Flags:
        """By hour: every outcome has a buyer, and one pays for the wear and the cheapest refill of all."""
        prices = (curve[0][1] for day in outcomes for hour in day for curve in _open_curves(hour))
        refill_per_mwh = min(prices, default=np.inf) / self._round_trip
        sale_per_mwh = np.array([[hour.sale_per_mwh for hour in day] for day in outcomes], np.float64)
        # A missing price is NaN, which the maximum keeps and the comparison fails.
        pays: Flags = sale_per_mwh.max(axis=0) - self._wear_per_mwh > refill_per_mwh
        return pays

    def _solve(
        self, hours: Sequence[range], outcomes: list[Outcome], store: Store, seed: int
    ) -> bidding.Answer | None:
        backlog_kwh, config = store.first_backlog_kwh, self._config
        # The solver's level rises as the backlog falls, and must not be negative.
        full_kwh = max(backlog_kwh, float(store.most_backlog_kwh.max())) + 2 * SLACK_KWH
        fleet = bidding.Fleet(
            max_rate_mwh=(store.rate_kwh / 1000).tolist(),
            max_discharge_mwh=(store.discharge_kwh / 1000).tolist(),
            discharge_efficiency=self._round_trip,
            min_mwh=((full_kwh - store.most_backlog_kwh - SLACK_KWH) / 1000).tolist(),
            max_mwh=((full_kwh - store.least_backlog_kwh + SLACK_KWH) / 1000).tolist(),
            initial_mwh=(full_kwh - backlog_kwh) / 1000,
            driving_mwh=(store.needed_kwh / 1000).tolist(),
        )
        problem = bidding.Problem(
            start=quarter_start(hours[0].start),
            fleet=fleet,
            degradation_per_mwh=self._wear_per_mwh,
            risk=bidding.Risk(alpha=config.risk_level, beta=config.risk_weight if len(outcomes) > 1 else 0),
            scenarios=[_scenario(outcome, hours, 1 / len(outcomes)) for outcome in outcomes],
        )
        effort = BID_EFFORT if len(outcomes) > 1 else 0
        try:
            return bidding.solve(problem, self_schedule=config.self_schedule, seed=seed, effort=effort)
        except (bidding.Infeasible, bidding.NoBidsFound) as error:
            log.warning("aggregator: no trades could be planned: %s", error)
            return None


def _scenario(outcome: Outcome, hours: Sequence[range], probability: float) -> bidding.Scenario:
    def in_mwh(curve: PowerCurve, hour: range) -> bidding.Curve:
        return [(kw * _length_h(hour) / 1000, price) for kw, price in curve]

    return bidding.Scenario(
        probability=probability,
        day_ahead=[in_mwh(c.day_ahead, hour) for c, hour in zip(outcome, hours, strict=True)],
        adjustment=[in_mwh(c.adjustment, hour) for c, hour in zip(outcome, hours, strict=True)],
        balancing=[in_mwh(c.balancing, hour) for c, hour in zip(outcome, hours, strict=True)],
        sell_price=[c.sale_per_mwh or 0.0 for c in outcome],
    )


def _kw(energy_mwh: float, hour: range) -> float:
    return max(0.0, round(1000 * energy_mwh / _length_h(hour), 3))


def _length_h(hour: range) -> float:
    """The present hour has only what is left of it."""
    return len(hour) * QUARTER_H


def _open_curves(hour: HourCurves) -> list[PowerCurve]:
    return [curve for curve in (hour.day_ahead, hour.adjustment, hour.balancing) if curve]
