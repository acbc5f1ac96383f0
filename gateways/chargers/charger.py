"""All that a gateway knows of one charger."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from fleetvpp.gateways.chargers.limits_held import TOLERANCE_A, LimitsHeld
from fleetvpp.gateways.chargers.link import Link
from fleetvpp.gateways.chargers.transaction import Transaction
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario.gateway import ChargerConfig

# A car that is offered power and draws none for this long is full, or asleep.
DECLINE_AFTER = timedelta(minutes=5)
ANSWER_WAIT = timedelta(minutes=2)
# The first lease may be refused only because the charger has yet to note its transaction.
MOST_REFUSED_LEASES = 2
_NUMBERED_FROM = datetime(2020, 1, 1, tzinfo=UTC)


class Check(Model):
    """How far a commissioning check has got."""

    number: int  # Of its command.
    step: Literal["metering", "profiles", "limit", "lease"] = "metering"
    step_at: datetime
    wish_a: int  # In place of what the session wants.
    findings: list[str] = []
    has_passed: bool = True
    composite: DeviceReport | None = None
    lease_until: datetime | None = None  # No lease is given beyond this.
    lease_a: int | None = None


class ChargerMemory(Model):
    link: Link = Link()
    limits: LimitsHeld = LimitsHeld()
    transactions: list[Transaction] = []
    standing_profile: list[Stretch] | None = None  # For whoever plugs in, as at a public plug.
    fault: str | None = None
    is_busy: bool = False  # By its own status, whether or not we know of a transaction.
    drawn_a: float | None = None
    drawn_kw: float = 0.0
    energy_mark: tuple[datetime, float] | None = None
    ordered_at: datetime | None = None
    lent_at: datetime | None = None  # Since then its default is 0, to make room for others.
    retry_at: dict[str, datetime] = {}  # After a refusal of its "lease" or its "default".
    refusal: str = ""

    about: str = ""  # Vendor, model and firmware.
    last_status: tuple[datetime, datetime] | None = None  # Its own time, and that of its receipt.
    station_fault: str | None = None
    is_unavailable: bool = False
    waiting_since: datetime | None = None  # A car is plugged in, without a transaction.
    offered_a: int = 0  # As a default, so that such a car can begin.
    early_needs: DeviceReport | None = None  # From a vehicle whose transaction has yet to begin.
    may_hold_old_lease: bool = True  # Of a transaction from before our state began.
    refuses_leases: bool = False
    has_other_current: bool = False  # The current that it reports is not that of a grid phase.
    overridden_at: list[datetime] = []
    contested_until: datetime | None = None
    cap_a: int | None = None  # By its back end's profiles.
    check: Check | None = None


class Counters(Model):
    transactions: int = 0
    orders: int = 0


def next_number(last: int, now: datetime) -> int:
    """At least the clock's seconds, so that a gateway that has lost its state is unlikely to repeat one."""
    return max(last + 1, int((now - _NUMBERED_FROM).total_seconds()))


@dataclass
class Charger:
    """Its stored memory, joined to what the scenario says of it."""

    charger_id: str
    config: ChargerConfig
    memory: ChargerMemory
    counters: Counters
    kw_per_a: float
    default_a: int
    can_lease: bool  # By its protocol and the scenario.
    settle: timedelta
    has_fuse: bool  # Its phases are limited, and not only its power.
    lapse_a: int  # What it may draw by itself after a pause, as when its cable is pulled and put back.

    @property
    def session(self) -> Transaction | None:
        """The transaction under way."""
        transactions = self.memory.transactions
        return transactions[-1] if transactions and transactions[-1].ended is None else None

    @property
    def max_power_kw(self) -> float:
        return self.config.max_current_a * self.kw_per_a

    @property
    def due_default_a(self) -> int:
        if self.memory.contested_until:
            return self.config.min_current_a
        return max(self.memory.offered_a, 0 if self.memory.lent_at else self.default_a)

    @property
    def has_leases(self) -> bool:
        if not self.can_lease or self.memory.refuses_leases:
            return False
        session = self.session
        return session is None or session.refused_leases < MOST_REFUSED_LEASES

    @property
    def delay(self) -> timedelta:
        """How long after it has accepted a limit its car has followed."""
        own = self.settle + timedelta(seconds=self.memory.link.delay_s)
        return max(own, timedelta(seconds=self.memory.limits.learned_delay_s))

    @property
    def is_resting(self) -> bool:
        """Whether its last sample showed no draw. Many chargers send none from then on."""
        drawn_a = self.memory.drawn_a
        return drawn_a is not None and drawn_a * self.config.phases <= TOLERANCE_A

    def is_unmetered(self, now: datetime) -> bool:
        """Whether its car may be charging with no meter to show a lower limit."""
        link, session = self.memory.link, self.session
        if session is None or link.online_since is None or not self.config.has_meter:
            return False
        since = max(link.sampled_at or link.online_since, session.began)
        return now > since + max(link.stale_after, ANSWER_WAIT) and not self.is_resting

    @property
    def default_kind(self) -> str:
        """Its key in `retry_at`. A device without leases has one limit, which serves as both."""
        return "default" if self.has_leases else "lease"

    @property
    def accepted_a(self) -> int:
        return self.memory.limits.accepted_a(self.config.max_current_a)

    @property
    def fallback_a(self) -> int:
        return self.memory.limits.fallback_a(self.config.max_current_a)

    def possible_a(self, now: datetime) -> int:
        return self.memory.limits.possible_a(self.config.max_current_a, now)

    def pass_time(self, now: datetime, lease: timedelta) -> None:
        """Draws the conclusions that no report brings."""
        memory, limits, link, session = self.memory, self.memory.limits, self.memory.link, self.session
        if limits.lease or limits.unanswered:
            limits.expire(now - max(timedelta(seconds=2), lease / 10), link.is_online and bool(session))
        if limits.pending and memory.ordered_at and now > memory.ordered_at + ANSWER_WAIT:
            limits.lose_answer()
        if memory.contested_until and now >= memory.contested_until:
            memory.contested_until = None
        if session is None or not link.is_online:
            return
        if limits.unconfirmed_a and limits.settles_at and now > limits.settles_at:
            has_stayed_at_rest = self.is_resting and now > limits.settles_at + link.stale_after
            if has_stayed_at_rest or not self.config.has_meter:
                limits.unconfirmed_a = 0
        if session.is_on and self.is_resting:
            since = max(session.switched_at, session.drew_at or session.switched_at)
            session.is_declining |= now >= since + DECLINE_AFTER

    def named(self, name: str | None) -> Transaction | None:
        return next((t for t in reversed(self.memory.transactions) if name and t.name == name), None)
