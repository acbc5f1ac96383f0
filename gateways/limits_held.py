"""Which limits a charger is known to hold, and so the most that it may be drawing."""

from datetime import datetime, timedelta

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.field import DeviceOrder

TOLERANCE_A = 1.0
# The first sample above the limit has it sent again; this many make the charger uncontrolled.
MOST_STRIKES = 2


class LimitsHeld(Model):
    stored_a: int | None = None  # In force without a lease. None if unknown.
    lease: DeviceOrder | None = None
    pending: DeviceOrder | None = None
    unanswered: list[DeviceOrder] = []  # The charger may or may not have taken them.
    unconfirmed_a: int = 0  # The limit before a lowering that no meter has shown yet.
    settles_at: datetime | None = None
    strikes: int = 0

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

    def expire(self, before: datetime) -> None:
        if self.lease and self.lease.until and self.lease.until < before:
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

    def check(self, drawn_a: float, before_a: float | None, max_a: int, now: datetime) -> bool:
        """Judges a fresh sample against the limit. Returns whether that changed anything."""
        # A fall from above the limit to below it needs no waiting.
        has_fallen = drawn_a <= self.accepted_a(max_a) + TOLERANCE_A < (before_a or 0)
        if not (self.has_settled(now) or (has_fallen and self.pending is None)):
            return False
        before = self.strikes, self.unconfirmed_a
        limit_a = max([self.accepted_a(max_a), *(o.current_a for o in self.unanswered)])
        if self.lease and self.lease.until and now >= self.lease.until:
            limit_a = max(limit_a, max_a if self.stored_a is None else self.stored_a)
        if drawn_a > limit_a + TOLERANCE_A:
            self.strikes = min(self.strikes + 1, MOST_STRIKES)
        else:
            self.unconfirmed_a = 0
            # A car that draws nothing, or is allowed everything, proves no obedience.
            if not self.is_ignored or (drawn_a > TOLERANCE_A and limit_a < max_a - TOLERANCE_A):
                self.strikes = 0
        return (self.strikes, self.unconfirmed_a) != before
