"""Sums a charger up for the sharing: what it may be drawing, and what it wants."""

from datetime import datetime, timedelta
from typing import NamedTuple

from fleetvpp.gateways.charger import Charger
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.scenario.gateway import GatewayConfig

# Without a word from its company for this long, a session charges as fast as the limits allow.
FIRST_WORD = timedelta(seconds=10)
# When not even the minimum current is left for all, a car keeps its place for this long.
TURN = timedelta(minutes=15)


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
    possible_a = charger.possible_a(now)
    fallback_a = charger.fallback_a if charger.has_leases else charger.due_default_a
    if not link.is_online:
        possible_a = max(possible_a, charger.fallback_a) if charger.config.keeps_profiles else max_a
    obeys = link.is_online and not limits.strikes and "lease" not in memory.retry_at
    can_lend = obeys and limits.stored_a is not None and not memory.retry_at
    if session is None:
        # A transaction from before our state began may still hold a lease.
        if memory.is_busy and link.first_seen and now < link.first_seen + timedelta(seconds=gateway.lease_s):
            possible_a, can_lend = max_a, False
        return Appraisal(possible_a, fallback_a, memory.is_busy, can_lend and limits.lease is None)

    first_a, most_a = _wishes_a(charger, session, gateway.max_pauses, is_public, owner_is_silent, now)
    return Appraisal(
        possible_a, fallback_a, True, can_lend, obeys, session.yields, first_a, most_a, _rank(session, now)
    )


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
    if not session.is_authorised:
        return 0, 0
    is_unattended = not is_public and (session.profile is None or owner_is_silent)
    if is_unattended and session.profile is None and now < session.switched_at + FIRST_WORD:
        return 0, min_a
    if (power_kw := charger.max_power_kw if is_unattended else session.ordered_kw(now)) <= 0:
        has_paused_enough = session.is_on and session.pauses >= max_pauses and not is_public
        return 0, min_a if has_paused_enough else 0
    most_a = min(max_a, max(min_a, round(power_kw / charger.kw_per_a)))
    # One that declines and has been switched off for others is tried again after a while.
    competes = not session.is_declining or (not session.is_on and now >= session.switched_at + 2 * TURN)
    return min(most_a, session.takes_a or most_a) if competes else 0, most_a


def _rank(session: Transaction, now: datetime) -> int:
    """First those whose turn it is, then by how long they have waited, then those whose turn is over."""
    since_s = int((now - session.switched_at).total_seconds())
    if not session.is_on:
        return -since_s
    return -(2**40) if since_s < TURN.total_seconds() else since_s
