"""Words an order as a charging profile, in each of the ways that some charger insists on."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import product
from typing import Any, NamedTuple

from fleetvpp.protocol.messages.field import DeviceOrder
from fleetvpp.protocol.scenario.gateway import ChargerConfig

# An Absolute profile starts this long ago, so that a clock that is a little slow finds it in force.
HEAD_START = timedelta(seconds=60)

# A profile's id, its own keys and its schedule, as far as both versions share them.
Parts = tuple[int, dict[str, Any], dict[str, Any]]


class Wording(NamedTuple):
    unit: str
    kind: str
    stack_level: int


def _has_sound_clock(order: DeviceOrder) -> bool:
    return abs(order.clock_ahead_s) <= HEAD_START.total_seconds()


def wordings(order: DeviceOrder, units: Sequence[str], most_stack_level: int) -> list[Wording]:
    """From the best down. A Relative profile needs no clock."""
    kinds = ("Absolute", "Relative") if _has_sound_clock(order) else ("Relative", "Absolute")
    levels = (1, 0) if order.until and most_stack_level else (0,)
    return [Wording(*choice) for choice in product(units, kinds, levels)]


def ocpp_time(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def profile_parts(
    order: DeviceOrder, wording: Wording, charger: ChargerConfig, voltage_v: float, now: datetime
) -> Parts:
    # Whole numbers, since some chargers refuse more than one decimal.
    limit = order.current_a if wording.unit == "A" else int(order.current_a * charger.phases * voltage_v)
    period = {
        "start_period": 0,
        "limit": limit,
        "number_phases": None if charger.phases == 3 else charger.phases,
    }
    schedule: dict[str, Any] = {"charging_rate_unit": wording.unit, "charging_schedule_period": [period]}
    profile: dict[str, Any] = {
        "stack_level": wording.stack_level,
        "charging_profile_purpose": "TxProfile" if order.until else "TxDefaultProfile",
        "charging_profile_kind": wording.kind,
    }
    ahead, start = timedelta(seconds=order.clock_ahead_s), order.began or now
    if wording.kind == "Absolute":
        start = now - HEAD_START
        schedule["start_schedule"] = ocpp_time(start + ahead)
    if order.until:
        schedule["duration"] = max(1, int((order.until - start).total_seconds()))
        if _has_sound_clock(order):
            profile["valid_to"] = ocpp_time(order.until + ahead)
    # Two ids for each connector, so that a new profile replaces the last and none pile up.
    return 2 * charger.connector - (order.until is None), profile, schedule
