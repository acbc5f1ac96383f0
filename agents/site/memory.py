"""What a site has learned from its past sessions, and what it expects of those to come."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.open_session import rows_of
from fleetvpp.optimizers.charging.problem import DONE_KWH, Newcomers
from fleetvpp.optimizers.forecasting import arrivals
from fleetvpp.optimizers.forecasting.stay_forecast import guess_need
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, quarter_of, quarter_start

MOST_STAYS = 1000
MOST_VEHICLES = 10_000


class Memory(Model):
    arrivals: dict[int, list[float]] = {}  # See optimizers.forecasting.arrivals.
    charger_kw: dict[str, float] = {}
    stays: list[tuple[float, bool, float, float]] = []  # local hour, weekend, hours, kWh
    vehicle_kw: dict[str, float] = {}  # The most that each drew in its last session.
    # Counts the changes to past hours, after which a forecast is out of date.
    revision: int = 0

    def learn(self, sessions: Sequence[Session], zone: ZoneInfo, now: datetime) -> None:
        if not sessions:
            return
        arrivals.add_arrivals(self.arrivals, np.array(rows_of(sessions)))
        self.revision += (
            min(session.arrival for session in sessions).timestamp() < now.timestamp() // 3600 * 3600
        )
        self.charger_kw |= {session.charger_id: session.max_power_kw for session in sessions}
        self.stays += [
            (*_hour_and_weekend(s.arrival, zone), (s.departure - s.arrival) / HOUR, s.energy_kwh)
            for s in sessions[-MOST_STAYS:]
        ]
        del self.stays[:-MOST_STAYS]

    def learn_power(self, vehicle_id: str, power_kw: float) -> None:
        """The vehicle that was seen longest ago is forgotten first."""
        self.vehicle_kw.pop(vehicle_id, None)
        self.vehicle_kw[vehicle_id] = power_kw
        if len(self.vehicle_kw) > MOST_VEHICLES:
            del self.vehicle_kw[next(iter(self.vehicle_kw))]

    def guess(self, arrival: datetime, zone: ZoneInfo, caution: float) -> tuple[timedelta, float] | None:
        """A stay's length and its kWh. None while there is too little to go by."""
        need = guess_need(np.array(self.stays), *_hour_and_weekend(arrival, zone), caution)
        return need and (timedelta(seconds=max(1, int(need[0] * 3600))), need[1])


class Outlook:
    """Forecasts from a memory. They rest on past hours alone, so each is worked out once an hour."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._made_for: tuple[int, int] | None = None
        self._expected: Newcomers | None = None

    def newcomers(self, memory: Memory, now: datetime) -> Newcomers:
        now_s = int(now.timestamp())
        if self._made_for != (now_s // 3600, memory.revision):
            self._made_for = now_s // 3600, memory.revision
            self._expected = arrivals.expected_arrivals(memory.arrivals, now_s // 3600, self._zone)
        chargers_kw = sum(memory.charger_kw.values()) if self._expected is None else 0
        return arrivals.still_to_come(self._expected, now_s, chargers_kw)

    def load_blocks(self, memory: Memory, now: datetime) -> list[LoadBlock]:
        """The load of charging on arrival, by quarter-hour."""
        load_kwh = arrivals.on_arrival_kwh(memory.arrivals, quarter_of(now), self._zone).tolist()
        return [
            LoadBlock(
                start=quarter_start(q), end=quarter_start(q + 1), energy_kwh=kwh, max_power_kw=kwh / QUARTER_H
            )
            for q, kwh in enumerate(load_kwh, quarter_of(now))
            if kwh > DONE_KWH
        ]


def _hour_and_weekend(arrival: datetime, zone: ZoneInfo) -> tuple[float, bool]:
    local = arrival.astimezone(zone)
    return local.hour + local.minute / 60, local.weekday() >= 5
