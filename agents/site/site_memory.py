"""What a site has learned from its past sessions: the load to expect, and how long a car may stay."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.charging.site_sharing import DONE_KWH
from fleetvpp.optimizers.forecasting.stay_forecast import guess_need
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.quarters import (
    DAY_QUARTERS,
    HOUR,
    QUARTER_H,
    energy_by_quarter,
    quarter_of,
    quarter_start,
)

FORECAST_QUARTERS = 36 * 4
MOST_STAYS = 1000
# A guess that a car outlasts is extended to this much more charging, at once.
EXTENSION = HOUR


class SiteMemory(Model):
    on_arrival_kwh: dict[int, float] = {}  # by quarter
    charger_kw: dict[str, float] = {}
    stays: list[tuple[float, bool, float, float]] = []  # local hour, weekend, hours, kWh

    def learn(self, session: Session, zone: ZoneInfo) -> None:
        for quarter, kwh in energy_by_quarter(
            session.arrival, session.full_on_arrival_at, session.max_power_kw
        ):
            self.on_arrival_kwh[quarter] = self.on_arrival_kwh.get(quarter, 0.0) + kwh
        self.charger_kw[session.charger_id] = max(
            session.max_power_kw, self.charger_kw.get(session.charger_id, 0)
        )
        stay_h = (session.departure - session.arrival) / HOUR
        self.stays.append((*_hour_and_weekend(session.arrival, zone), stay_h, session.energy_kwh))
        del self.stays[:-MOST_STAYS]

    def capacity_and_peak_kw(self, now: datetime) -> tuple[float, float]:
        """Infinite until a whole day has been seen."""
        if min(self.on_arrival_kwh, default=np.inf) > quarter_of(now) - DAY_QUARTERS:
            return np.inf, np.inf
        return sum(self.charger_kw.values()), max(self.on_arrival_kwh.values()) / QUARTER_H

    def guess_stay(self, arrival: datetime, zone: ZoneInfo, caution: float) -> tuple[float, float] | None:
        """Its hours and its kWh."""
        return guess_need(np.array(self.stays), *_hour_and_weekend(arrival, zone), caution)

    def guess(self, arrived: Session, zone: ZoneInfo, caution: float) -> Session:
        """Uses only the session's ids, arrival and power. With little to go by, it charges at once."""
        need = self.guess_stay(arrived.arrival, zone, caution)
        if need is None:
            return extended(arrived, arrived.arrival, 0.0)
        departure = arrived.arrival + timedelta(seconds=max(1, int(need[0] * 3600)))
        return arrived.model_copy(update={"departure": departure, "energy_kwh": need[1]})

    def expected_load(self, now: datetime) -> list[LoadBlock]:
        """Each quarter-hour's load is expected to be its mean over the last week."""
        first = quarter_of(now)
        known = self.on_arrival_kwh = {
            q: e for q, e in self.on_arrival_kwh.items() if q >= first - 7 * DAY_QUARTERS
        }
        oldest, blocks = min(known, default=first), []
        for quarter in range(first, first + FORECAST_QUARTERS):
            past = [known.get(q, 0.0) for q in range(quarter, oldest - 1, -DAY_QUARTERS) if q < first]
            if (kwh := sum(past) / max(1, len(past))) > DONE_KWH:
                start, end = quarter_start(quarter), quarter_start(quarter + 1)
                blocks.append(LoadBlock(start=start, end=end, energy_kwh=kwh, max_power_kw=kwh / QUARTER_H))
        return blocks


def extended(guess: Session, now: datetime, drawn_kwh: float) -> Session:
    """A need that leaves no slack: the car gets full power until it leaves or stops drawing."""
    energy_kwh = drawn_kwh + guess.max_power_kw * (EXTENSION / HOUR)
    return guess.model_copy(update={"departure": now + EXTENSION, "energy_kwh": energy_kwh})


def _hour_and_weekend(arrival: datetime, zone: ZoneInfo) -> tuple[float, bool]:
    local = arrival.astimezone(zone)
    return local.hour + local.minute / 60, local.weekday() >= 5
