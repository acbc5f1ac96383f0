"""Counts a session's energy from a meter's register, which may be reset, repeated or on another scale."""

from datetime import datetime

from fleetvpp.protocol.base import Model

# A register may lag by this much, and so seem to rise faster than the charger can deliver.
LAG_KWH = 1.0
# A leap this far beyond the possible is another counter, not energy.
LEAP_KWH = 60.0


class Register(Model):
    value_kwh: float | None = None
    device_time: datetime | None = None
    counted_kwh: float = 0.0
    # The value and the count before the last fall, in case it was a glitch or a second counter.
    before_fall: tuple[float, float] | None = None
    leaps: int = 0

    def has_fallen_to(self, value_kwh: float) -> bool:
        """By more than rounding, as from Wh to kWh, explains."""
        return self.value_kwh is not None and value_kwh < max(self.value_kwh - LAG_KWH, self.value_kwh / 2)

    def take(self, value_kwh: float, device_time: datetime | None, possible_kwh: float) -> float:
        """Returns the energy that is new. `possible_kwh` is the most that can have flowed meanwhile."""
        last_kwh, new_kwh = self.value_kwh, 0.0
        if last_kwh is not None and value_kwh < last_kwh:
            is_old = device_time and self.device_time and device_time <= self.device_time
            if is_old or not self.has_fallen_to(value_kwh):
                return 0.0
            self.before_fall = (last_kwh, self.counted_kwh)
            new_kwh = value_kwh if value_kwh <= possible_kwh else 0.0
        elif last_kwh is not None:
            new_kwh = value_kwh - last_kwh
            if new_kwh > possible_kwh + LAG_KWH and self.before_fall and value_kwh >= self.before_fall[0]:
                was_kwh, was_counted_kwh = self.before_fall
                new_kwh = max(0.0, was_counted_kwh + value_kwh - was_kwh - self.counted_kwh)
                self.before_fall = None
            if new_kwh > possible_kwh + LEAP_KWH:
                new_kwh = 0.0
                self.leaps += 1
        self.value_kwh, self.device_time = value_kwh, device_time
        self.counted_kwh += new_kwh
        return new_kwh
