"""How well a column's name fits each meaning in a session log. A merit of 0 rules the column out."""

import re

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.units import ENERGY_KWH, POWER_KW, unit_in
from fleetvpp.tables.cells.words import key_of, squeezed, words_of

# The plain names of each column, best first. Delivered energy is the need; requested energy is a wish.
PLAIN_NAMES = {
    "arrival": ("arrival", "connection_time", "connectiontime", "plug_in", "start_time", "start"),
    "departure": ("departure", "disconnect_time", "disconnecttime", "plug_out", "end_time", "end"),
    "energy": ("energy_kwh", "delivered_energy_kwh", "kwh_delivered", "kwhdelivered", "kwh"),
    "power": ("max_power_kw", "power_kw"),
    "session": ("session_id", "sessionid", "transaction_id"),
    "priority": ("priority",),
    "site": ("site_id",),
    "charger": ("charger_id", "station_id", "stationid", "evse_id"),
}


# What `end_of_stay` gives for a name that speaks of neither end, as a bare "Time" does.
NEITHER_END = ("", 0)


def names_a_session_column(name: str) -> bool:
    kinds = (v.PLUGGED_IN, v.PLUGGED_OUT, v.START, v.END, v.ENERGY, v.POWER, v.DURATION, v.TIME)
    return len(name) <= 80 and v.any_found_in(name, *kinds)


def may_name_a_time(name: str) -> bool:
    kinds = (v.PLUGGED_IN, v.PLUGGED_OUT, v.START, v.END, v.TIME, v.CREATED)
    others = (v.METER, v.ENERGY, v.IDENTITY, v.DURATION, v.DISTANCE)
    return v.any_found_in(name, *kinds) and (
        key_of(name) in PLAIN_NAMES["arrival"] or not v.any_found_in(name, *others)
    )


def end_of_stay(name: str) -> tuple[str, int] | None:
    """The end of the stay that a name speaks of, and its rank: plugging, then the session, then charging."""
    if v.any_found_in(name, v.WISHED, v.NOT_THE_STAY):
        return None
    rank = 1 if v.CHARGING.found_in(name) else 2
    for words, side in (
        (v.PLUGGED_OUT, ("departure", 3)),
        (v.END, ("departure", rank + v.PLUGGED_IN.found_in(name))),
        (v.PLUGGED_IN, ("arrival", 3)),
        (v.START, ("arrival", rank)),
        (v.CREATED, ("arrival", 0)),
    ):
        if words.found_in(name):
            return side
    return NEITHER_END


def name_merit(thing: v.Words, name: str) -> int:
    # Of nested keys the last one speaks, unless it is a bare id.
    if re.fullmatch(r"(\w+\.)+\w+", name) and not re.search(r"(?i)\.(u?id|name)$", name):
        name = name.rpartition(".")[2]
    if not thing.found_in(name) or v.any_found_in(name, v.NOT_A_NAME, v.ENERGY, v.POWER, v.DURATION):
        return 0
    words = words_of(name)
    is_named = v.IDENTITY.found_in(name) or words[-1].endswith("id")
    if not is_named and len(words) > 3:
        return 0
    # A station may hold several chargers, and an id is safer than a name.
    return 1 + (is_named and "name" not in words) + 2 * (not v.STATION.found_in(name))


def session_merit(name: str) -> int:
    if name.lower() in ("id", "uuid"):
        return 1
    is_named = v.IDENTITY.found_in(name) or squeezed(name).endswith("id")
    if not v.SESSION.found_in(name) or v.SITE.found_in(name) or not (is_named or len(words_of(name)) == 1):
        return 0
    return 2 * name_merit(v.SESSION, name)


def energy_merit(name: str) -> int:
    name = re.sub(r"(?i)(/|per[ _]?)session|\.value$", "", name)
    has_unit, is_delivered = unit_in(name, ENERGY_KWH) is not None, v.DELIVERED.found_in(name)
    decoys = (v.WISHED, v.NOT_ENERGY, v.METER, v.START, v.DURATION, *(() if has_unit else (v.TIME,)))
    if not v.ENERGY.found_in(name) or "/" in name or v.any_found_in(name, *decoys):
        return 0
    says_energy = "energ" in squeezed(name)
    if "per" in words_of(name) or v.END.found_in(re.sub(r"(?i)(?<![a-z])to(?![a-z])", "", name)):
        return 0
    if v.VEHICLE.found_in(name) or (v.POWER.found_in(name) and not has_unit):
        return int(is_delivered or says_energy)  # For want of a better one.
    return 2 + 4 * has_unit + 2 * is_delivered + says_energy


def meter_merit(end: v.Words, name: str) -> int:
    if not end.found_in(name) or v.any_found_in(name, v.NOT_ENERGY, v.DISTANCE):
        return 0
    return v.METER.found_in(name) + (unit_in(name, ENERGY_KWH) is not None)


def power_merit(name: str) -> int:
    decoys = (v.MEAN, v.WISHED, v.DURATION, v.PRICE, v.IDENTITY, v.ENERGY)
    if not v.POWER.found_in(name) or "cost" in words_of(name) or v.any_found_in(name, *decoys):
        return 0
    return 1 + 2 * v.HIGHEST.found_in(name) + (unit_in(name, POWER_KW) is not None)


def duration_merit(name: str) -> int:
    if not v.DURATION.found_in(name) or v.any_found_in(name, v.WISHED, v.NOT_THE_STAY):
        return 0
    return 1 if v.CHARGING.found_in(name) else 2
