"""Poses a fleet's day to the regulation split. The command and the SBVPP both use it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.regulation import earnings
from fleetvpp.optimizers.regulation.choice import choose, memberships
from fleetvpp.optimizers.regulation.queueing import queues
from fleetvpp.optimizers.regulation.weights import CONSISTENT_UP_TO, Weights, from_comparisons
from fleetvpp.protocol.scenario.regulation import BatteryWear, ServicePeriod, SplitConfig


class NoSplitError(ValueError):
    """Even the whole fleet cannot serve a period. The text names it, and the limit."""


@dataclass(frozen=True)
class PeriodSplit:
    """The arrays are by the number parked, from none to all."""

    period: ServicePeriod
    parked: int
    compensation: float
    revenue: Floats
    cost: Floats
    wait_minutes: Floats  # From request to completion; infinite where the queue is unstable.
    keeps_guarantee: Flags
    degree: Floats  # Of the worst-met goal.


@dataclass(frozen=True)
class Split:
    periods: list[PeriodSplit]
    weights: Weights
    consistency_ratio: float | None
    warnings: list[str]


def split_fleet(config: SplitConfig, vehicles: int, most_parked: int | None = None) -> Split:
    weights, consistency_ratio = _weights(config)
    money = [_revenue_and_cost(config, period) for period in config.periods]
    day_revenue = vehicles * max(revenue for revenue, _ in money) if config.revenue_scale == "day" else None
    counts, periods = np.arange(vehicles + 1, dtype=np.float64), []
    for number, (period, (revenue, cost)) in enumerate(zip(config.periods, money, strict=True), 1):
        try:
            wait_minutes, keeps_guarantee = _service(config, period, vehicles)
        except NoSplitError as error:
            raise NoSplitError(f"periods[{number}], {period.label}: {error}") from None
        # The paper's alternatives begin at one. Parking none is for when none can be spared, or paid.
        degrees = memberships(counts[1:] * revenue, counts[1:] * cost, wait_minutes[1:], weights, day_revenue)
        allowed = keeps_guarantee & (counts <= (vehicles if most_parked is None else most_parked))
        best = choose(degrees, allowed[1:]) if revenue > 0 else None
        periods.append(
            PeriodSplit(
                period=period,
                parked=0 if best is None else best + 1,
                compensation=_compensation(config, period),
                revenue=counts * revenue,
                cost=counts * cost,
                wait_minutes=wait_minutes,
                keeps_guarantee=keeps_guarantee,
                degree=np.concatenate(([0.0], degrees.min(axis=0))),
            )
        )
    return Split(periods, weights, consistency_ratio, list(_warnings(config, consistency_ratio, periods)))


def _rule(config: SplitConfig, period: ServicePeriod, key: str) -> Any:
    """The period's own, or else the day's."""
    return getattr(config if getattr(period, key) is None else period, key)


def _compensation(config: SplitConfig, period: ServicePeriod) -> float:
    return earnings.compensation(_rule(config, period, "departure_probability") or 0)


def _weights(config: SplitConfig) -> tuple[Weights, float | None]:
    if config.comparisons:
        return from_comparisons(**dict(config.comparisons))
    given = dict(config.weights or {})
    return Weights(**{key: weight / sum(given.values()) for key, weight in given.items()}), None


def _revenue_and_cost(config: SplitConfig, period: ServicePeriod) -> tuple[float, float]:
    """Of one vehicle, on the capacity that it may offer."""
    revenue, cost = period.revenue_per_vehicle, period.cost_per_vehicle
    if given := config.prices:
        terms = dict(config.vehicle)
        if isinstance(battery := config.vehicle.wear_per_kwh, BatteryWear):
            terms["wear_per_kwh"] = earnings.wear_per_kwh(**dict(battery))
        rows = (given.capacity_per_mwh, given.spot_per_mwh, given.purchase_per_mwh or given.spot_per_mwh)
        hours = earnings.hours_by_clock_hour(period.start_h, period.hours)
        inputs = earnings.Terms(**terms), earnings.Prices(*np.array(rows)), hours
        revenue = earnings.revenue(*inputs) if revenue is None else revenue
        cost = earnings.cost(*inputs) if cost is None else cost
    return (revenue or 0) / _compensation(config, period), (cost or 0) / _compensation(config, period)


def _service(config: SplitConfig, period: ServicePeriod, vehicles: int) -> tuple[Floats, Flags]:
    """By the number parked: the wait, and whether the queue is stable and keeps the guarantees."""
    service_minutes = 60 * period.hours / period.completions_per_vehicle
    load = period.requests / period.completions_per_vehicle
    queue = queues(load, vehicles, _rule(config, period, "erlang_k") or 1)
    # Reversed, since the queue is by the number that serve.
    wait_minutes = (queue.mean_wait[::-1] + 1) * service_minutes
    keeps = np.isfinite(wait_minutes)
    if not keeps[0]:
        raise NoSplitError(
            f"the queue is unstable even with none parked: {period.requests:g} requests come, and the"
            f" fleet completes at most {vehicles * period.completions_per_vehicle:g};"
            f" it takes {int(load + 1e-9) + 1} vehicles"
        )
    if longest := _rule(config, period, "max_wait_minutes"):
        keeps &= wait_minutes <= longest + 1e-9
        if not keeps[0]:
            raise NoSplitError(
                f"max_wait_minutes is {longest:g}, but even with none parked a request takes"
                f" {wait_minutes[0]:.1f} minutes, {service_minutes:.1f} of them for the job itself"
            )
    if promise := _rule(config, period, "start_within"):
        begun = queue.share_begun_within(promise.minutes / service_minutes)[::-1]
        keeps &= begun >= promise.share
        if not keeps[0]:
            raise NoSplitError(
                f"start_within asks that {promise.share:.1%} of jobs begin within {promise.minutes:g}"
                f" minutes, but even with none parked only {begun[0]:.1%} do"
            )
    return wait_minutes, keeps


def _warnings(
    config: SplitConfig, consistency_ratio: float | None, periods: list[PeriodSplit]
) -> Iterator[str]:
    if config.weights and abs((total := sum(dict(config.weights).values())) - 1) > 0.02:
        yield f"weights: they sum to {total:g}, so each is taken as its share of that"
    if config.comparisons and consistency_ratio and consistency_ratio > CONSISTENT_UP_TO:
        implied = config.comparisons.revenue_over_cost * config.comparisons.cost_over_waiting
        yield (
            f"comparisons: they are inconsistent, with a consistency ratio of {consistency_ratio:.2f}, above"
            f" {CONSISTENT_UP_TO}; the other two imply revenue_over_waiting = {implied:.2g}"
        )
    for split in periods:
        if (loss := split.cost[split.parked] - split.revenue[split.parked]) > 0:
            yield f"{split.period.label}: parking {split.parked} costs {loss:,.2f} more than it earns"
