"""One car park on a tariff, with made-up sessions, prices and building, for `init --site`."""

import math
import random
from collections.abc import Iterator
from datetime import date, datetime, time
from zoneinfo import ZoneInfo

from fleetvpp.protocol.quarters import DAY, HOUR

SCENARIO = """\
# One car park on a tariff. The three data files are made up: put your own in their place.
version = 1
name = "car-park"
timezone = "Europe/Berlin"
start = 2026-06-01
days = 7
market.party = "none"  # Nothing is bid. The site only pays its bill.

[sbvpp.site]
limit_kw = 60  # The connection, for building and cars together.

[sbvpp.site.tariff]
day_ahead = true  # Or a fixed price_per_kwh, or periods by time of day.
fee_per_kwh = 0.12  # Network and levies, on top of that price.
export_per_kwh = 0.07
peak_per_kw_month = 12  # On the month's highest quarter-hour.

[simulator]  # It plays the files. A real site has a gateway and a feed instead.
history_days = 14  # The days before the start, from which the site learns.
fleets.site.sessions = "sessions.csv"
prices.file = "prices.csv"
buildings.site.file = "building.csv"
"""
ZONE = ZoneInfo("Europe/Berlin")
# The scenario's history and days, and one more, whose prices come out on its last.
DAYS = [date(2026, 5, 18) + number * DAY for number in range(22)]
CHARGERS = 10
CHARGER_KW = 11
SOLAR_PEAK_KW = 40


def site_files() -> dict[str, str]:
    """By name. They are the same each time."""
    draw = random.Random(1)
    sunshine = {day: draw.uniform(0.3, 1.0) for day in DAYS}
    return {
        "scenario.toml": SCENARIO,
        "sessions.csv": "".join(_sessions(draw)),
        "prices.csv": "".join(_prices(draw, sunshine)),
        "building.csv": "".join(_building(draw, sunshine)),
    }


def _text(day: date, hour: float) -> str:
    return (datetime.combine(day, time(), ZONE) + hour * HOUR).isoformat(timespec="minutes")


def _bump(hour: float, middle_h: float, width_h: float) -> float:
    return math.exp(-(((hour - middle_h) / width_h) ** 2))


def _sessions(draw: random.Random) -> Iterator[str]:
    """Commuters on weekdays, and two vans that stay overnight."""
    yield "session_id,arrival,departure,energy_kwh,max_power_kw,charger_id\n"
    for day in DAYS[:-1]:
        for charger in range(1, CHARGERS + 1):
            is_van = charger <= 2
            if day.weekday() >= 5 or draw.random() < 0.15:
                continue
            arrival_h = draw.uniform(16.5, 18.5) if is_van else draw.uniform(7, 9.5)
            departure_h = draw.uniform(30, 31) if is_van else arrival_h + draw.uniform(6, 9)
            energy_kwh = draw.uniform(25, 45) if is_van else draw.uniform(6, 24)
            times = f"{_text(day, arrival_h)},{_text(day, departure_h)}"
            yield f"{day:%m%d}-{charger},{times},{energy_kwh:.1f},{CHARGER_KW},plug-{charger}\n"


def _prices(draw: random.Random, sunshine: dict[date, float]) -> Iterator[str]:
    yield "time,price_per_mwh\n"
    for day in DAYS:
        for hour in range(24):
            peaks = 45 * _bump(hour, 7.5, 2) + 90 * _bump(hour, 19.5, 2.5)
            price = 80 + peaks - 95 * sunshine[day] * _bump(hour, 13, 3) + draw.uniform(-6, 6)
            yield f"{_text(day, hour)},{price:.1f}\n"


def _building(draw: random.Random, sunshine: dict[date, float]) -> Iterator[str]:
    yield "time,load_kw,solar_kw\n"
    for day in DAYS:
        for hour in range(24):
            load_kw = 6 + 12 * (day.weekday() < 5 and 7 <= hour < 18) + draw.uniform(0, 2)
            solar_kw = SOLAR_PEAK_KW * sunshine[day] * _bump(hour + 0.5, 13, 3.5)
            yield f"{_text(day, hour)},{load_kw:.1f},{solar_kw:.1f}\n"
