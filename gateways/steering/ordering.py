"""Moves chargers towards their targets, raising one only into room that the others are known to have left."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.gateways.chargers.charger import Charger, next_number
from fleetvpp.gateways.steering.sharing import Loads, Room, fill
from fleetvpp.optimizers.arrays import Flags, Ints
from fleetvpp.protocol.messages.field import DeviceOrder

# A charger that is already on is raised at most this often, unless it gets all that it is due.
RAISE_EVERY = timedelta(seconds=30)


@dataclass
class Ordering:
    """One round of orders. An `index` is a charger's in `chargers` and in the arrays."""

    chargers: Sequence[Charger]
    loads: Loads
    room: Room
    is_overdrawn: Flags
    possible_a: Ints
    min_a: Ints
    now: datetime
    lease: timedelta
    next_restriction: datetime | None
    has_site_meter: bool

    def next_order(self, index: int, target_a: int) -> DeviceOrder | None:
        memory = self.chargers[index].memory
        if not memory.link.is_online or memory.limits.pending:
            return None
        return self._default(index) or self._lease(index, target_a)

    def _is_due(self, charger: Charger, kind: str) -> bool:
        return charger.memory.retry_at.get(kind, self.now) <= self.now

    def _raised_towards(self, index: int, current_a: int) -> int:
        """Takes the room for as much of it as fits."""
        given_a = self.possible_a.copy()
        fill(self.loads, self.room, given_a, np.full_like(given_a, current_a), self.min_a, np.array([index]))
        return min(current_a, int(given_a[index]))

    def _default(self, index: int) -> DeviceOrder | None:
        """A device without leases has one limit, which is its default while it is idle."""
        charger = self.chargers[index]
        limits, default_a, is_idle = charger.memory.limits, charger.due_default_a, charger.session is None
        if not (charger.has_leases or is_idle):
            return None
        is_unsure = any(order.until is None for order in limits.unanswered)
        was_ignored = is_idle and charger.memory.ordered_at is None
        if limits.stored_a == default_a and not is_unsure and not was_ignored:
            return None
        if not self._is_due(charger, charger.default_kind):
            return None
        is_lowered = default_a <= charger.fallback_a
        if is_lowered or self._raised_towards(index, default_a) == default_a:
            return self._issue(index, default_a, None)
        return None

    def _lease(self, index: int, target_a: int) -> DeviceOrder | None:
        charger, now = self.chargers[index], self.now
        memory, limits = charger.memory, charger.memory.limits
        if charger.session is None or not self._is_due(charger, "lease"):
            return None
        lease_a = limits.lease.current_a if limits.lease else None
        held_a = lease_a if charger.has_leases else limits.stored_a
        check = memory.check
        if check and check.lease_until and now >= check.lease_until and target_a >= charger.fallback_a:
            return None  # The check is watching it fall back to its default.
        if self.is_overdrawn[index] and not memory.contested_until:
            # After a boot it is counted at more than it ever had room for, and must not rise into that.
            default_a = charger.due_default_a if limits.stored_a is None else limits.stored_a
            target_a = min(target_a, max(charger.session.granted_a, lease_a or 0, default_a))
        must_send = held_a is None or self._needs_renewing(charger)
        current_a = target_a
        if target_a > self.possible_a[index]:
            before = self.room.copy()
            current_a = self._raised_towards(index, target_a)
            is_early = memory.ordered_at is not None and now < memory.ordered_at + RAISE_EVERY
            if current_a < target_a and held_a and is_early and not must_send:
                self.room = before
                return None
        if current_a < charger.config.min_current_a:
            current_a = 0
        if current_a == held_a and not must_send:
            return None
        charger.session.granted_a = current_a
        return self._issue(index, current_a, self._until(charger, current_a) if charger.has_leases else None)

    def _needs_renewing(self, charger: Charger) -> bool:
        """Whether its lease has to be sent even if the current stays."""
        memory, lease = charger.memory, charger.memory.limits.lease
        is_in_doubt = any(bool(order.until) == charger.has_leases for order in memory.limits.unanswered)
        if is_in_doubt or memory.ordered_at is None or "lease" in memory.retry_at:
            return True
        if lease is None or lease.until is None or not charger.has_leases:
            return False
        until = self._until(charger, lease.current_a)
        return until < lease.until or (until > lease.until and self.now >= lease.until - self.lease / 2)

    def _until(self, charger: Charger, current_a: int) -> datetime:
        """Should the charger fall silent, no more than its default reaches into a restriction."""
        until, check = self.now + self.lease, charger.memory.check
        if check and check.lease_until and check.lease_until > self.now:
            until = check.lease_until
        return min(until, self.next_restriction or until) if current_a > charger.due_default_a else until

    def _issue(self, index: int, current_a: int, until: datetime | None) -> DeviceOrder:
        charger = self.chargers[index]
        memory, session, possible_a = charger.memory, charger.session, int(self.possible_a[index])
        charger.counters.orders = next_number(charger.counters.orders, self.now)
        memory.ordered_at = self.now
        is_change = current_a < possible_a or (self.has_site_meter and current_a > possible_a)
        is_change |= memory.check is not None
        order = memory.limits.pending = DeviceOrder(
            charger_id=charger.charger_id,
            number=charger.counters.orders,
            current_a=current_a,
            until=until,
            transaction=session.name if session and until else None,
            began=session.began if session and until and not session.is_adopted else None,
            clock_ahead_s=memory.link.clock_ahead_s,
            wants_sample=session is not None and (is_change or session.meter.value_kwh is None),
            delay_s=charger.delay.total_seconds(),
            was_ignored=memory.limits.strikes == 1 or None,
        )
        self.possible_a[index] = max(possible_a, current_a)
        return order
