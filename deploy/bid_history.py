"""Makes a bidding problem from a fleet's usual day and past market days, each of which becomes a scenario.

Days are matched by the local clock, so one with 23 or 25 hours may be the day to bid for, or a past one.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from fleetvpp.deploy.bid_files import checked
from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.problem import Curve, Price, Problem, Terms
from fleetvpp.optimizers.bidding.quota_curves import Auction, quota_curve
from fleetvpp.protocol.quarters import QUARTER, quarter_of, quarter_start, quarters_of_day
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.omie_offers import MARKET_ZONE, Offers, read_offers
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.text import warn

log = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class History:
    """One market's past."""

    place: str
    zone: ZoneInfo
    # The length of its latest periods, 15 or 60.
    minutes: int
    quarters: set[datetime]
    # For a period made of these quarter-hours, and a fleet of this power.
    curve: Callable[[Sequence[datetime], float], Curve]

    def missing(self, day: date) -> list[datetime]:
        return [quarter for quarter in _quarters_of(day, self.zone) if quarter not in self.quarters]


def _quarters_of(day: date, zone: ZoneInfo) -> list[datetime]:
    return [quarter_start(quarter) for quarter in quarters_of_day(day, zone)]


def _place(files: Sequence[Path]) -> str:
    return f"{files[0]} and {len(files) - 1:,} more" if len(files) > 1 else str(files[0])


def price_history(files: Sequence[Path], timezone: str | None, price_zone: str | None) -> History:
    """For a fleet too small to move the price: each curve has one step."""
    known: dict[datetime, float] = {}
    told: set[str] = set()
    read = [read_prices(path, timezone, price_zone) for path in files]
    for path, prices in zip(files, read, strict=True):
        warn(path, [note for note in prices.warnings if note not in told])
        told.update(prices.warnings)
        first = quarter_start(quarter_of(prices.starts[0]))
        count = (prices.starts[-1] + prices.lengths[-1] - first) // QUARTER
        for index, price in enumerate(prices.means(first, QUARTER, count)):
            if price is not None and known.setdefault(moment := first + index * QUARTER, price) != price:
                raise InputError(f"{path}: its price for {moment.isoformat()} differs from another file's")
    latest = max(read, key=lambda prices: prices.starts[-1])
    if not timezone and latest.timezone in (None, "UTC"):
        raise InputError(f"{_place(files)}: it does not show when the market's day begins; give --timezone")

    def curve(quarters: Sequence[datetime], most_mw: float) -> Curve:
        return [(most_mw * len(quarters) / 4, round(sum(known[q] for q in quarters) / len(quarters), 6))]

    minutes = 15 if latest.lengths[-1] < timedelta(hours=1) else 60
    return History(_place(files), ZoneInfo(timezone or latest.timezone or "UTC"), minutes, set(known), curve)


def files_in(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the files in it."""
    files = []
    for path in paths:
        own = sorted(p for p in path.glob("[!.]*") if p.is_file()) if path.is_dir() else [path]
        if not own:
            raise InputError(f"{path}: the folder holds no files")
        files += own
    return files


def read_all_offers(files: Sequence[Path], area: str, advance: Callable[[float], None]) -> list[Offers]:
    found: dict[datetime, tuple[Path, Offers]] = {}
    for done, path in enumerate(files, 1):
        for offers in read_offers(path, area):
            if offers.start in found:
                moment = offers.start.astimezone(MARKET_ZONE).isoformat(timespec="minutes")
                raise InputError(f"{path}: the offers for {moment} are also in {found[offers.start][0]}")
            found[offers.start] = path, offers
        advance(done / len(files))
    return [found[start][1] for start in sorted(found)]


def offer_history(files: Sequence[Path], periods: list[Offers], steps: int, as_offered: bool) -> History:
    known = {offers.start + k * QUARTER: offers for offers in periods for k in range(offers.minutes // 15)}

    def curve(quarters: Sequence[datetime], most_mw: float) -> Curve:
        own = {known[quarter].start: Auction(*known[quarter].sides) for quarter in quarters}
        return quota_curve(list(own.values()), most_mw, len(quarters) / 4, steps, as_offered)

    return History(_place(files), MARKET_ZONE, periods[-1].minutes, set(known), curve)


def past_days(
    markets: Sequence[History], day: date | None, most: int, same_kind: bool
) -> tuple[date, list[date]]:
    """The day to bid for, and the latest days before it that every market has whole."""
    first = markets[0]
    seen = sorted({quarter.astimezone(first.zone).date() for quarter in first.quarters})
    whole = [past for past in seen if not any(market.missing(past) for market in markets)]
    if not whole:
        if not seen:
            raise InputError(f"{first.place}: no day is whole")
        market = next(market for market in markets if market.missing(seen[-1]))
        moment = market.missing(seen[-1])[0].astimezone(market.zone)
        raise InputError(f"{market.place}: no day is whole; {moment:%Y-%m-%d} has nothing for {moment:%H:%M}")
    day = day or whole[-1] + timedelta(1)
    days = [d for d in whole if d < day and not (same_kind and (d.weekday() > 4) != (day.weekday() > 4))][
        -most:
    ]
    if not days:
        kind = " of its kind" if same_kind else ""
        raise InputError(
            f"{first.place}: no whole day{kind} lies before {day}; it has {whole[0]} to {whole[-1]}"
        )
    if gaps := [past for past in seen if days[0] < past < days[-1] and past not in whole]:
        log.warning("Days with gaps are left out: %s.", ", ".join(map(str, gaps)))
    return day, days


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
    first, *_, last = _quarters_of(past, zone)
    same = (datetime.combine(past, moment.timetz()).astimezone(UTC) for moment in clock)
    return [min(max(quarter, first), last) for quarter in same]


def build_problem(
    usual: UsualDay, day_ahead: History, later: dict[str, History], day: date, days: list[date], minutes: int
) -> Problem:
    """A later market without a history of its own costs a premium over the top of the day-ahead curve."""
    zone, size = day_ahead.zone, minutes // 15
    clock = [quarter.astimezone(zone) for quarter in _quarters_of(day, zone)]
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
