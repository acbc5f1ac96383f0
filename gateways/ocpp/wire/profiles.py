"""Words an order as a charging profile, in each of the ways that some charger insists on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from typing import Literal, NamedTuple

from fleetvpp.gateways.ocpp.wire.frames import Json
from fleetvpp.protocol.messages.field import DeviceOrder
from fleetvpp.protocol.scenario.gateway import ChargerConfig

# An Absolute profile starts this long ago, so that a clock that is a little slow finds it in force.
HEAD_START = timedelta(seconds=60)

# Where a default is put: on its connector, on the whole station, or as the station's maximum.
Place = Literal["connector", "station", "maximum"]


@dataclass(frozen=True)
class Plug:
    charger_id: str
    config: ChargerConfig
    voltage_v: float

    def in_amps(self, limit: float, unit: object) -> float:
        return limit / (self.config.phases * self.voltage_v) if unit == "W" else limit


class Wording(NamedTuple):
    place: Place
    unit: str
    kind: str
    stack_level: int


class Profile(NamedTuple):
    """As far as both versions share it."""

    number: int
    connector: int
    keys: Json
    schedule: Json


def _has_sound_clock(order: DeviceOrder) -> bool:
    return abs(order.clock_ahead_s) <= HEAD_START.total_seconds()


def wordings(
    order: DeviceOrder,
    charger: ChargerConfig,
    units: Sequence[str],
    most_stack_level: int,
    is_only_plug: bool,
) -> list[Wording]:
    """From the best down. A Relative profile needs no clock, so as a default it outlasts a clock's reset."""
    kinds = ["Absolute", "Relative"] if order.until and _has_sound_clock(order) else ["Relative", "Absolute"]
    levels = [1, 0] if order.until and most_stack_level else [0]
    places: list[Place] = ["connector"]
    if is_only_plug and not order.until:
        places += ["station", "maximum"]
    choices = product(
        places,
        [charger.unit] if charger.unit else units,
        [charger.profile_kind] if charger.profile_kind else kinds,
        levels if charger.stack_level is None else [charger.stack_level],
    )
    return [w for w in map(Wording._make, choices) if (w.place, w.kind) != ("maximum", "Relative")]


def ocpp_time(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%SZ}"


def profile_of(
    order: DeviceOrder, wording: Wording, plug: Plug, maximum_purpose: str, now: datetime
) -> Profile:
    phases, connector = plug.config.phases, plug.config.connector
    # Whole numbers, since some chargers refuse more than one decimal.
    limit = order.current_a if wording.unit == "A" else int(order.current_a * phases * plug.voltage_v)
    period = {"startPeriod": 0, "limit": limit} | ({} if phases == 3 else {"numberPhases": phases})
    schedule: Json = {"chargingRateUnit": wording.unit, "chargingSchedulePeriod": [period]}
    default_purpose = maximum_purpose if wording.place == "maximum" else "TxDefaultProfile"
    keys: Json = {
        "stackLevel": wording.stack_level,
        "chargingProfilePurpose": "TxProfile" if order.until else default_purpose,
        "chargingProfileKind": wording.kind,
    }
    # A Relative profile counts from its transaction's start. Where that is not known, validTo alone ends it.
    ahead, start = timedelta(seconds=order.clock_ahead_s), order.began
    if wording.kind == "Absolute":
        start = now - HEAD_START
        schedule["startSchedule"] = ocpp_time(start + ahead)
    if order.until and start:
        schedule["duration"] = max(1, int((order.until - start).total_seconds()))
    if order.until and (_has_sound_clock(order) or start is None):
        keys["validTo"] = ocpp_time(order.until + ahead)
    # Two ids for each connector, so that a new profile replaces the last and none pile up.
    number = 2 * connector - (order.until is None)
    return Profile(number, connector if wording.place == "connector" else 0, keys, schedule)
