"""A session that still wants energy, as its owner and the aggregator each keep track of it."""

from collections.abc import Iterable
from datetime import datetime

from fleetvpp.optimizers.charging.problem import DONE_KWH
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import IntervalReading, Session, Stretch, clip, energy_of

# A real car draws a little before its first pause arrives, which is no start.
TRICKLE_KWH = 0.3


class OpenSession(Model):
    session: Session
    is_guess: bool = False
    is_real: bool = False
    metered_kwh: float = 0.0
    profile: list[Stretch] = []  # As ordered, from the last meter reading on.
    pauses: int = 0
    is_paused: bool = False

    def take_reading(self, reading: IntervalReading) -> None:
        self.metered_kwh += reading.power_kw * reading.hours
        self.profile = clip(self.profile, since=reading.end)

    @property
    def is_full(self) -> bool:
        return not self.is_guess and self.metered_kwh >= self.session.energy_kwh - DONE_KWH

    def unmetered_kwh(self, now: datetime) -> float:
        if not self.profile:
            return 0.0
        return min(energy_of(clip(self.profile, until=now)), self.session.energy_kwh - self.metered_kwh)

    def left_kwh(self, now: datetime) -> float:
        return self.session.energy_kwh - self.metered_kwh - self.unmetered_kwh(now)

    def wants_energy(self, now: datetime) -> bool:
        return self.session.departure > now and self.left_kwh(now) > DONE_KWH

    def has_begun(self, now: datetime) -> bool:
        starts = self.profile[0].start if self.profile else None
        if starts and (starts < now or (starts == now and self.metered_kwh > 0)):
            return True
        return self.metered_kwh > (TRICKLE_KWH if self.is_real else 0)

    def order(self, now: datetime, profile: list[Stretch]) -> None:
        self.profile = clip(self.profile, until=now) + profile


def rows_of(sessions: Iterable[Session]) -> list[list[float]]:
    """As the forecasts take them: arrival and departure in epoch seconds, kWh and kW."""
    return [[s.arrival.timestamp(), s.departure.timestamp(), s.energy_kwh, s.max_power_kw] for s in sessions]
