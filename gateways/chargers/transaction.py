"""One stay at a real charger: its energy, and what its owner wants of it."""

from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.register import Register
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.chargers import Booking
from fleetvpp.protocol.messages.devices import IntervalReading, Stretch, energy_of
from fleetvpp.protocol.quarters import HOUR, SECOND, quarter_of

# A charger's clock that moves further than this between two readings has been set.
LONGEST_GAP = timedelta(hours=12)


class Transaction(Model):
    session_id: str
    name: str | None  # The charger's own, in OCPP.
    fingerprint: str | None = None
    vehicle_id: str | None = None
    is_authorised: bool = True
    began: datetime
    ended: datetime | None = None
    is_final: bool = False  # The charger has given its last reading.
    meter: Register = Register()
    metered_until: datetime
    unreported: list[IntervalReading] = []

    profile: list[Stretch] | None = None  # None until its owner has spoken.
    yields: bool = False
    is_met: bool = False
    pauses: int = 0
    is_on: bool = False
    switched_at: datetime
    drew_at: datetime | None = None
    is_declining: bool = False  # It is offered power and draws none.
    takes_a: int | None = None  # Set while it draws clearly less than it is offered.
    soc_percent: float | None = None

    device_began: datetime | None = None  # On the charger's clock.
    is_adopted: bool = False  # It was under way when we first heard of it, so `began` is too late.
    has_own_readings: bool = False  # A sample has named it, so one that does not may be of another counter.
    has_own_power: bool = False  # Power or current has been measured, beside the register.
    drawn_kwh: float = 0.0  # The most that power and current can account for,
    drawn_until: datetime | None = None  # up to this time.
    unplugged_at: datetime | None = None  # Set while a plug-out may yet turn out to be a blink,
    ends_at: datetime | None = None  # which is until then.
    granted_a: int = 0  # By its last order.
    refused_leases: int = 0
    unexplained_rises: int = 0  # Of the register, in a row, while power and current read nothing.
    need: Booking | None = None  # As the vehicle states it.

    def possible_kwh(self, device_time: datetime | None, time: datetime, most_kw: float) -> float:
        """The most that can have flowed since the last reading, by our clock or the charger's."""
        elapsed = max(timedelta(), time - self.metered_until)
        if device_time and self.meter.device_time:
            elapsed = max(elapsed, min(device_time - self.meter.device_time, LONGEST_GAP))
        return most_kw * (elapsed / HOUR)

    def add(self, charger_id: str, new_kwh: float, time: datetime) -> None:
        start = self.metered_until
        if time <= start and not new_kwh:
            return
        # Readings are joined within a quarter-hour, so that late ones keep their place in history.
        if self.unreported and quarter_of(self.unreported[-1].start) == quarter_of(time):
            last = self.unreported.pop()
            start, new_kwh = last.start, new_kwh + energy_of([last])
        end = self.metered_until = max(time, self.metered_until, start + SECOND)
        power_kw = min(1e6, new_kwh / ((end - start) / HOUR))
        self.unreported.append(
            IntervalReading(
                charger_id=charger_id, session_id=self.session_id, start=start, end=end, power_kw=power_kw
            )
        )

    def ordered_kw(self, now: datetime) -> float:
        return next((s.power_kw for s in self.profile or () if s.start <= now < s.end), 0.0)

    def switch(self, is_on: bool, now: datetime) -> None:
        if is_on != self.is_on:
            self.pauses += not is_on and self.drew_at is not None and self.drew_at >= self.switched_at
            self.is_on, self.switched_at = is_on, now
