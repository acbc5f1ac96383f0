"""All that a gateway knows of one charger, and what each of its reports changes."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from fleetvpp.gateways.limits_held import TOLERANCE_A, LimitsHeld
from fleetvpp.gateways.link import Link
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.gateway import ChargerConfig
from fleetvpp.protocol.messages.devices import EndDeviceEvent, Stretch
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.quarters import HOUR

# Ended transactions are kept, to know a start or a stop that is sent again.
KEPT_TRANSACTIONS = 8
# An MQTT device may publish its last energy just after the plug-out.
LAST_WORD = timedelta(minutes=1)
# A car that is offered power and draws none for this long is full, or asleep.
DECLINE_AFTER = timedelta(minutes=5)
# Power is judged from energy alone only over this long, since registers are coarse.
ENERGY_WINDOW = timedelta(minutes=1)
# The mains may be this much above its nominal voltage.
HIGH_VOLTAGE = 1.1
# A car that leaves this much of its limit is tapering, and keeps a margin to show that it wants more.
UNUSED_A, MARGIN_A = 3, 2
# A clock that jumps this far may have put the stored default out of force.
CLOCK_JUMP_S = 60
RETRY = timedelta(seconds=30)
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
class Effects:
    """Of one turn's reports at one site."""

    events: list[EndDeviceEvent] = field(default_factory=list)
    oddities: list[tuple[str, DeviceReport]] = field(default_factory=list)  # Each with its entity.
    needs_steering: bool = False
    is_urgent: bool = False


