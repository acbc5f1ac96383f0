"""Steers one site's chargers towards their owner's profiles, without ever risking the site's limit.

For each charger the larger of its lease and its default is held back, so the site stays safe
whichever leases run out. A charger is raised only into room that the others are known to have left.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from fleetvpp.gateways.charger import Charger, next_number
from fleetvpp.gateways.limits_held import TOLERANCE_A
from fleetvpp.gateways.sharing import Loads, capacity_of, fill, room_left
from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.gateway import GatewayConfig, SiteConfig
from fleetvpp.protocol.messages.field import DeviceOrder

# Without a word from its company for this long, a session charges as fast as the limits allow.
FIRST_WORD = timedelta(seconds=10)
OWNER_SILENCE = timedelta(minutes=5)
# Chargers are lowered this long before a restriction, so that the cars have followed when it begins.
RESTRICTION_LEAD = timedelta(seconds=30)
# When not even the minimum current is left for all, a car keeps its place for this long.
TURN = timedelta(minutes=15)
# A charger that is already on is raised at most this often, unless it gets all that it is due.
RAISE_EVERY = timedelta(seconds=30)
# The building counts at its highest over this long, so that limits do not follow every flicker.
BUILDING_PEAK = timedelta(minutes=1)
ANSWER_WAIT = timedelta(minutes=2)


class SiteMemory(Model):
    limits: list[PowerLimit] = []
    owner_heard_at: datetime | None = None
    building_kw: list[tuple[datetime, float]] = []  # The recent peaks, highest first.
    reported: dict[str, str] = {}  # What its owner was last told of each charger.
    reported_headroom_kw: float | None = None
    readings_sent_at: datetime | None = None


@dataclass
class Steering:
    orders: list[DeviceOrder]
    headroom_kw: float
    building_kw: float
    possible_a: list[int]
    wished_a: list[int]
    restriction_kw: float | None


class Site:
    def __init__(
        self,
        gateway: GatewayConfig,
        config: SiteConfig,
        limit_kw: float,
        is_public: bool,
        memory: SiteMemory,
        chargers: list[Charger],
    ) -> None:
        self._gateway, self.config, self._limit_kw, self._is_public = gateway, config, limit_kw, is_public
        self.memory, self.chargers = memory, chargers
        self._per_amp = np.array([config.load(charger.charger_id) for charger in chargers])
        self._min_a = np.array([charger.config.min_current_a for charger in chargers])
        self._lease = timedelta(seconds=gateway.lease_s)

    def take_site_power(self, power_kw: float, now: datetime) -> bool:
        """Returns whether the building has reached a new peak."""
        if self.config.meter and self.config.meter.includes_chargers:
            power_kw -= sum(_surely_drawn_kw(charger, now) for charger in self.chargers)
        peaks = self.memory.building_kw
        peaks[:] = [(t, kw) for t, kw in peaks if kw > power_kw and t > now - BUILDING_PEAK]
        peaks.append((now, max(0.0, power_kw)))
        return len(peaks) == 1

    def _building_kw(self, now: datetime) -> float:
        meter, peaks = self.config.meter, self.memory.building_kw
        if meter is None:
            return 0.0
        if peaks and now <= peaks[-1][0] + timedelta(seconds=meter.stale_s):
            return peaks[0][1]
        # Unmetered, the building may be taking all but the defaults' share.
        whole_kw = min(self._limit_kw, 3 * self.config.voltage_v * (self.config.limit_a or 1e9) / 1000)
        return max([(1 - self.config.default_share) * whole_kw, *(kw for _, kw in peaks)])

    def steer(self, now: datetime) -> Steering:
        memory, chargers = self.memory, self.chargers
        memory.limits = [limit for limit in memory.limits if limit.end > now]
        restriction_kw = min(
            (x.limit_kw for x in memory.limits if x.start <= now + RESTRICTION_LEAD), default=None
        )
        building_kw = self._building_kw(now)
        capacity = capacity_of(
            self.config, self._limit_kw, building_kw, 1e9 if restriction_kw is None else restriction_kw
        )
        rows = np.array([self._assess(charger, now) for charger in chargers], np.int64)
        possible_a, fallback_a, is_plugged, obeys, yields, first_a, most_a, rank = rows.T
        loads = Loads(self._per_amp, fallback_a, is_plugged > 0)

        target_a = np.where(obeys > 0, 0, possible_a)
        room = room_left(capacity, loads, target_a)
        headroom_kw = self._headroom_kw(capacity, loads, target_a, obeys > 0, first_a > 0)
        queue = np.flatnonzero(obeys)
        queue = queue[np.argsort(rank[queue], kind="stable")]
        for wanted_a in (first_a * (1 - yields), first_a, most_a):
            fill(loads, room, target_a, wanted_a, self._min_a, queue)
        # One that does not obey is asked for little, which lets it show that it does again.
        target_a = np.where(obeys > 0, target_a, np.minimum(most_a, self._min_a))

        orders, room = [], room_left(capacity, loads, possible_a)
        for place in np.argsort(rank, kind="stable").tolist():
            if order := self._order(place, int(target_a[place]), loads, room, possible_a, now):
                orders.append(order)
        return Steering(
            orders, headroom_kw, building_kw, possible_a.tolist(), most_a.tolist(), restriction_kw
        )

    def _headroom_kw(
        self, capacity: Floats, loads: Loads, fixed_a: Ints, obeys: Flags, wants: Flags
    ) -> float:
        """Those that want power may use their own defaults' room too."""
        others = loads._replace(fallback_a=np.where(obeys & wants, 0, loads.fallback_a))
        later, now = (
            min(room[0], room[1:].sum() * self.config.voltage_v / 1000)
            for room in room_left(capacity, others, fixed_a)[:8].reshape(2, 4)
        )
        own_kw = loads.fallback_a * self._per_amp[:, 0]
        return float(min(now, max(later, own_kw[obeys & wants].sum(), own_kw[obeys].max(initial=0))))

    def _assess(self, charger: Charger, now: datetime) -> tuple[int, ...]:
        """Its possible and fallback currents, if it is plugged, obeys and yields; its wishes; its rank."""
        memory, session, max_a = charger.memory, charger.session, charger.config.max_current_a
        limits, link = memory.limits, memory.link
        if limits.lease or limits.unanswered:
            limits.expire(now - max(timedelta(seconds=2), self._lease / 10))
        if limits.pending and memory.ordered_at and now > memory.ordered_at + ANSWER_WAIT:
            limits.lose_answer()
        is_overdue = limits.unconfirmed_a and limits.settles_at and now > limits.settles_at + link.stale_after
        if is_overdue and link.is_online and (memory.drawn_a or 0) <= limits.accepted_a(max_a) + TOLERANCE_A:
            limits.unconfirmed_a = 0  # No meter contradicts it, so its word must do.
        possible_a = limits.possible_a(max_a, now)
        fallback_a = limits.fallback_a(max_a) if charger.has_leases else charger.default_a
        if not link.is_online:
            possible_a = max(possible_a, limits.fallback_a(max_a)) if charger.config.keeps_profiles else max_a
        if session is None:
            # A transaction from before our state began may still hold a lease.
            if memory.is_busy and link.first_seen and now < link.first_seen + self._lease:
                possible_a = max_a
            return possible_a, fallback_a, memory.is_busy, False, False, 0, 0, 0
        obeys = link.is_online and not limits.strikes and "lease" not in memory.retry_at
        waited_s = int((now - session.switched_at).total_seconds())
        if not session.is_on:
            rank = -min(waited_s, 2**30)
        else:
            rank = -(2**31) if waited_s < TURN.total_seconds() else waited_s
        return possible_a, fallback_a, True, obeys, session.yields, *self._wishes_a(charger, now), rank

    def _wishes_a(self, charger: Charger, now: datetime) -> tuple[int, int]:
        """What it competes for, and what it may have from the room that nobody else wants."""
        session, config, heard_at = charger.session, charger.config, self.memory.owner_heard_at
        if session is None or not session.is_authorised:
            return 0, 0
        if self._is_public:
            power_kw = session.ordered_kw(now)
        elif session.profile is None and now < session.switched_at + FIRST_WORD:
            return 0, config.min_current_a
        elif session.profile is None or heard_at is None or now > heard_at + OWNER_SILENCE:
            power_kw = charger.max_power_kw
        else:
            power_kw = session.ordered_kw(now)
        if power_kw <= 0:
            is_worn = session.is_on and session.pauses >= self._gateway.max_pauses and not self._is_public
            return 0, config.min_current_a * is_worn
        wished_a = min(
            config.max_current_a, max(config.min_current_a, int(power_kw / charger.kw_per_a + 0.05))
        )
        if session.is_declining and (session.is_on or now < session.switched_at + 2 * TURN):
            return 0, wished_a
        return min(wished_a, session.takes_a or wished_a), wished_a

    def _order(
        self, place: int, target_a: int, loads: Loads, room: Floats, possible_a: Ints, now: datetime
    ) -> DeviceOrder | None:
        charger = self.chargers[place]
        memory, session = charger.memory, charger.session
        limits = memory.limits
        if not memory.link.is_online or limits.pending:
            return None

        def is_due(kind: str) -> bool:
            return memory.retry_at.get(kind, now) <= now

        def raised_towards(current_a: int) -> int:
            """Takes the room for as much of it as fits."""
            given_a = possible_a.copy()
            wanted_a = np.full_like(given_a, current_a)
            fill(loads, room, given_a, wanted_a, self._min_a, np.array([place]))
            return min(current_a, int(given_a[place]))

        stores_default = charger.has_leases or session is None
        is_unsure = any(order.until is None for order in limits.unanswered)
        resend = memory.ordered_at is None
        if stores_default and (limits.stored_a != charger.default_a or is_unsure or (resend and not session)):
            fits = charger.default_a <= limits.fallback_a(charger.config.max_current_a) or (
                raised_towards(charger.default_a) == charger.default_a
                and (not charger.has_leases or session is None)
            )
            if fits and is_due("default" if charger.has_leases else "lease"):
                return self._issue(charger, charger.default_a, None, now, possible_a, place)
        if session is None or not is_due("lease"):
            return None

        held = limits.lease.current_a if limits.lease else None if charger.has_leases else limits.stored_a
        until = limits.lease.until if limits.lease else None
        must = (
            held is None
            or resend
            or "lease" in memory.retry_at
            or bool(until and now >= until - self._lease / 2)
        )
        must |= any(order.until or not charger.has_leases for order in limits.unanswered)
        current_a = target_a
        if target_a > possible_a[place]:
            before = room.copy()
            current_a = raised_towards(target_a)
            is_early = memory.ordered_at is not None and now < memory.ordered_at + RAISE_EVERY
            if current_a < target_a and held and is_early and not must:
                room[:] = before
                return None
        if current_a < charger.config.min_current_a:
            current_a = 0
        if current_a == held and not must:
            return None
        return self._issue(
            charger, current_a, now + self._lease if charger.has_leases else None, now, possible_a, place
        )

    def _issue(
        self,
        charger: Charger,
        current_a: int,
        until: datetime | None,
        now: datetime,
        possible_a: Ints,
        place: int,
    ) -> DeviceOrder:
        memory, session = charger.memory, charger.session
        charger.counters.orders = next_number(charger.counters.orders, now)
        memory.ordered_at = now
        order = memory.limits.pending = DeviceOrder(
            charger_id=charger.charger_id,
            number=charger.counters.orders,
            current_a=current_a,
            until=until,
            transaction=session.name if session and until else None,
            began=session.began if session and until else None,
            clock_ahead_s=memory.link.clock_ahead_s,
            wants_sample=session is not None and current_a < possible_a[place],
        )
        possible_a[place] = max(possible_a[place], current_a)
        return order


def _surely_drawn_kw(charger: Charger, now: datetime) -> float:
    """A stale sample, or one from before a lowering, would hide some of the building's load."""
    memory = charger.memory
    if memory.link.sampled_at is None or now > memory.link.sampled_at + memory.link.stale_after:
        return 0.0
    if memory.limits.strikes:
        return memory.drawn_kw
    limit_a = memory.limits.accepted_a(charger.config.max_current_a)
    limit_a = min(limit_a, memory.limits.pending.current_a) if memory.limits.pending else limit_a
    return min(memory.drawn_kw, limit_a * charger.kw_per_a)
