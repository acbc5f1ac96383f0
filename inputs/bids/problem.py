"""Makes a bidding problem from a fleet's usual day and past market days, each of which becomes a scenario.

Days are matched by the local clock, so one with 23 or 25 hours may be the day to bid for, or a past one.
"""

from collections.abc import Callable
from datetime import UTC, date, datetime
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from fleetvpp.inputs.bids.files import checked
from fleetvpp.inputs.bids.history import History, quarter_starts
from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.problem import Price, Problem, Terms
from fleetvpp.tables.errors import InputError

Markup = Annotated[Price, Field(ge=0)]


class UsualDay(Terms):
    """A fleet's file. Its lists run from midnight by the clock, in hours or quarter-hours."""

    adjustment_premium_per_mwh: Markup = 5.0
    balancing_premium_per_mwh: Markup = 20.0
    # Sells at each scenario's own day-ahead price, less this.
    sell_discount_per_mwh: Markup | None = None

    @model_validator(mode="after")
    def _covers_a_day(self) -> Self:
        if self.periods not in (24, 96):
            raise ValueError(f"fleet.driving_mwh: {self.periods} entries, not 24 hours or 96 quarter-hours")
        if self.sell_price is not None and self.sell_discount_per_mwh is not None:
            raise ValueError("give sell_price or sell_discount_per_mwh, not both")
        self.check_lengths({})
        return self

    def by_quarter(self, values: float | list[float]) -> Floats:
        return np.full(self.periods, values, dtype=float).repeat(96 // self.periods)

    @property
    def most_mw(self) -> float:
        return float(np.max(self.fleet.max_rate_mwh)) * self.periods / 24


def _fleet_on(usual: UsualDay, slots: Ints) -> dict[str, Any]:
    """`slots` holds the clock's quarter-hour numbers, a row for each period."""
    fleet, parts = usual.fleet.model_dump(), 96 // usual.periods
    for key in ("max_rate_mwh", "max_discharge_mwh", "driving_mwh"):
        if fleet[key] is not None:
            fleet[key] = (usual.by_quarter(fleet[key])[slots].sum(axis=1) / parts).round(12).tolist()
    for key, looser in (("min_mwh", np.minimum), ("max_mwh", np.maximum)):
        # A level holds at its hour's end. On the way there, that of the hour before will also do.
        limit = usual.by_quarter(fleet[key])
        before = np.append([fleet["initial_mwh"]] * parts, limit[:-parts])
        fleet[key] = np.where(np.arange(1, 97) % parts, looser(limit, before), limit)[slots[:, -1]].tolist()
    for key in ("max_rate_mwh", "max_discharge_mwh", "min_mwh", "max_mwh"):
        if fleet[key] is not None and len(set(fleet[key])) == 1:
            fleet[key] = fleet[key][0]
    return fleet


def _at_the_same_times(past: date, clock: list[datetime], zone: ZoneInfo) -> list[datetime]:
    """A time that the clock skipped that day takes a neighbour's place, but never one in another day."""
    first, *_, last = quarter_starts(past, zone)
    same = (datetime.combine(past, moment.timetz()).astimezone(UTC) for moment in clock)
    return [min(max(quarter, first), last) for quarter in same]


def build_problem(
    usual: UsualDay,
    day_ahead: History,
    later: dict[str, History],
    day: date,
    days: list[date],
    minutes: int,
    on_scenario: Callable[[], None],
) -> Problem:
    """A later market without a history of its own costs a premium over the top of the day-ahead curve."""
    zone, size = day_ahead.zone, minutes // 15
    clock = [quarter.astimezone(zone) for quarter in quarter_starts(day, zone)]
    if len(clock) % size:
        raise InputError(f"{day} is no whole number of hours in {zone}; give --period-minutes 15")
    slots = np.array([4 * moment.hour + moment.minute // 15 for moment in clock]).reshape(-1, size)
    premiums = {"adjustment": usual.adjustment_premium_per_mwh, "balancing": usual.balancing_premium_per_mwh}

    def scenario(past: date) -> dict[str, Any]:
        quarters = _at_the_same_times(past, clock, zone)
        periods = [quarters[first : first + size] for first in range(0, len(quarters), size)]
        curves = [day_ahead.curve(period, usual.most_mw) for period in periods]
        own: dict[str, Any] = {"name": str(past), "probability": 1 / len(days), "day_ahead": curves}
        for market, premium in premiums.items():
            own[market] = (
                [later[market].curve(period, usual.most_mw) for period in periods]
                if market in later
                else [[(upto, round(price + premium, 6)) for upto, price in curve[-1:]] for curve in curves]
            )
        if (discount := usual.sell_discount_per_mwh) is not None:
            own["sell_price"] = [round(curve[0][1] - discount, 6) if curve else 0.0 for curve in curves]
        on_scenario()
        return own

    sell_price = usual.sell_price
    if isinstance(sell_price, list):
        sell_price = usual.by_quarter(sell_price)[slots].mean(axis=1).tolist()
    problem = {
        "start": clock[0],
        "timezone": zone.key,
        "period_minutes": minutes,
        "fleet": _fleet_on(usual, slots),
        "sell_price": sell_price,
        "degradation_per_mwh": usual.degradation_per_mwh,
        "risk": usual.risk,
        "scenarios": [scenario(past) for past in days],
    }
    return checked(day_ahead.place, Problem, problem)
