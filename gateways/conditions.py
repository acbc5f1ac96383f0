"""Says in plain words how a charger is doing."""

from fleetvpp.gateways.charger import Charger
from fleetvpp.protocol.messages.chargers import ChargerState, Condition


def condition_of(
    charger: Charger, possible_a: int, wished_a: int, is_restricted: bool
) -> tuple[Condition, str]:
    memory, session = charger.memory, charger.session
    held_back = f"{possible_a} A of the site's limit is held back for it"
    if memory.link.first_seen is None:
        return "unseen", f"it has never connected, so {held_back}"
    if not memory.link.is_online:
        return "silent", f"it is not connected, and {held_back}"
    if memory.fault is not None:
        return "faulted", f"it reports a fault: {memory.fault}"
    if memory.limits.is_ignored:
        return "uncontrolled", f"it accepts limits and draws more, so {held_back}"
    if memory.retry_at:
        return "uncontrolled", f"it did not take its {' or '.join(memory.retry_at)} ({memory.refusal})"
    if session is None:
        return "idle", "no vehicle is charging"
    if not session.is_authorised:
        return "paused", "its card is not among the gateway's tags"
    if session.is_declining:
        return "not_drawing", "the vehicle is offered power and draws none; it is full, or asleep"
    limit_a = charger.accepted_a
    cause = "the grid's restriction" if is_restricted else "the site's limit"
    if limit_a:
        return "charging", f"it may draw {limit_a} A" + f", lowered for {cause}" * (limit_a < wished_a)
    return ("waiting", f"{cause} leaves no room") if wished_a else ("paused", "its owner has it wait")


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
