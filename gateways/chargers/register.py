"""Counts a session's energy from a meter's register, which may be reset, repeated or on another scale.

A rise beyond what the charger can deliver is held in doubt. It is forgotten if the register comes back,
as from 0.4 kWh to 45.4 and on to 0.5, and counted only if the caller finds a reason to `believe` it.
"""

from datetime import datetime

from fleetvpp.protocol.base import Model

# A register may lag by this much, and so seem to rise faster than the charger can deliver.
LAG_KWH = 1.0
# A smaller rise is believed at once: a register brought up to date each quarter-hour at 22 kW makes it.
DOUBT_KWH = 5.5
# A leap this far beyond the possible is another counter, not energy.
LEAP_KWH = 60.0


class Register(Model):
    value_kwh: float | None = None
    device_time: datetime | None = None
    counted_kwh: float = 0.0
    # The value and the count before the last fall or leap, in case it was a glitch or a second counter.
    before_fall: tuple[float, float] | None = None
    before_leap: tuple[float, float] | None = None
    leaps: int = 0
    doubtful_kwh: float = 0.0
    doubted_at: datetime | None = None

    def has_fallen_to(self, value_kwh: float) -> bool:
        """By more than rounding, as from Wh to kWh, explains."""
        return self.value_kwh is not None and value_kwh < max(self.value_kwh - LAG_KWH, self.value_kwh / 2)

    def continues_to(self, value_kwh: float, possible_kwh: float) -> bool:
        return self.value_kwh is not None and 0 <= value_kwh - self.value_kwh <= possible_kwh + LAG_KWH

    def take(self, value_kwh: float, device_time: datetime | None, possible_kwh: float) -> float:
        """Returns the energy that is new. `possible_kwh` is the most that can have flowed meanwhile."""
        last_kwh = value_kwh if self.value_kwh is None else self.value_kwh
        if value_kwh >= last_kwh:
            new_kwh = self._rise(value_kwh, last_kwh, possible_kwh)
        elif device_time and self.device_time and device_time < self.device_time:
            return 0.0
        elif self.before_leap and self.before_leap[0] - LAG_KWH <= value_kwh < last_kwh - LAG_KWH:
            new_kwh = self._uncounted_since(self.before_leap, value_kwh)
            self._end_doubt()
        elif self.has_fallen_to(value_kwh) and (device_time is None or device_time != self.device_time):
            self.before_fall = self.before_leap or (last_kwh, self.counted_kwh)
            self._end_doubt()
            new_kwh = value_kwh if value_kwh <= possible_kwh else 0.0
        else:
            return 0.0
        if new_kwh > max(possible_kwh + LAG_KWH, DOUBT_KWH):
            self.before_leap = self.before_leap or (value_kwh - new_kwh, self.counted_kwh)
            self.leaps += 1
            self.doubtful_kwh += new_kwh if new_kwh <= possible_kwh + LEAP_KWH else 0.0
            new_kwh = 0.0
        self.value_kwh = value_kwh
        self.device_time = device_time
        self.counted_kwh += new_kwh
        return new_kwh

    def believe(self) -> float:
        """Counts the energy that was in doubt, and returns it."""
        new_kwh = self.doubtful_kwh
        self.counted_kwh += new_kwh
        self._end_doubt()
        return new_kwh

    def _end_doubt(self) -> None:
        self.doubtful_kwh = 0.0
        self.before_leap = self.doubted_at = None

    def _rise(self, value_kwh: float, last_kwh: float, possible_kwh: float) -> float:
        before = self.before_fall
        if value_kwh - last_kwh > possible_kwh + LAG_KWH and before and value_kwh >= before[0]:
            self.before_fall = None
            return self._uncounted_since(before, value_kwh)
        return value_kwh - last_kwh

    def _uncounted_since(self, before: tuple[float, float], value_kwh: float) -> float:
        was_kwh, was_counted_kwh = before
        return max(0.0, was_counted_kwh + value_kwh - was_kwh - self.counted_kwh)
