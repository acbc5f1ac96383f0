"""What each report of a charger changes: its link, its status and the limits that it holds."""

from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.charger import MOST_REFUSED_LEASES, Charger
from fleetvpp.gateways.chargers.effects import Effects
from fleetvpp.gateways.chargers.stays import Stays
from fleetvpp.protocol.messages.field import DeviceReport

RETRY = timedelta(seconds=30)
# A status is compared with the one before only for this long, in case the charger's clock has been set.
STATUS_LASTS = timedelta(minutes=5)
# A limit that is changed behind our back this often, this quickly, is left at its minimum for a while.
MOST_OVERRIDES = 4
OVERRIDES_WITHIN = timedelta(minutes=2)
TRUCE = timedelta(hours=1)


class Intake:
    """Takes one charger's reports at one moment."""

    def __init__(self, charger: Charger, now: datetime, effects: Effects) -> None:
        self._charger = charger
        self._memory = charger.memory
        self._now = now
        self._effects = effects
        self._stays = Stays(charger, now, effects)

    def take(self, report: DeviceReport) -> str | None:
        """Returns the name of the transaction that a start or a stop belongs to."""
        memory, name = self._memory, None
        self._effects.needs_steering |= report.kind not in ("sampled", "alive")
        self._stays.end_if_unplugged()
        match report.kind:
            case "online":
                memory.link.connect(self._now)
                memory.link.delay_s = report.delay_s or 0.0
                memory.retry_at = {}
            case "offline" | "restarted":
                memory.link.is_online = False
                memory.limits.lose_answer()
                return None
            case "booted":
                self._forget_limits()
                memory.link.device_time = memory.last_status = memory.station_fault = None
                memory.refuses_leases = False
                memory.about = report.detail or memory.about
            case "overridden":
                self._forget_limits()
                self._count_override()
            case "clearing":
                self._forget_limits()
            case "cleared":
                memory.may_hold_old_lease = False
            case "free" | "ready" | "waiting" | "busy" | "unavailable" | "faulted":
                self._take_status(report)
            case "station_faulted" | "station_sound":
                memory.station_fault = report.detail if report.kind == "station_faulted" else None
            case "started":
                name = self._stays.start(report).name
            case "sampled":
                self._stays.sample(report)
            case "stopped":
                name = self._stays.stop(report)
            case "needs":
                self._stays.take_needs(report)
            case "capped":
                memory.cap_a = None if report.current_a is None else int(report.current_a)
                return None
            case "accepted" | "rejected" | "unanswered":
                self._take_answer(report)
                return None
        memory.link.heard_at = self._now
        return name

    def _notice(self, says: str) -> None:
        self._effects.notices.append((self._charger.charger_id, says))

    def _forget_limits(self) -> None:
        self._memory.limits.forget()
        self._memory.retry_at = {}

    def _count_override(self) -> None:
        memory = self._memory
        recent = [time for time in memory.overridden_at if time > self._now - OVERRIDES_WITHIN]
        memory.overridden_at = [*recent[1 - MOST_OVERRIDES :], self._now]
        if len(memory.overridden_at) == MOST_OVERRIDES:
            if memory.contested_until is None:
                self._notice(
                    "something else keeps changing its limit, so it is left at its minimum for an hour"
                )
            memory.contested_until = self._now + TRUCE

    def _is_outdated(self, report: DeviceReport) -> bool:
        """Whether the charger has told of something later, by its own clock."""
        session, last_status = self._charger.session, self._memory.last_status
        if report.device_time is None:
            return False
        if report.kind == "free" and session and session.device_began and self._memory.link.device_time:
            is_same_clock = self._memory.link.device_time >= session.device_began
            if is_same_clock and report.device_time < session.device_began:
                return True
        if last_status is None:
            return False
        stamped, received = last_status
        return report.device_time < stamped and self._now < received + STATUS_LASTS

    def _take_status(self, report: DeviceReport) -> None:
        memory, session, kind = self._memory, self._charger.session, report.kind
        if self._is_outdated(report):
            self._notice("a status was left out, since it is older than what the charger has said since")
            return
        if report.device_time:
            memory.last_status = (report.device_time, self._now)
        memory.fault = report.detail if kind == "faulted" else None
        memory.is_busy = kind == "busy"
        memory.is_unavailable = kind == "unavailable"
        is_waiting = kind in ("waiting", "busy") and session is None
        memory.waiting_since = (memory.waiting_since or self._now) if is_waiting else None
        memory.may_hold_old_lease &= kind not in ("free", "waiting")
        if memory.is_busy and not memory.drawn_a:
            memory.drawn_a = None  # It may have resumed.
        if kind == "free":
            self._stays.unplug(timedelta(seconds=report.delay_s or 0))
        elif session and kind in ("waiting", "busy"):
            session.unplugged_at = session.ends_at = None

    def _take_answer(self, report: DeviceReport) -> None:
        charger, memory, limits = self._charger, self._memory, self._memory.limits
        order, session = limits.pending, charger.session
        if order is None or order.number != report.order:
            return
        kind = charger.default_kind if order.until is None else "lease"
        if report.kind == "accepted":
            if report.delay_s is not None:
                memory.link.delay_s = report.delay_s
            is_plugged = session is not None and order.transaction in (None, session.name)
            limits.accept(charger.config.max_current_a, self._now, charger.delay, is_plugged)
            memory.retry_at.pop(kind, None)
            memory.energy_mark = None
            memory.refuses_leases |= bool(report.is_ceiling)
            if session and kind == "lease":
                session.switch(charger.accepted_a > 0, self._now)
                if order.until:
                    session.refused_leases = 0
            return
        if report.kind == "rejected":
            limits.pending = None
        limits.lose_answer()
        if order.until and (session is None or order.transaction != session.name):
            return  # Its transaction has ended meanwhile, so there is nothing to try again.
        memory.retry_at[kind] = self._now + RETRY
        memory.refusal = report.detail
        self._notice(f"it did not take its {kind}: {report.detail}")
        if session and order.until and limits.lease is None:
            session.refused_leases += 1
            if session.refused_leases == MOST_REFUSED_LEASES:
                memory.retry_at = {}
                self._notice("it takes no lease, so it is steered by its default, which does not run out")
