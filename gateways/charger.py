"""All that a gateway knows of one charger."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from fleetvpp.gateways.limits_held import TOLERANCE_A, LimitsHeld
from fleetvpp.gateways.link import Link
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.scenario.gateway import ChargerConfig

# A car that is offered power and draws none for this long is full, or asleep.
DECLINE_AFTER = timedelta(minutes=5)
ANSWER_WAIT = timedelta(minutes=2)
_NUMBERED_FROM = datetime(2020, 1, 1, tzinfo=UTC)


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
    has_leases: bool
    settle: timedelta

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
        return 0 if self.memory.lent_at else self.default_a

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
            limits.expire(now - max(timedelta(seconds=2), lease / 10))
        if limits.pending and memory.ordered_at and now > memory.ordered_at + ANSWER_WAIT:
            limits.lose_answer()
        if session is None or not link.is_online:
            return
        is_overdue = limits.unconfirmed_a and limits.settles_at and now > limits.settles_at + link.stale_after
        if is_overdue and (memory.drawn_a or 0) <= self.accepted_a + TOLERANCE_A:
            limits.unconfirmed_a = 0  # No meter contradicts it, so its word must do.
        if (
            session.is_on
            and memory.drawn_a is not None
            and memory.drawn_a * self.config.phases <= TOLERANCE_A
        ):
            since = max(session.switched_at, session.drew_at or session.switched_at)
            session.is_declining |= now >= since + DECLINE_AFTER

    def named(self, name: str | None) -> Transaction | None:
        return next((t for t in reversed(self.memory.transactions) if name and t.name == name), None)