@dataclass
class Charger:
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
        transactions = self.memory.transactions
        return transactions[-1] if transactions and transactions[-1].ended is None else None

    @property
    def max_power_kw(self) -> float:
        return self.config.max_current_a * self.kw_per_a

    @property
    def due_default_a(self) -> int:
        return 0 if self.memory.lent_at else self.default_a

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
        if is_overdue and (memory.drawn_a or 0) <= limits.accepted_a(self.config.max_current_a) + TOLERANCE_A:
            limits.unconfirmed_a = 0  # No meter contradicts it, so its word must do.
        if (
            session.is_on
            and memory.drawn_a is not None
            and memory.drawn_a * self.config.phases <= TOLERANCE_A
        ):
            since = max(session.switched_at, session.drew_at or session.switched_at)
            session.is_declining |= now >= since + DECLINE_AFTER

    def take(self, report: DeviceReport, now: datetime, effects: Effects) -> str | None:
        """Returns the name of the transaction that a start belongs to."""
        memory, name = self.memory, None
        effects.needs_steering |= report.kind not in ("sampled", "alive")
        match report.kind:
            case "online":
                memory.link.connect(now)
                memory.retry_at = {}
            case "offline" | "restarted":
                memory.link.is_online = False
                memory.limits.lose_answer()
                return None
            case "booted":
                memory.limits.lose_answer()
                memory.limits.stored_a = memory.limits.lease = memory.link.device_time = None
                memory.retry_at = {}
            case "free" | "ready" | "busy" | "faulted":
                memory.fault = report.detail if report.kind == "faulted" else None
                memory.is_busy = report.kind == "busy"
                if memory.is_busy and not memory.drawn_a:
                    memory.drawn_a = None  # It may have resumed.
                if report.kind == "free":
                    self._end(self.session, now, effects)
            case "started":
                name = self._start(report, now, effects).name
            case "sampled":
                self._sample(report, now, effects)
            case "stopped":
                self._stop(report, now, effects)
            case "accepted" | "rejected" | "unanswered":
                self._take_answer(report, now)
                return None
        memory.link.heard_at = now
        return name

    def _place(self, report: DeviceReport, now: datetime) -> tuple[datetime, bool]:
        link, ahead_s = self.memory.link, self.memory.link.clock_ahead_s
        placed = link.place(report.device_time, now, report.is_history)
        if abs(link.clock_ahead_s - ahead_s) > CLOCK_JUMP_S:
            self.memory.limits.stored_a = None
        return placed

    def named(self, name: str | None) -> Transaction | None:
        return next((t for t in reversed(self.memory.transactions) if name and t.name == name), None)

    def _start(self, report: DeviceReport, now: datetime, effects: Effects) -> Transaction:
        memory = self.memory
        known = self.named(report.transaction) if report.transaction else self.session
        if report.fingerprint:
            known = next((t for t in memory.transactions if t.fingerprint == report.fingerprint), None)
        if known:
            return known
        time, _ = self._place(report, now)
        self._end(self.session, time, effects)
        memory.limits.end_leases()
        number = self.counters.transactions = next_number(self.counters.transactions, now)
        transaction = Transaction(
            session_id=f"{self.charger_id}-{number}",
            name=str(number) if report.fingerprint else report.transaction,
            fingerprint=report.fingerprint,
            vehicle_id=report.vehicle_id,
            is_authorised=report.is_authorised,
            began=time,
            metered_until=time,
            switched_at=now,
            profile=memory.standing_profile,
        )
        kept = memory.transactions[-KEPT_TRANSACTIONS:]
        memory.transactions = [t for t in memory.transactions if t.unreported or t in kept] + [transaction]
        memory.drawn_a = memory.energy_mark = None
        memory.retry_at.pop("lease", None)
        if not memory.limits.is_ignored:
            memory.limits.strikes = 0
        self._count(transaction, report, time, effects)
        self._announce("plugged", transaction, time, effects)
        return transaction

    def _stop(self, report: DeviceReport, now: datetime, effects: Effects) -> None:
        transaction = self.named(report.transaction)
        if transaction is None:
            effects.oddities.append(("orphan_stop", report))
        elif not transaction.is_final:
            time, _ = self._place(report, now)
            self._count(transaction, report, time, effects)
            transaction.is_final = True
            if transaction is self.memory.transactions[-1]:
                self.memory.limits.end_leases()
            self._end(transaction, time, effects)

    def _end(self, transaction: Transaction | None, time: datetime, effects: Effects) -> None:
        if transaction and transaction.ended is None:
            transaction.ended, transaction.profile = max(time, transaction.began), None
            self.memory.drawn_kw, self.memory.is_busy, self.memory.limits.unconfirmed_a = 0.0, False, 0
            if not self.memory.limits.is_ignored:
                self.memory.limits.strikes = 0
            self._announce("unplugged", transaction, transaction.ended, effects)

    def _announce(self, kind: str, transaction: Transaction, time: datetime, effects: Effects) -> None:
        effects.needs_steering = True
        effects.is_urgent |= kind == "plugged"
        ids = {"charger_id": self.charger_id} | transaction.model_dump(include={"session_id", "vehicle_id"})
        effects.events.append(
            EndDeviceEvent.model_validate(
                {"kind": kind, "time": time, "max_power_kw": self.max_power_kw, **ids}
            )
        )

    def _count(
        self, transaction: Transaction, report: DeviceReport, time: datetime, effects: Effects
    ) -> None:
        if report.register_kwh is not None and not transaction.is_final:
            most_kw = HIGH_VOLTAGE * self.max_power_kw
            time = min(time, transaction.ended or time)
            leaps = transaction.meter.leaps
            transaction.count(self.charger_id, report.register_kwh, report.device_time, time, most_kw)
            if transaction.meter.leaps > leaps:
                effects.oddities.append(("meter_leap", report))

    def _sample(self, report: DeviceReport, now: datetime, effects: Effects) -> None:
        transaction = self.named(report.transaction) if report.transaction else self.session
        if transaction is None and report.transaction and self.session is None and not report.is_history:
            transaction = self._start(report, now, effects)  # It began before we knew the charger.
        if transaction and self._is_another_car(transaction, report, now):
            self._end(transaction, transaction.metered_until, effects)
            start = report.model_copy(update={"register_kwh": 0.0})
            transaction = self._start(start, now, effects)
            transaction.metered_until = self.memory.link.silent_from or now
        last = self.memory.transactions[-1] if self.memory.transactions else None
        if transaction is None and last and last.name is None and last.ended and now < last.ended + LAST_WORD:
            transaction = last
        time, is_present = self._place(report, now)
        if transaction:
            self._count(transaction, report, time, effects)
            transaction.soc_percent = report.soc_percent or transaction.soc_percent  # 0 may mean unknown.
            if report.vehicle_id or not report.is_authorised:
                transaction.is_authorised = report.is_authorised
            if report.vehicle_id and transaction.vehicle_id is None and transaction.ended is None:
                transaction.vehicle_id = report.vehicle_id
                self._announce("plugged", transaction, transaction.began, effects)
        if is_present and (transaction is self.session or not report.transaction):
            self._watch_draw(report, now, effects)

    def _is_another_car(self, transaction: Transaction, report: DeviceReport, now: datetime) -> bool:
        """An MQTT device names no transactions, but a register that counts by the session gives it away."""
        link, meter = self.memory.link, transaction.meter
        if transaction.name or report.register_kwh is None or not meter.counted_kwh or not link.online_since:
            return False
        return transaction.metered_until < link.online_since and meter.has_fallen_to(report.register_kwh)

    def _watch_draw(self, report: DeviceReport, now: datetime, effects: Effects) -> None:
        memory, max_a = self.memory, self.config.max_current_a
        power_kw = report.power_kw
        if power_kw is not None or report.current_a is not None:
            memory.energy_mark = None
        elif report.register_kwh is None or (power_kw := self._mean_power_kw(now)) is None:
            return
        memory.link.sample(now)
        before_a = memory.drawn_a
        if report.current_a is not None:
            memory.drawn_a = most_a = report.current_a
        else:
            balanced_a = (power_kw or 0.0) / self.kw_per_a
            memory.drawn_a = balanced_a / HIGH_VOLTAGE
            # The car may be using one phase of three.
            single_a = balanced_a * self.config.phases
            most_a = single_a if single_a <= HIGH_VOLTAGE * memory.limits.accepted_a(max_a) else balanced_a
        # Without a power it is taken low, so that the building's share of the site meter is taken high.
        memory.drawn_kw = (
            memory.drawn_a * self.kw_per_a / self.config.phases if power_kw is None else power_kw
        )
        if memory.limits.check(memory.drawn_a, before_a, max_a, now):
            effects.needs_steering = True
            if memory.limits.strikes == 1:
                memory.ordered_at = None  # Has the limit sent again.
        if session := self.session:
            self._watch_appetite(session, most_a, now, effects)

    def _mean_power_kw(self, now: datetime) -> float | None:
        memory, session = self.memory, self.session
        if session is None or session.meter.value_kwh is None or not memory.limits.has_settled(now):
            memory.energy_mark = None
            return None
        since, was_kwh = memory.energy_mark = memory.energy_mark or (now, session.meter.counted_kwh)
        if now < since + ENERGY_WINDOW:
            return None
        memory.energy_mark = (now, session.meter.counted_kwh)
        return (session.meter.counted_kwh - was_kwh) / ((now - since) / HOUR)

    def _watch_appetite(self, session: Transaction, most_a: float, now: datetime, effects: Effects) -> None:
        limits = self.memory.limits
        if most_a > TOLERANCE_A:
            effects.needs_steering |= session.is_declining
            session.drew_at, session.is_declining = now, False
        if session.is_on and limits.has_settled(now):
            offered_a = limits.accepted_a(self.config.max_current_a)
            if most_a < offered_a - UNUSED_A:
                session.takes_a = max(self.config.min_current_a, round(most_a) + MARGIN_A)
            elif most_a > offered_a - TOLERANCE_A:
                session.takes_a = None

    def _take_answer(self, report: DeviceReport, now: datetime) -> None:
        memory, limits, session = self.memory, self.memory.limits, self.session
        if limits.pending is None or limits.pending.number != report.order:
            return
        kind = "default" if limits.pending.until is None and self.has_leases else "lease"
        if report.kind == "accepted":
            is_plugged = session is not None and limits.pending.transaction in (None, session.name)
            limits.accept(self.config.max_current_a, now, self.settle, is_plugged)
            memory.retry_at.pop(kind, None)
            memory.energy_mark = None
            if session and (kind == "lease"):
                session.switch(limits.accepted_a(self.config.max_current_a) > 0, now)
            return
        if report.kind == "rejected":
            limits.pending = None
        limits.lose_answer()
        memory.retry_at[kind], memory.refusal = now + RETRY, report.detail
