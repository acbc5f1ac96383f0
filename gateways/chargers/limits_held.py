"""Which limits a charger is known to hold, and so the most that it may be drawing."""

from datetime import datetime, timedelta
from typing import NamedTuple

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.field import DeviceOrder

TOLERANCE_A = 1.0
# Within this of a limit, a sample is no longer that of the limit one amp higher.
CLEAR_A = 0.5
# The first sample above the limit has it sent again; this many make the charger uncontrolled.
MOST_STRIKES = 2
# A charger that still draws its earlier limit is only slow for this long, whatever its delay is taken to be.
PATIENCE = timedelta(seconds=25)
LONGEST_DELAY_S = 180.0


class Draw(NamedTuple):
    """What one sample means for the most loaded phase. A power leaves that open."""

    least_a: float  # Only this can earn a strike. The others are enough to doubt a limit.
    likely_a: float  # At the nominal voltage.
    one_phase_a: float  # If the car uses one phase of three.


class LimitsHeld(Model):
    stored_a: int | None = None  # In force without a lease. None if unknown.
    lease: DeviceOrder | None = None
    pending: DeviceOrder | None = None
    unanswered: list[DeviceOrder] = []  # The charger may or may not have taken them.
    unconfirmed_a: int = 0  # The limit before a lowering that no meter has shown yet.
    settles_at: datetime | None = None
    strikes: int = 0
    changed_at: datetime | None = None  # When it accepted the first limit that it has yet to show.
    learned_delay_s: float = 0.0  # Set once it has followed a limit later than it was expected to.

    @property
    def is_ignored(self) -> bool:
        return self.strikes >= MOST_STRIKES

    def fallback_a(self, max_a: int) -> int:
        """What it may draw once every lease has run out."""
        if self.stored_a is None or self.strikes:
            return max_a
        return max([self.stored_a, *(o.current_a for o in self._doubtful() if o.until is None)])

    def accepted_a(self, max_a: int) -> int:
        """The limit that it says it obeys."""
        return self.lease.current_a if self.lease else max_a if self.stored_a is None else self.stored_a

    def possible_a(self, max_a: int, now: datetime) -> int:
        """What it may draw now."""
        if self.strikes:
            return max_a
        is_leased = self.lease is not None and self.lease.until is not None and now < self.lease.until
        level_a = self.accepted_a(max_a) if is_leased else max(self.accepted_a(max_a), self.fallback_a(max_a))
        if self.pending or self.unanswered:
            level_a = max(level_a, *(o.current_a for o in self._doubtful() if o.until or not is_leased), 0)
        return max(level_a, self.unconfirmed_a)

    def _doubtful(self) -> list[DeviceOrder]:
        return [*self.unanswered, self.pending] if self.pending else self.unanswered

    def accept(self, max_a: int, now: datetime, settle: timedelta, is_plugged: bool) -> None:
        order, before_a = self.pending, self.possible_a(max_a, now)
        if order is None:
            return
        self.pending, was_a = None, self.accepted_a(max_a)
        self.unanswered = [o for o in self.unanswered if (o.until is None) != (order.until is None)]
        if order.until is None:
            self.stored_a = order.current_a
        elif is_plugged:
            self.lease = order
        if self.accepted_a(max_a) != was_a and not self.strikes:
            self.changed_at = now
        if self.accepted_a(max_a) != was_a or self.settles_at is None or self.strikes:
            self.settles_at = now + settle
        self.unconfirmed_a = before_a if is_plugged and before_a > self.accepted_a(max_a) else 0

    def lose_answer(self) -> None:
        if order := self.pending:
            # An earlier one of the same kind and no more current adds nothing to the worst case.
            self.unanswered = [
                o
                for o in self.unanswered
                if (o.until is None) != (order.until is None) or o.current_a > order.current_a
            ] + [order]
            self.pending = None

    def forget(self) -> None:
        """The charger may have lost all that it was given."""
        self.lose_answer()
        self.stored_a = None
        self.lease = None

    def expire(self, before: datetime, is_metering: bool) -> None:
        """Where a meter can show that a lease has run out, it has to: either clock may be wrong."""
        if self.lease and self.lease.until and self.lease.until < before:
            if is_metering:
                self.unconfirmed_a = max(self.unconfirmed_a, self.lease.current_a)
            self.lease = None
        if self.unanswered:
            self.unanswered = [o for o in self.unanswered if o.until is None or o.until >= before]

    def end_leases(self) -> None:
        """They belong to a transaction, and end with it."""
        self.lease, self.unconfirmed_a = None, 0
        self.unanswered = [o for o in self.unanswered if o.until is None]

    def forgive(self) -> None:
        """A single strike may have been the car's doing, and does not outlast its stay."""
        if not self.is_ignored:
            self.strikes = 0

    def has_settled(self, now: datetime) -> bool:
        return self.pending is None and self.settles_at is not None and now > self.settles_at

    def _learn_delay(self, now: datetime) -> None:
        took_s = (now - self.changed_at).total_seconds() if self.changed_at else LONGEST_DELAY_S
        if self.strikes and took_s < LONGEST_DELAY_S:
            self.learned_delay_s = max(self.learned_delay_s, took_s)
        elif took_s < self.learned_delay_s / 2:
            self.learned_delay_s *= 0.9

    def check(self, draw: Draw, before_a: float | None, max_a: int, now: datetime) -> bool:
        """Judges a fresh sample against the limit. Returns whether that changed anything."""
        # A fall from above the limit to below it needs no waiting.
        accepted_a = self.accepted_a(max_a)
        has_fallen = draw.likely_a <= accepted_a + CLEAR_A and accepted_a + TOLERANCE_A < (before_a or 0)
        if not (self.has_settled(now) or (has_fallen and self.pending is None)):
            return False
        before = self.strikes, self.unconfirmed_a
        limit_a = max([accepted_a, *(o.current_a for o in self.unanswered)])
        if self.lease and self.lease.until and now >= self.lease.until:
            limit_a = max(limit_a, max_a if self.stored_a is None else self.stored_a)
        is_early = self.changed_at is not None and now < self.changed_at + PATIENCE
        if draw.least_a > limit_a + TOLERANCE_A:
            if not (is_early and draw.least_a <= self.unconfirmed_a + TOLERANCE_A):
                self.strikes = min(self.strikes + 1, MOST_STRIKES)
            return (self.strikes, self.unconfirmed_a) != before
        if has_fallen:
            self._learn_delay(now)
        may_be_slow = is_early and draw.likely_a > limit_a + CLEAR_A
        may_be_one_phase = limit_a + TOLERANCE_A < draw.one_phase_a <= self.unconfirmed_a + TOLERANCE_A
        if has_fallen or not (may_be_slow or may_be_one_phase):
            self.unconfirmed_a = 0
        # A car that draws nothing, or is allowed everything, proves no obedience.
        if not self.is_ignored or (draw.least_a > TOLERANCE_A and limit_a < max_a - TOLERANCE_A):
            self.strikes = 0
        return (self.strikes, self.unconfirmed_a) != before
