"""A market's past, read from prices or offers, and the days of it that can be scenarios."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from fleetvpp.optimizers.bidding.problem import Curve
from fleetvpp.optimizers.bidding.quota_curves import Auction, quota_curve
from fleetvpp.protocol.quarters import QUARTER, quarter_of, quarter_start, quarters_of_day
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.series.prices.omie_offers import MARKET_ZONE, Offers, read_offers
from fleetvpp.tables.text import warn

log = logging.getLogger(__name__)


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
        return [quarter for quarter in quarter_starts(day, self.zone) if quarter not in self.quarters]


def quarter_starts(day: date, zone: ZoneInfo) -> list[datetime]:
    return [quarter_start(quarter) for quarter in quarters_of_day(day, zone)]


def _place(files: Sequence[Path]) -> str:
    return f"{files[0]} and {len(files) - 1:,} more" if len(files) > 1 else str(files[0])


def price_history(
    files: Sequence[Path], timezone: str | None, price_zone: str | None, on_file: Callable[[], None]
) -> History:
    """For a fleet too small to move the price: each curve has one step."""
    known: dict[datetime, float] = {}
    told: set[str] = set()
    read = []
    for path in files:
        read.append(prices := read_prices(path, timezone, price_zone))
        warn(path, [note for note in prices.warnings if note not in told])
        told.update(prices.warnings)
        first = quarter_start(quarter_of(prices.starts[0]))
        count = (prices.starts[-1] + prices.lengths[-1] - first) // QUARTER
        for index, price in enumerate(prices.means(first, QUARTER, count)):
            if price is not None and known.setdefault(moment := first + index * QUARTER, price) != price:
                raise InputError(f"{path}: its price for {moment.isoformat()} differs from another file's")
        on_file()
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


def read_all_offers(files: Sequence[Path], area: str, on_file: Callable[[], None]) -> list[Offers]:
    found: dict[datetime, tuple[Path, Offers]] = {}
    for path in files:
        for offers in read_offers(path, area):
            if offers.start in found:
                moment = offers.start.astimezone(MARKET_ZONE).isoformat(timespec="minutes")
                raise InputError(f"{path}: the offers for {moment} are also in {found[offers.start][0]}")
            found[offers.start] = path, offers
        on_file()
    return [found[start][1] for start in sorted(found)]


def offer_history(files: Sequence[Path], periods: list[Offers], steps: int, as_offered: bool) -> History:
    known = {offers.start + k * QUARTER: offers for offers in periods for k in range(offers.minutes // 15)}

    def curve(quarters: Sequence[datetime], most_mw: float) -> Curve:
        own = {known[quarter].start: Auction(*known[quarter].sides) for quarter in quarters}
        return quota_curve(list(own.values()), most_mw, len(quarters) / 4, steps, as_offered)

    return History(_place(files), MARKET_ZONE, periods[-1].minutes, set(known), curve)


def _is_weekend(day: date) -> bool:
    return day.weekday() > 4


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
    days = [past for past in whole if past < day and (not same_kind or _is_weekend(past) == _is_weekend(day))]
    days = days[-most:]
    if not days:
        kind = " of its kind" if same_kind else ""
        raise InputError(
            f"{first.place}: no whole day{kind} lies before {day}; it has {whole[0]} to {whole[-1]}"
        )
    if gaps := [past for past in seen if days[0] < past < days[-1] and past not in whole]:
        log.warning("Days with gaps are left out: %s.", ", ".join(map(str, gaps)))
    return day, days
