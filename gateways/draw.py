"""Follows what a car draws: whether its charger obeys, and whether it wants what it is offered."""

from datetime import datetime, timedelta

from fleetvpp.gateways.charger import Charger
from fleetvpp.gateways.limits_held import TOLERANCE_A
from fleetvpp.gateways.transaction import Transaction
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.quarters import HOUR

# Power is judged from energy alone only over this long, since registers are coarse.
ENERGY_WINDOW = timedelta(minutes=1)
# The mains may be this much above its nominal voltage.
HIGH_VOLTAGE = 1.1
# A car that leaves this much of its limit is tapering, and keeps a margin to show that it wants more.
UNUSED_A, MARGIN_A = 3, 2


def watch_draw(charger: Charger, report: DeviceReport, now: datetime) -> bool:
    """Takes a sample of the present. Returns whether the site needs steering."""
    memory, max_a = charger.memory, charger.config.max_current_a
    power_kw = report.power_kw
    if power_kw is not None or report.current_a is not None:
        memory.energy_mark = None
    elif report.register_kwh is None or (power_kw := _mean_power_kw(charger, now)) is None:
        return False
    memory.link.sample(now)
    before_a = memory.drawn_a
    if report.current_a is not None:
        memory.drawn_a = most_a = report.current_a
    else:
        balanced_a = (power_kw or 0.0) / charger.kw_per_a
        memory.drawn_a = balanced_a / HIGH_VOLTAGE
        # The car may be using one phase of three.
        single_a = balanced_a * charger.config.phases
        most_a = single_a if single_a <= HIGH_VOLTAGE * charger.accepted_a else balanced_a
    # Without a power it is taken low, so that the building's share of the site meter is taken high.
    memory.drawn_kw = (
        memory.drawn_a * charger.kw_per_a / charger.config.phases if power_kw is None else power_kw
    )
    has_changed = memory.limits.check(memory.drawn_a, before_a, max_a, now)
    if has_changed and memory.limits.strikes == 1:
        memory.ordered_at = None  # Has the limit sent again.
    if (session := charger.session) is None:
        return has_changed
    was_declining = session.is_declining
    _watch_appetite(charger, session, most_a, now)
    return has_changed or session.is_declining != was_declining


def _mean_power_kw(charger: Charger, now: datetime) -> float | None:
    memory, session = charger.memory, charger.session
    if session is None or session.meter.value_kwh is None or not memory.limits.has_settled(now):
        memory.energy_mark = None
        return None
    since, was_kwh = memory.energy_mark = memory.energy_mark or (now, session.meter.counted_kwh)
    if now < since + ENERGY_WINDOW:
        return None
    memory.energy_mark = (now, session.meter.counted_kwh)
    return (session.meter.counted_kwh - was_kwh) / ((now - since) / HOUR)


def _watch_appetite(charger: Charger, session: Transaction, most_a: float, now: datetime) -> None:
    if most_a > TOLERANCE_A:
        session.drew_at, session.is_declining = now, False
    if session.is_on and charger.memory.limits.has_settled(now):
        offered_a = charger.accepted_a
        if most_a < offered_a - UNUSED_A:
            session.takes_a = max(charger.config.min_current_a, round(most_a) + MARGIN_A)
        elif most_a > offered_a - TOLERANCE_A:
            session.takes_a = None
