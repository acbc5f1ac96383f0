"""Sums a charger up for the sharing: what it may be drawing, and what it wants."""

from datetime import datetime, timedelta
from typing import NamedTuple

from fleetvpp.gateways.charger import Charger
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.gateway import GatewayConfig

# Without a word from its company for this long, a session charges as fast as the limits allow.
FIRST_WORD = timedelta(seconds=10)
# When not even the minimum current is left for all, a car keeps its place for this long.
TURN = timedelta(minutes=15)


class Appraisal(NamedTuple):
    possible_a: int
    fallback_a: int
    is_plugged: bool
    can_lend: bool  # Its default could be set to 0.
    obeys: bool = False
    yields: bool = False
    first_a: int = 0  # What it competes for,
    most_a: int = 0  # and what it may have from the room that nobody else wants.
    rank: int = 0


def appraise(
    charger: Charger, gateway: GatewayConfig, is_public: bool, owner_is_silent: bool, now: datetime
) -> Appraisal:
    memory, session, max_a = charger.memory, charger.session, charger.config.max_current_a
    limits, link = memory.limits, memory.link
    possible_a = limits.possible_a(max_a, now)
    fallback_a = limits.fallback_a(max_a) if charger.has_leases else charger.due_default_a
    if not link.is_online:
        possible_a = max(possible_a, limits.fallback_a(max_a)) if charger.config.keeps_profiles else max_a
    obeys = link.is_online and not limits.strikes and "lease" not in memory.retry_at
    can_lend = obeys and limits.stored_a is not None and not memory.retry_at
    if session is None:
        # A transaction from before our state began may still hold a lease.
        if memory.is_busy and link.first_seen and now < link.first_seen + timedelta(seconds=gateway.lease_s):
            possible_a, can_lend = max_a, False
        return Appraisal(possible_a, fallback_a, memory.is_busy, can_lend and limits.lease is None)

    first_a = most_a = 0
    if session.is_authorised:
        is_unattended = not is_public and (session.profile is None or owner_is_silent)
        if is_unattended and session.profile is None and now < session.switched_at + FIRST_WORD:
            most_a = charger.config.min_current_a
        elif (power_kw := charger.max_power_kw if is_unattended else session.ordered_kw(now)) > 0:
            most_a = min(max_a, max(charger.config.min_current_a, round(power_kw / charger.kw_per_a)))
            # One that declines and has been switched off for others is tried again after a while.
            if not session.is_declining or (not session.is_on and now >= session.switched_at + 2 * TURN):
                first_a = min(most_a, session.takes_a or most_a)
        elif session.is_on and session.pauses >= gateway.max_pauses and not is_public:
            most_a = charger.config.min_current_a
    return Appraisal(
        possible_a, fallback_a, True, can_lend, obeys, session.yields, first_a, most_a, _rank(session, now)
    )


def _rank(session: Transaction, now: datetime) -> int:
    """First those whose turn it is, then by how long they have waited, then those whose turn is over."""
    since_s = int((now - session.switched_at).total_seconds())
    if not session.is_on:
        return -since_s
    return -(2**40) if since_s < TURN.total_seconds() else since_s
