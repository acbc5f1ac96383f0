"""A charger's connection and its clock, which decide what time a report belongs to."""

import math
from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.field import DeviceReport

# After connecting, a charger may take this long to send what it queued.
BACKLOG = timedelta(minutes=2)
USUAL_INTERVAL_S = 60.0
STALE_INTERVALS = 3
# A report stamped this much earlier than the charger's clock should show is late, or its clock has been set.
LATE_S = 4
MOST_LATE_IN_A_ROW = 2


class Link(Model):
    is_online: bool = False
    first_seen: datetime | None = None
    online_since: datetime | None = None
    heard_at: datetime | None = None
    silent_from: datetime | None = None  # Before the last connection.
    device_time: datetime | None = None
    clock_ahead_s: float = 0.0
    sampled_at: datetime | None = None
    interval_s: float = USUAL_INTERVAL_S
    late_ahead_s: list[float] = []  # What the late reports since the last timely one make of its clock.
    delay_s: float = 0.0  # Until it applies a setting that it has accepted.

    def connect(self, now: datetime) -> None:
        # A connection too short for the backlog leaves the earlier silence open.
        if self.silent_from is None or (
            self.online_since and self.heard_at and self.heard_at >= self.online_since + BACKLOG
        ):
            self.silent_from = self.heard_at
        self.is_online, self.online_since, self.first_seen = True, now, self.first_seen or now
        self.sampled_at = None

    def time_of(self, report: DeviceReport, now: datetime) -> tuple[datetime, bool]:
        """When a report's event happened, and whether it tells of the present.

        A device's clock is believed only where it points into a silence; otherwise receipt counts.
        """
        device_time = report.device_time
        if device_time is None or self.online_since is None:
            return now, not report.is_history
        time = device_time - timedelta(seconds=self.clock_ahead_s)
        if self.silent_from and self.silent_from <= time < self.online_since:
            return time, False
        is_repeat = self.device_time and device_time < self.device_time and now < self.online_since + BACKLOG
        if report.is_history or is_repeat:
            return now, False
        ahead_s = math.floor((device_time - now).total_seconds())
        is_late = self.device_time is not None and ahead_s < self.clock_ahead_s - LATE_S
        if report.context is not None:  # It may bear the start of its quarter-hour, or of its transaction.
            return now, not is_late
        if is_late and not self._shows_a_new_clock(ahead_s):
            self.late_ahead_s.append(ahead_s)
            return now, False
        self.device_time = device_time
        self.clock_ahead_s = ahead_s
        self.late_ahead_s = []
        return now, True

    def _shows_a_new_clock(self, ahead_s: float) -> bool:
        agrees = any(abs(ahead_s - earlier_s) <= LATE_S for earlier_s in self.late_ahead_s)
        return agrees or len(self.late_ahead_s) >= MOST_LATE_IN_A_ROW

    def sample(self, now: datetime) -> None:
        if self.sampled_at:
            # It follows a longer gap at once and a shorter one slowly, since some samples are asked for.
            gap_s = (now - self.sampled_at).total_seconds()
            self.interval_s = min(900.0, max(gap_s, (self.interval_s + gap_s) / 2, 1.0))
        self.sampled_at = now

    @property
    def stale_after(self) -> timedelta:
        return timedelta(seconds=STALE_INTERVALS * self.interval_s)
