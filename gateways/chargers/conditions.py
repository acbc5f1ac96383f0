"""Says in plain words how a charger is doing."""

from datetime import datetime

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.protocol.messages.chargers import ChargerState, Condition


def condition_of(
    charger: Charger, possible_a: int, wished_a: int, is_restricted: bool, now: datetime
) -> tuple[Condition, str]:
    memory, session = charger.memory, charger.session
    if trouble := _trouble(charger, f"{possible_a} A of the site's limit is held back for it"):
        return trouble
    cause = "the grid's restriction" if is_restricted else "the site's limit"
    if charger.config.supply and not is_restricted:
        cause += " or its supply's"
    if session is None:
        if memory.is_unavailable:
            return "idle", "it is out of service"
        if memory.waiting_since is None:
            return "idle", "no vehicle is charging"
        if wished_a and not charger.accepted_a:
            return "waiting", f"a vehicle is plugged in, and {cause} leaves no room"
        return "waiting", "a vehicle is plugged in, and waits for a card or a start"
    if not session.is_authorised:
        return "paused", "its card was refused"
    if session.is_declining:
        return "not_drawing", "the vehicle is offered power and draws none; it is full, or asleep"
    limit_a = charger.accepted_a
    is_capped = memory.cap_a is not None and memory.cap_a < max(wished_a + 1, charger.config.min_current_a)
    remark = ""
    if possible_a > limit_a and charger.is_unmetered(now):
        remark = f"; no meter shows that, so {possible_a} A is held back for it"
    if limit_a:
        lowered = f", lowered for {cause}" if limit_a < wished_a else ", as its back end allows" * is_capped
        return "charging", f"it may draw {limit_a} A{lowered}{remark}"
    if wished_a:
        return "waiting", f"{cause} leaves no room{remark}"
    return "paused", f"its {'back end' if is_capped else 'owner'} has it wait{remark}"


def _trouble(charger: Charger, held_back: str) -> tuple[Condition, str] | None:
    memory = charger.memory
    if memory.link.first_seen is None:
        return "unseen", f"it has never connected, so {held_back}"
    if not memory.link.is_online:
        return "silent", f"it is not connected, and {held_back}"
    if memory.fault is not None:
        return "faulted", f"it reports a fault: {memory.fault}"
    if memory.station_fault is not None:
        return "faulted", f"its station reports a fault: {memory.station_fault}"
    if memory.contested_until:
        return "uncontrolled", (
            "something else keeps changing its limit, such as a profile that it shares with another charger,"
            f" so it is left at its minimum and {held_back}"
        )
    if memory.limits.is_ignored:
        return "uncontrolled", f"it accepts limits and draws more, so {held_back}"
    if memory.retry_at:
        return "uncontrolled", f"it did not take its {' or '.join(memory.retry_at)} ({memory.refusal})"
    return None


def state_of(charger: Charger, condition: Condition, reason: str, possible_a: int) -> ChargerState:
    session = charger.session
    return ChargerState(
        charger_id=charger.charger_id,
        condition=condition,
        reason=reason,
        session_id=session.session_id if session else None,
        limit_kw=round(possible_a * charger.kw_per_a, 3),
        takes_kw=session.takes_a * charger.kw_per_a if session and session.takes_a else None,
        soc_percent=session.soc_percent if session else None,
    )
