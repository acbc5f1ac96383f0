"""Follows a charger's transactions from their starts, samples and stops, in whatever order those arrive."""

from datetime import datetime, timedelta
from typing import Literal

from fleetvpp.gateways.chargers.charger import MOST_REFUSED_LEASES, Charger, next_number
from fleetvpp.gateways.chargers.draw import HIGH_VOLTAGE, shows_a_draw, watch_draw
from fleetvpp.gateways.chargers.effects import Effects
from fleetvpp.gateways.chargers.needs import is_news, stated_need
from fleetvpp.gateways.chargers.register import LAG_KWH
from fleetvpp.gateways.chargers.transaction import Transaction
from fleetvpp.protocol.messages.devices import EndDeviceEvent
from fleetvpp.protocol.messages.field import DeviceReport

# Ended transactions are kept, to know a start or a stop that is sent again.
KEPT_TRANSACTIONS = 8
# An MQTT device may publish its last energy just after the plug-out.
LAST_WORD = timedelta(minutes=1)
# A sample that comes this soon after a plug-out may have been taken before it.
OVERTAKEN_WITHIN = timedelta(seconds=2)
# A clock that jumps this far may have put the charger's profiles out of force.
CLOCK_JUMP_S = 60
# A shorter silence is a restart of the device, with the same car.
SHORTEST_SWAP = timedelta(minutes=3)
# A leap of the register that lasts this long is believed, unless power or current speak against it.
DOUBT_LASTS = timedelta(minutes=2)


def could_end_with(charger: Charger, stop: DeviceReport, now: datetime) -> bool:
    """Whether the reading and the time of a stop without an id continue the charger's last transaction."""
    last = charger.memory.transactions[-1] if charger.memory.transactions else None
    if last is None or last.is_final or stop.register_kwh is None:
        return False
    if stop.device_time and last.device_began and stop.device_time < last.device_began:
        return False
    possible_kwh = last.possible_kwh(stop.device_time, now, HIGH_VOLTAGE * charger.max_power_kw)
    return last.meter.continues_to(stop.register_kwh, possible_kwh)


