"""A charger's connection and its clock, which decide what time a report belongs to."""

from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model

# After connecting, a charger may take this long to send what it queued.
BACKLOG = timedelta(minutes=2)
USUAL_INTERVAL_S = 60.0
STALE_INTERVALS = 3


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

    def connect(self, now: datetime) -> None:
        # A connection too short for the backlog leaves the earlier silence open.
        if self.silent_from is None or (
            self.online_since and self.heard_at and self.heard_at >= self.online_since + BACKLOG
        ):
            self.silent_from = self.heard_at
        self.is_online, self.online_since, self.first_seen = True, now, self.first_seen or now
        self.sampled_at = None

    def time_of(self, device_time: datetime | None, now: datetime, is_history: bool) -> tuple[datetime, bool]:
        """When a report's event happened, and whether it tells of the present.

        A device's clock is believed only where it points into a silence; otherwise receipt counts.
        """
        if device_time is None or self.online_since is None:
            return now, not is_history
        time = device_time - timedelta(seconds=self.clock_ahead_s)
        if self.silent_from and self.silent_from <= time < self.online_since:
            return time, False
        is_repeat = self.device_time and device_time < self.device_time and now < self.online_since + BACKLOG
        if is_history or is_repeat:
            return now, False
        self.device_time, self.clock_ahead_s = device_time, round((device_time - now).total_seconds())
        return now, True

    def sample(self, now: datetime) -> None:
        if self.sampled_at:
            # It follows a longer gap at once and a shorter one slowly, since some samples are asked for.
            gap_s = (now - self.sampled_at).total_seconds()
            self.interval_s = min(900.0, max(gap_s, (self.interval_s + gap_s) / 2, 1.0))
        self.sampled_at = now

    @property
    def stale_after(self) -> timedelta:
        return timedelta(seconds=STALE_INTERVALS * self.interval_s)
