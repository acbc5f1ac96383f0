"""What each report of a charger changes: its link, its transactions and the limits that it holds."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

from fleetvpp.gateways.charger import Charger, next_number
from fleetvpp.gateways.draw import HIGH_VOLTAGE, watch_draw
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.messages.devices import EndDeviceEvent
from fleetvpp.protocol.messages.field import DeviceReport

# Ended transactions are kept, to know a start or a stop that is sent again.
KEPT_TRANSACTIONS = 8
# An MQTT device may publish its last energy just after the plug-out.
LAST_WORD = timedelta(minutes=1)
# A clock that jumps this far may have put the stored default out of force.
CLOCK_JUMP_S = 60
RETRY = timedelta(seconds=30)


@dataclass
class Effects:
    """Of one turn's reports at one site."""

    events: list[EndDeviceEvent] = field(default_factory=list)
    oddities: list[tuple[str, DeviceReport]] = field(default_factory=list)  # Each with its entity.
    needs_steering: bool = False
    is_urgent: bool = False


class Intake:
    """Takes one charger's reports at one moment."""

    def __init__(self, charger: Charger, now: datetime, effects: Effects) -> None:
        self._charger, self._memory, self._now, self._effects = charger, charger.memory, now, effects

    def take(self, report: DeviceReport) -> str | None:
        """Returns the name of the transaction that a start belongs to."""
        memory, name = self._memory, None
        self._effects.needs_steering |= report.kind not in ("sampled", "alive")
        match report.kind:
            case "online":
                memory.link.connect(self._now)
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
                    self._end(self._charger.session, self._now)
            case "started":
                name = self._start(report).name
            case "sampled":
                self._sample(report)
            case "stopped":
                self._stop(report)
            case "accepted" | "rejected" | "unanswered":
                self._take_answer(report)
                return None
        memory.link.heard_at = self._now
        return name

    def _time_of(self, report: DeviceReport) -> tuple[datetime, bool]:
        link, ahead_s = self._memory.link, self._memory.link.clock_ahead_s
        placed = link.time_of(report.device_time, self._now, report.is_history)
        if abs(link.clock_ahead_s - ahead_s) > CLOCK_JUMP_S:
            self._memory.limits.stored_a = None
        return placed

    def _start(self, report: DeviceReport) -> Transaction:
        memory, counters = self._memory, self._charger.counters
        known = self._charger.named(report.transaction) if report.transaction else self._charger.session
        if report.fingerprint:
            known = next((t for t in memory.transactions if t.fingerprint == report.fingerprint), None)
        if known:
            return known
        time, _ = self._time_of(report)
        self._end(self._charger.session, time)
        memory.limits.end_leases()
        number = counters.transactions = next_number(counters.transactions, self._now)
        transaction = Transaction(
            session_id=f"{self._charger.charger_id}-{number}",
            name=str(number) if report.fingerprint else report.transaction,
            fingerprint=report.fingerprint,
            vehicle_id=report.vehicle_id,
            is_authorised=report.is_authorised,
            began=time,
            metered_until=time,
            switched_at=self._now,
            profile=memory.standing_profile,
        )
        kept = memory.transactions[-KEPT_TRANSACTIONS:]
        memory.transactions = [t for t in memory.transactions if t.unreported or t in kept] + [transaction]
        memory.drawn_a = memory.energy_mark = None
        memory.retry_at.pop("lease", None)
        memory.limits.forgive()
        self._count(transaction, report, time)
        self._announce("plugged", transaction, time)
        return transaction

    def _stop(self, report: DeviceReport) -> None:
        transaction = self._charger.named(report.transaction)
        if transaction is None:
            self._effects.oddities.append(("orphan_stop", report))
        elif not transaction.is_final:
            time, _ = self._time_of(report)
            self._count(transaction, report, time)
            transaction.is_final = True
            if transaction is self._memory.transactions[-1]:
                self._memory.limits.end_leases()
            self._end(transaction, time)

    def _end(self, transaction: Transaction | None, time: datetime) -> None:
        if transaction and transaction.ended is None:
            transaction.ended, transaction.profile = max(time, transaction.began), None
            self._memory.drawn_kw, self._memory.is_busy, self._memory.limits.unconfirmed_a = 0.0, False, 0
            self._memory.limits.forgive()
            self._announce("unplugged", transaction, transaction.ended)

    def _announce(
        self, kind: Literal["plugged", "unplugged"], transaction: Transaction, time: datetime
    ) -> None:
        self._effects.needs_steering = True
        self._effects.is_urgent |= kind == "plugged"
        event = EndDeviceEvent(
            kind=kind,
            time=time,
            charger_id=self._charger.charger_id,
            session_id=transaction.session_id,
            vehicle_id=transaction.vehicle_id,
            max_power_kw=self._charger.max_power_kw,
        )
        self._effects.events.append(event)

    def _count(self, transaction: Transaction, report: DeviceReport, time: datetime) -> None:
        if report.register_kwh is not None and not transaction.is_final:
            most_kw = HIGH_VOLTAGE * self._charger.max_power_kw
            time = min(time, transaction.ended or time)
            leaps = transaction.meter.leaps
            transaction.count(
                self._charger.charger_id, report.register_kwh, report.device_time, time, most_kw
            )
            if transaction.meter.leaps > leaps:
                self._effects.oddities.append(("meter_leap", report))

    def _transaction_sampled(self, report: DeviceReport) -> Transaction | None:
        """Begins one where the sample shows that a start was missed."""
        memory, session = self._memory, self._charger.session
        transaction = self._charger.named(report.transaction) if report.transaction else session
        if transaction is None and report.transaction and session is None and not report.is_history:
            return self._start(report)  # It began before we knew the charger.
        if transaction and self._is_another_car(transaction, report):
            self._end(transaction, transaction.metered_until)
            transaction = self._start(report.model_copy(update={"register_kwh": 0.0}))
            transaction.metered_until = memory.link.silent_from or self._now
        if transaction is None and memory.transactions:
            last = memory.transactions[-1]
            if last.name is None and last.ended and self._now < last.ended + LAST_WORD:
                return last
        return transaction

    def _sample(self, report: DeviceReport) -> None:
        transaction = self._transaction_sampled(report)
        time, is_present = self._time_of(report)
        if transaction:
            self._count(transaction, report, time)
            transaction.soc_percent = report.soc_percent or transaction.soc_percent  # 0 may mean unknown.
            if report.vehicle_id or not report.is_authorised:
                transaction.is_authorised = report.is_authorised
            if report.vehicle_id and transaction.vehicle_id is None and transaction.ended is None:
                transaction.vehicle_id = report.vehicle_id
                self._announce("plugged", transaction, transaction.began)
        if is_present and (transaction is self._charger.session or not report.transaction):
            self._effects.needs_steering |= watch_draw(self._charger, report, self._now)

    def _is_another_car(self, transaction: Transaction, report: DeviceReport) -> bool:
        """An MQTT device names no transactions, but a register that counts by the session gives it away."""
        link, meter = self._memory.link, transaction.meter
        if transaction.name or report.register_kwh is None or not meter.counted_kwh or not link.online_since:
            return False
        return transaction.metered_until < link.online_since and meter.has_fallen_to(report.register_kwh)

    def _take_answer(self, report: DeviceReport) -> None:
        memory, limits, session = self._memory, self._memory.limits, self._charger.session
        if limits.pending is None or limits.pending.number != report.order:
            return
        kind = self._charger.default_kind if limits.pending.until is None else "lease"
        if report.kind == "accepted":
            is_plugged = session is not None and limits.pending.transaction in (None, session.name)
            limits.accept(self._charger.config.max_current_a, self._now, self._charger.settle, is_plugged)
            memory.retry_at.pop(kind, None)
            memory.energy_mark = None
            if session and kind == "lease":
                session.switch(self._charger.accepted_a > 0, self._now)
            return
        if report.kind == "rejected":
            limits.pending = None
        limits.lose_answer()
        memory.retry_at[kind], memory.refusal = self._now + RETRY, report.detail