class Stays:
    def __init__(self, charger: Charger, now: datetime, effects: Effects) -> None:
        self._charger = charger
        self._memory = charger.memory
        self._now = now
        self._effects = effects

    def start(self, report: DeviceReport) -> Transaction:
        known = self._charger.named(report.transaction) if report.transaction else self._charger.session
        if report.fingerprint:
            known = next((t for t in self._memory.transactions if t.fingerprint == report.fingerprint), None)
        if known is None:
            return self._begin(report)
        if known.name is None:
            known.unplugged_at = known.ends_at = None
        return known

    def stop(self, report: DeviceReport) -> str | None:
        transaction = self._charger.named(report.transaction)
        if report.transaction is None and could_end_with(self._charger, report, self._now):
            transaction = self._memory.transactions[-1]
        if transaction is None:
            self._effects.oddities.append(("orphan_stop", report))
            return None
        if not transaction.is_final:
            time, _ = self._time_of(report)
            self._count(transaction, report, time)
            self._believe_register(transaction, time)  # The last reading is what the driver is billed by.
            transaction.is_final = True
            if transaction is self._memory.transactions[-1]:
                self._memory.limits.end_leases()
            self._end(transaction, time)
        return transaction.name

    def sample(self, report: DeviceReport) -> None:
        time, is_present = self._time_of(report)
        transaction = self._transaction_sampled(report, is_present)
        if transaction:
            if report.transaction or not transaction.has_own_readings:
                self._count(transaction, report, time)
            is_reading = report.register_kwh is not None and report.context is None
            transaction.has_own_readings |= is_reading and report.transaction is not None
            transaction.soc_percent = report.soc_percent or transaction.soc_percent  # 0 may mean unknown.
            self._take_card(transaction, report)
            if is_present and transaction.name and shows_a_draw(report):
                transaction.unplugged_at = transaction.ends_at = None
        if is_present and (transaction is self._charger.session or not report.transaction):
            self._effects.needs_steering |= watch_draw(self._charger, report, self._now)

    def take_needs(self, report: DeviceReport) -> None:
        session = self._charger.session
        if session is None:
            self._memory.early_needs = report
            return
        session.soc_percent = report.soc_percent or session.soc_percent
        need = stated_need(self._charger, session, report, self._now)
        if need and is_news(need, session.need):
            session.need = need
            self._effects.bookings.append(need)

    def unplug(self, certain_after: timedelta) -> None:
        self._memory.early_needs = None
        if (session := self._charger.session) and session.ends_at is None:
            session.unplugged_at = self._now
            session.ends_at = self._now + certain_after
        self.end_if_unplugged()

    def end_if_unplugged(self) -> None:
        session = self._charger.session
        if session and session.ends_at and session.ends_at <= self._now:
            self._end(session, session.unplugged_at or self._now)

    def _notice(self, says: str) -> None:
        self._effects.notices.append((self._charger.charger_id, says))

    def _time_of(self, report: DeviceReport) -> tuple[datetime, bool]:
        link, ahead_s = self._memory.link, self._memory.link.clock_ahead_s
        placed = link.time_of(report, self._now)
        if abs(link.clock_ahead_s - ahead_s) > CLOCK_JUMP_S:
            self._memory.limits.stored_a = self._memory.ordered_at = None
            self._effects.needs_steering = True
        return placed

    def _begin(self, report: DeviceReport) -> Transaction:
        memory, counters = self._memory, self._charger.counters
        is_adopted = report.kind != "started"
        time = self._now if is_adopted else self._time_of(report)[0]
        self._end(self._charger.session, time)
        memory.limits.end_leases()
        number = counters.transactions = next_number(counters.transactions, self._now)
        transaction = Transaction(
            session_id=f"{self._charger.charger_id}-{number}",
            name=report.transaction or (str(number) if report.fingerprint else None),
            fingerprint=report.fingerprint,
            vehicle_id=report.vehicle_id,
            is_authorised=report.is_authorised,
            began=time,
            device_began=report.device_time,
            is_adopted=is_adopted,
            metered_until=time,
            switched_at=self._now,
            profile=memory.standing_profile,
        )
        kept = memory.transactions[-KEPT_TRANSACTIONS:]
        memory.transactions = [t for t in memory.transactions if t.unreported or t in kept] + [transaction]
        memory.drawn_a = memory.energy_mark = memory.waiting_since = None
        memory.retry_at.pop("lease", None)
        memory.limits.forgive()
        if memory.early_needs:
            self.take_needs(memory.early_needs)
            memory.early_needs = None
        self._count(transaction, report, time)
        self._announce("plugged", transaction, time)
        return transaction

    def _end(self, transaction: Transaction | None, time: datetime) -> None:
        if transaction is None or transaction.ended:
            return
        memory, effects = self._memory, self._effects
        effects.bookings = [booking for booking in effects.bookings if booking is not transaction.need]
        if not transaction.has_own_power:
            self._believe_register(transaction, time)
        # A car that charged shows that the leases were not refused for naming a transaction long gone.
        memory.refuses_leases |= transaction.refused_leases >= MOST_REFUSED_LEASES and bool(
            transaction.drew_at
        )
        transaction.ended = max(time, transaction.began)
        transaction.profile = None
        memory.drawn_kw = 0.0
        memory.is_busy = False
        memory.retry_at.pop("lease", None)
        memory.limits.unconfirmed_a = 0
        memory.limits.forgive()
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

    def _take_card(self, transaction: Transaction, report: DeviceReport) -> None:
        if report.has_card or report.vehicle_id or not report.is_authorised:
            self._effects.needs_steering |= transaction.is_authorised != report.is_authorised
            transaction.is_authorised = report.is_authorised
        if report.vehicle_id and transaction.vehicle_id is None and transaction.ended is None:
            transaction.vehicle_id = report.vehicle_id
            self._announce("plugged", transaction, transaction.began)

    def _count(self, transaction: Transaction, report: DeviceReport, time: datetime) -> None:
        meter = transaction.meter
        is_repeat = report.context == "begin" and meter.value_kwh is not None
        if report.register_kwh is None or transaction.is_final or is_repeat:
            return
        time = min(time, transaction.ended or time)
        was_sound = meter.before_leap is None
        most_kw = HIGH_VOLTAGE * self._charger.max_power_kw
        possible_kwh = transaction.possible_kwh(report.device_time, time, most_kw)
        new_kwh = meter.take(report.register_kwh, report.device_time, possible_kwh)
        transaction.add(self._charger.charger_id, new_kwh, time)
        # A register that is seldom brought up to date leaps by what power and current have shown meanwhile.
        if meter.doubtful_kwh and meter.counted_kwh + meter.doubtful_kwh <= transaction.drawn_kwh + LAG_KWH:
            self._believe_register(transaction, time)
        if was_sound and meter.before_leap and (report.kind != "stopped" or not meter.doubtful_kwh):
            self._effects.oddities.append(("meter_leap", report))
        if meter.doubtful_kwh:
            meter.doubted_at = meter.doubted_at or self._now
            if self._now >= meter.doubted_at + DOUBT_LASTS and not transaction.has_own_power:
                self._believe_register(transaction, time)

    def _believe_register(self, transaction: Transaction, time: datetime) -> None:
        if transaction.meter.doubtful_kwh:
            time = min(time, transaction.ended or time)
            transaction.add(self._charger.charger_id, transaction.meter.believe(), time)

    def _transaction_sampled(self, report: DeviceReport, is_present: bool) -> Transaction | None:
        """Begins one where the sample shows that a start was missed, or that an end was none."""
        memory, session = self._memory, self._charger.session
        transaction = self._charger.named(report.transaction) if report.transaction else session
        if transaction is None and report.transaction and not report.is_history:
            is_lost = (
                session and memory.link.online_since and session.metered_until < memory.link.online_since
            )
            if session is None or (is_lost and is_present):
                return self._begin(report)
        if transaction and session is None and is_present and self._goes_on(transaction, report):
            self._notice("a transaction that had seemed to end goes on, as a new session")
            card = {"vehicle_id": transaction.vehicle_id, "is_authorised": transaction.is_authorised}
            transaction.is_final = True
            transaction = self._begin(
                report.model_copy(update=card | {"register_kwh": transaction.meter.value_kwh})
            )
        if transaction and self._is_another_car(transaction, report):
            self._end(transaction, transaction.metered_until)
            transaction = self._begin(report.model_copy(update={"register_kwh": 0.0}))
            transaction.metered_until = memory.link.silent_from or self._now
        if transaction is None and memory.transactions:
            last = memory.transactions[-1]
            if last.name is None and last.ended and self._now < last.ended + LAST_WORD:
                return last
        return transaction

    def _goes_on(self, transaction: Transaction, report: DeviceReport) -> bool:
        """Whether a transaction that only a status has ended is still drawing."""
        if transaction.is_final or not transaction.ended or self._now < transaction.ended + OVERTAKEN_WITHIN:
            return False
        return transaction is self._memory.transactions[-1] and shows_a_draw(report)

    def _is_another_car(self, transaction: Transaction, report: DeviceReport) -> bool:
        """An MQTT device names no transactions, but a register that counts by the session gives it away."""
        link, meter = self._memory.link, transaction.meter
        if transaction.name or report.register_kwh is None or not meter.counted_kwh or not link.online_since:
            return False
        was_silent = transaction.metered_until + SHORTEST_SWAP < link.online_since
        return was_silent and meter.has_fallen_to(report.register_kwh)
