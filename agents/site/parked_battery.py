"""The battery of a vehicle that is parked for regulation, and the power that it can spare."""

from datetime import datetime

from fleetvpp.agents.site.parking import SETTLING_TIME, Stint
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Stretch, clip
from fleetvpp.protocol.quarters import HOUR, QUARTER_H

# It is held this many hours at full power below full, and above its reserve if it can be.
HEADROOM_H = 0.2
# While it regulates, it returns to that level over this time, with at most this share of its power.
RECENTRING_H, RECENTRING_SHARE = 1.0, 0.1


class ParkedBattery(Model):
    since: datetime  # The start of its stint.
    capacity_kwh: float
    reserve_kwh: float
    efficiency: float
    entry_kwh: float  # What the depot's plan counts on when it is handed back.
    metered_kwh: float
    ordered: list[Stretch] = []  # From the last meter reading on.
    basepoint_kw: float = 0.0

    def _gain_kwh(self, stretch: Stretch) -> float:
        return (
            stretch.power_kw
            * stretch.hours
            * (self.efficiency if stretch.power_kw > 0 else 1 / self.efficiency)
        )

    def _power_kw(self, gain_kwh: float, hours: float) -> float:
        return gain_kwh / hours * (1 / self.efficiency if gain_kwh > 0 else self.efficiency)

    def take_reading(self, reading: Stretch) -> None:
        self.metered_kwh += self._gain_kwh(reading)
        self.ordered = clip(self.ordered, since=reading.end)

    def level_kwh(self, now: datetime) -> float:
        return min(
            self.capacity_kwh, self.metered_kwh + sum(map(self._gain_kwh, clip(self.ordered, until=now)))
        )

    def order(self, now: datetime, profile: list[Stretch]) -> None:
        self.ordered = clip(self.ordered, until=now) + profile

    def range_kw(
        self, stint: Stint, now: datetime, until: datetime, refill_kwh: float
    ) -> tuple[float, float]:
        """It keeps its reserve, and gives no more than the `refill_kwh` at the plug that it is sure of."""
        level_kwh, hours = self.level_kwh(now), (until - now) / HOUR
        floor_kwh = max(self.reserve_kwh, self.entry_kwh - refill_kwh * self.efficiency)
        return (
            max(-stint.power_kw, self._power_kw(min(0.0, floor_kwh - level_kwh), hours)),
            min(stint.power_kw, self._power_kw(self.capacity_kwh - level_kwh, hours)),
        )

    def wanted_basepoint_kw(self, stint: Stint, now: datetime) -> float:
        """For the quarter-hour that begins."""
        headroom_kwh = min(stint.power_kw * HEADROOM_H, (self.capacity_kwh - self.reserve_kwh) / 2)
        lack_kwh = self.capacity_kwh - headroom_kwh - self.level_kwh(now)
        if stint.regulates_at(now):
            most_kw = RECENTRING_SHARE * stint.power_kw
            return max(-most_kw, min(most_kw, self._power_kw(lack_kwh, RECENTRING_H)))
        is_settling = now < stint.start + SETTLING_TIME and stint.regulates_at(stint.start + SETTLING_TIME)
        return self._power_kw(lack_kwh, QUARTER_H) if is_settling else stint.power_kw
