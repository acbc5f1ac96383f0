"""Sums a charger up for the sharing: what it may be drawing, and what it wants."""

from datetime import datetime, timedelta
from typing import NamedTuple

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.gateways.chargers.transaction import Transaction
from fleetvpp.protocol.scenario.gateway import GatewayConfig

# Without a word from its company for this long, a session charges as fast as the limits allow.
FIRST_WORD = timedelta(seconds=10)
# When not even the minimum current is left for all, a car keeps its place for this long.
TURN = timedelta(minutes=15)
# Most transactions begin within this long of the plug-in, and need no change of the default.
OFFER_AFTER = timedelta(seconds=10)


class Appraisal(NamedTuple):
    possible_a: int  # The most that it may be drawing now,
    fallback_a: int  # and once every lease has run out.
    is_plugged: bool
    can_lend: bool  # Its default could be set to 0.
    obeys: bool = False
    yields: bool = False  # It gets only what those that do not yield leave.
    first_a: int = 0  # What it competes for,
    most_a: int = 0  # and what it may have from the room that nobody else wants.
    rank: int = 0  # The lowest is served first.


def appraise(
    charger: Charger, gateway: GatewayConfig, is_public: bool, owner_is_silent: bool, now: datetime
) -> Appraisal:
    memory, session, max_a = charger.memory, charger.session, charger.config.max_current_a
    limits, link = memory.limits, memory.link
    possible_a = max_a if memory.contested_until else charger.possible_a(now)
    fallback_a = max(charger.lapse_a, charger.fallback_a if charger.has_leases else charger.due_default_a)
    if not link.is_online:
        silent_a = max(possible_a, charger.fallback_a, charger.lapse_a)
        possible_a = silent_a if charger.config.keeps_profiles else max_a
    obeys = link.is_online and not (limits.strikes or memory.contested_until or "lease" in memory.retry_at)
    can_lend = obeys and limits.stored_a is not None and not memory.retry_at
    if session is None:
        is_new = link.first_seen and now < link.first_seen + timedelta(seconds=gateway.lease_s)
        if memory.is_busy and memory.may_hold_old_lease and is_new:
            return Appraisal(max_a, fallback_a, is_plugged=True, can_lend=False)
        idle = Appraisal(possible_a, fallback_a, memory.is_busy, can_lend and limits.lease is None)
        return _with_offer(charger, idle, now) if memory.waiting_since and can_lend else idle

    if memory.check or charger.is_unmetered(now):
        # Lowering it frees nothing for the others, so it may as well use what is held back for it.
        fallback_a = max_a if memory.check else max(fallback_a, possible_a)
        can_lend = False
    first_a, most_a = _wishes_a(charger, session, gateway.max_pauses, is_public, owner_is_silent, now)
    most_a = _capped_a(charger, most_a)
    return Appraisal(
        possible_a,
        fallback_a,
        is_plugged=True,
        can_lend=can_lend,
        obeys=obeys,
        yields=session.yields and memory.check is None,
        first_a=min(first_a, most_a),
        most_a=most_a,
        rank=_rank(session.is_on, session.switched_at, now),
    )


def _with_offer(charger: Charger, idle: Appraisal, now: datetime) -> Appraisal:
    """Some chargers begin a transaction only once energy flows, so a waiting car is offered the minimum."""
    since = charger.memory.waiting_since or now
    if now < since + OFFER_AFTER:
        return idle
    most_a = _capped_a(charger, charger.config.min_current_a)
    # One that has not begun in a turn may be waiting for a card, and competes again only after two more.
    is_due = (now - since) % (3 * TURN) < TURN
    rank = _rank(charger.memory.offered_a > 0, since, now)
    return idle._replace(is_plugged=True, obeys=True, first_a=most_a * is_due, most_a=most_a, rank=rank)


def _capped_a(charger: Charger, current_a: int) -> int:
    cap_a = charger.memory.cap_a
    if cap_a is None or cap_a >= current_a:
        return current_a
    return cap_a if cap_a >= charger.config.min_current_a else 0


def _wishes_a(
    charger: Charger,
    session: Transaction,
    max_pauses: int,
    is_public: bool,
    owner_is_silent: bool,
    now: datetime,
) -> tuple[int, int]:
    """An appraisal's `first_a` and `most_a`."""
    min_a, max_a = charger.config.min_current_a, charger.config.max_current_a
    if charger.memory.contested_until:
        return min_a, min_a
    if not session.is_authorised:
        return 0, 0
    if check := charger.memory.check:
        return check.wish_a, check.wish_a
    is_unattended = not is_public and (session.profile is None or owner_is_silent)
    if is_unattended and session.profile is None and now < session.switched_at + FIRST_WORD:
        return 0, min_a
    if (power_kw := charger.max_power_kw if is_unattended else session.ordered_kw(now)) <= 0:
        has_paused_enough = (
            session.is_on and session.pauses >= max_pauses and not (is_public or session.is_met)
        )
        return 0, min_a if has_paused_enough else 0
    most_a = min(max_a, max(min_a, round(power_kw / charger.kw_per_a)))
    # One that declines and has been switched off for others is tried again after a while.
    competes = not session.is_declining or (not session.is_on and now >= session.switched_at + 2 * TURN)
    return min(most_a, session.takes_a or most_a) if competes else 0, most_a


def _rank(is_on: bool, switched_at: datetime, now: datetime) -> int:
    """First those whose turn it is, then by how long they have waited, then those whose turn is over."""
    since_s = int((now - switched_at).total_seconds())
    if not is_on:
        return -since_s
    return -(2**40) if since_s < TURN.total_seconds() else since_s
