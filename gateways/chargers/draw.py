"""Follows what a car draws: whether its charger obeys, and whether it wants what it is offered.

Current, power and the register are checked against each other, and what cannot be true is left out.
"""

from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.gateways.chargers.limits_held import TOLERANCE_A, Draw
from fleetvpp.gateways.chargers.transaction import Transaction
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.quarters import HOUR

# Power is judged from energy alone only over this long, since registers are coarse.
ENERGY_WINDOW = timedelta(minutes=1)
# The mains may be this much above its nominal voltage.
HIGH_VOLTAGE = 1.1
# A car that leaves this much of its limit is tapering, and keeps a margin to show that it wants more.
UNUSED_A = 3
MARGIN_A = 2
STANDBY_KW = 0.25
# A reading this many times the charger's rating is in another unit, or of something else.
IMPOSSIBLE = 1.5
# Direct current times its voltage is the power, to within this share. Three phases give 1.7 times as much.
DC_MISMATCH = 0.2
# Cars take 6 A or more, so a power that comes to less on three phases is likely to be on one.
LEAST_BALANCED_A = 5.5
# A register may catch up once. If it rises again, it is the power or the current that is wrong.
RISING_KW = 1.0
MOST_UNEXPLAINED_RISES = 2


def shows_a_draw(report: DeviceReport) -> bool:
    return (report.current_a or 0) > TOLERANCE_A or (report.power_kw or 0) > STANDBY_KW


def watch_draw(charger: Charger, report: DeviceReport, now: datetime) -> bool:
    """Takes a sample of the present. Returns whether the site needs steering."""
    memory, session = charger.memory, charger.session
    current_a, power_kw = _believed(charger, report, now)
    if current_a is None and power_kw is None:
        return False
    was_unmetered = charger.is_unmetered(now)
    memory.link.sample(now)
    before_a = memory.drawn_a
    balanced_a = (power_kw or 0.0) / charger.kw_per_a
    # No phase can carry less than its share of the power.
    memory.drawn_a = most_a = one_phase_a = max(current_a or 0.0, balanced_a / HIGH_VOLTAGE)
    if current_a is None:
        # The car may be using one phase of three.
        single_a = balanced_a * charger.config.phases
        most_a = single_a if single_a <= HIGH_VOLTAGE * charger.accepted_a else balanced_a
        if charger.has_fuse and balanced_a < LEAST_BALANCED_A:
            one_phase_a = single_a / HIGH_VOLTAGE
    # Without a power it is taken low, so that the building's share of the site meter is taken high.
    memory.drawn_kw = (
        memory.drawn_a * charger.kw_per_a / charger.config.phases if power_kw is None else power_kw
    )
    draw = Draw(memory.drawn_a, balanced_a if current_a is None else memory.drawn_a, one_phase_a)
    has_changed = memory.limits.check(draw, before_a, charger.config.max_current_a, now)
    if has_changed and memory.limits.strikes == 1:
        memory.ordered_at = None  # Has the limit sent again.
    if session is None:
        return has_changed
    hours = (now - (session.drawn_until or session.began)) / HOUR
    session.drawn_kwh += (
        HIGH_VOLTAGE * max(memory.drawn_a, before_a or 0) * charger.kw_per_a * max(0.0, hours)
    )
    session.drawn_until = now
    was_declining = session.is_declining
    _watch_appetite(charger, session, most_a, now)
    return has_changed or was_unmetered or session.is_declining != was_declining


def _believed(charger: Charger, report: DeviceReport, now: datetime) -> tuple[float | None, float | None]:
    """The sample's current on a grid phase, and its power, as far as they fit each other and the register."""
    memory, session = charger.memory, charger.session
    current_a, power_kw = report.current_a, report.power_kw
    if power_kw is not None and power_kw > IMPOSSIBLE * charger.max_power_kw:
        power_kw = None
    if (
        current_a
        and report.may_be_dc
        and not _is_grid_current(charger, current_a, power_kw, report.voltage_v)
    ):
        if power_kw is None and report.voltage_v and _is_battery_voltage(charger, report.voltage_v):
            power_kw = current_a * report.voltage_v / 1000
        current_a = None
    is_measured = current_a is not None or power_kw is not None
    if session is None:
        return current_a, power_kw
    if (current_a or 0) > TOLERANCE_A or (power_kw or 0) > STANDBY_KW:
        memory.energy_mark = None
        session.has_own_power = True
        session.unexplained_rises = 0
        return current_a, power_kw
    mean_kw = None if report.register_kwh is None else _mean_power_kw(charger, now)
    if mean_kw is not None:
        session.unexplained_rises = session.unexplained_rises + 1 if mean_kw > RISING_KW else 0
    if is_measured and session.unexplained_rises < MOST_UNEXPLAINED_RISES:
        return current_a, power_kw
    return None, mean_kw


def _is_battery_voltage(charger: Charger, voltage_v: float) -> bool:
    return voltage_v > HIGH_VOLTAGE**2 * 1000 * charger.kw_per_a / charger.config.phases


def _is_grid_current(
    charger: Charger, current_a: float, power_kw: float | None, voltage_v: float | None
) -> bool:
    """A current that names no phase may be the battery's, or the sum of three. What shows that is kept."""
    if power_kw is not None and power_kw > STANDBY_KW:
        is_too_high = current_a > IMPOSSIBLE * charger.config.max_current_a
        is_direct = (
            voltage_v is not None
            and _is_battery_voltage(charger, voltage_v)
            and abs(current_a * voltage_v / 1000 - power_kw) < DC_MISMATCH * power_kw
        )
        charger.memory.has_other_current |= is_direct or (
            is_too_high and power_kw <= HIGH_VOLTAGE * charger.max_power_kw
        )
    return not charger.memory.has_other_current and charger.config.unit != "W"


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
