"""The market's time grid. Quarter-hours are numbered from the Unix epoch; days are local."""

from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

QUARTER_S = 900
QUARTER_H = 0.25
QUARTER = timedelta(seconds=QUARTER_S)
SECOND = timedelta(seconds=1)
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
DAY_QUARTERS = DAY // QUARTER  # Of 24 hours; for a local day see `quarters_of_day`.


def at_second(epoch_s: float) -> datetime:
    return datetime.fromtimestamp(epoch_s, UTC)


def quarter_of(moment: datetime) -> int:
    return int(moment.timestamp() // QUARTER_S)


def quarter_start(quarter: int) -> datetime:
    return at_second(quarter * QUARTER_S)


def next_quarter_start(moment: datetime) -> datetime:
    return quarter_start(quarter_of(moment) + 1)


def quarters_touched(start: datetime, end: datetime) -> range:
    return range(quarter_of(start), int(-(-end.timestamp() // QUARTER_S)))


def local_time(day: date, zone: ZoneInfo, clock: time = time()) -> datetime:
    return datetime.combine(day, clock, zone).astimezone(UTC)


def quarters_of_day(day: date, zone: ZoneInfo) -> range:
    """Has 92, 96 or 100 members, as the clocks change or not."""
    return quarters_touched(local_time(day, zone), local_time(day + DAY, zone))


def energy_by_quarter(start: datetime, end: datetime, power_kw: float) -> Iterator[tuple[int, float]]:
    """Splits a stretch of constant power into (quarter, kWh)."""
    start_s, end_s = start.timestamp(), end.timestamp()
    for quarter in quarters_touched(start, end):
        overlap_s = min(end_s, (quarter + 1) * QUARTER_S) - max(start_s, quarter * QUARTER_S)
        yield quarter, power_kw * overlap_s / 3600


def drop_before(first: int | date, *tables: dict[Any, Any]) -> None:
    """The tables are by quarter-hour, or by day."""
    for by_time in tables:
        for key in [key for key in by_time if key < first]:
            del by_time[key]
