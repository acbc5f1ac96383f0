"""Finds what each column of a session log means, from its name and its content."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from fleetvpp.tables import vocabulary as v
from fleetvpp.tables.contents import Content, column_called, content_of, shown
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import SESSION_MEANINGS
from fleetvpp.tables.numbers import written
from fleetvpp.tables.sheet import Sheet
from fleetvpp.tables.units import ENERGY_KWH, POWER_KW, unit_in
from fleetvpp.tables.words import key_of, squeezed, words_of

# The plain names of each column, best first. Delivered energy is the need; requested energy is a wish.
COLUMNS = {
    "arrival": ("arrival", "connection_time", "connectiontime", "plug_in", "start_time", "start"),
    "departure": ("departure", "disconnect_time", "disconnecttime", "plug_out", "end_time", "end"),
    "energy": ("energy_kwh", "delivered_energy_kwh", "kwh_delivered", "kwhdelivered", "kwh"),
    "power": ("max_power_kw", "power_kw"),
    "session": ("session_id", "sessionid", "transaction_id"),
    "priority": ("priority",),
    "site": ("site_id",),
    "charger": ("charger_id", "station_id", "stationid", "evse_id"),
}
REQUIRED = ("arrival", "departure", "energy")

# One column; or two, for a date with its time of day, a charger with its connector, and the two ends' zones.
Found = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    columns: dict[str, Found]  # By meaning.
    is_plain: bool


def names_a_session_column(name: str) -> bool:
    kinds = (v.PLUGGED_IN, v.PLUGGED_OUT, v.START, v.END, v.ENERGY, v.POWER, v.DURATION, v.TIME)
    return len(name) <= 80 and any(words.found_in(name) for words in kinds)


def looks_like_a_log(sheet: Sheet, surely: bool) -> bool:
    """Beside a price, a start, an end and a volume may be a market's periods, which follow each other."""
    found = _Finder(sheet).everything()
    has_end, has_energy = found["departure"] or found["duration"], found["energy"] or found["meter_end"]
    if not surely and (has_energy or any(map(v.PLUGGED_IN.found_in, sheet.headers))):
        return True
    is_retail = has_energy and "mwh" not in words_of(sheet.headers[has_energy[0]])
    if not (found["arrival"] and has_end) or (surely and not is_retail):
        return False
    if found["session"] or found["charger"] or not found["departure"]:
        return True
    starts, ends = (sheet.examples(found[end][-1]) for end in ("arrival", "departure"))
    return starts[:1] == ends[:1] or 2 * len(set(starts) & set(ends)) < len(set(ends))


def find_layout(sheet: Sheet) -> Layout:
    """A log with the plain names of the required columns is read by plain names alone."""
    finder, keys = _Finder(sheet), {key_of(name): column for column, name in enumerate(sheet.headers)}
    plain: dict[str, Found] = {}
    for meaning, names in COLUMNS.items():
        if present := [keys[name] for name in names if name in keys]:
            plain[meaning] = (present[0],)
    found = finder.everything()
    is_plain = all(meaning in plain for meaning in REQUIRED) and not any(
        finder.content(plain[end][0]) in (Content.CLOCK, Content.NUMBER)
        or _is_split(sheet, plain[end], found[end])
        for end in ("arrival", "departure")
    )
    if is_plain:
        for meaning in ("power", "charger"):
            if found[meaning] and meaning not in plain and meaning not in sheet.hints.columns:
                name = "+".join(sheet.headers[column] for column in found[meaning])
                sheet.notes.append(
                    f"{name!r} is not read; --columns {meaning}=NAME takes it as the {meaning}."
                )
        found = plain | {"timezone": found["timezone"]}
    else:
        found |= {meaning: plain[meaning] for meaning in ("priority", "power", "session") if meaning in plain}
        if "energy" not in sheet.hints.columns:
            sheet.notes += finder.doubts

    given = {
        meaning: _given(sheet, meaning) for meaning in SESSION_MEANINGS if meaning in sheet.hints.columns
    }
    for meaning, replaced in (("duration", "departure"), ("meter_end", "energy")):
        if given.get(meaning):
            found[replaced] = ()
    columns = {meaning: own for meaning, own in (found | given).items() if own}
    for meaning, stand_ins in (("departure", ("duration",)), ("energy", ("meter_start", "meter_end"))):
        if meaning in columns:
            columns = {other: own for other, own in columns.items() if other not in stand_ins}
    _check_required(sheet, columns)
    return Layout(columns, is_plain)


def energy_unit_column(sheet: Sheet) -> str | None:
    """The unit that a column of units gives throughout."""
    for column, name in enumerate(sheet.headers):
        units = {text.lower() for text in sheet.examples(column)} if v.UNIT.found_in(name) else set()
        if len(units) == 1 and (unit := units.pop()) in ENERGY_KWH:
            return unit
    return None


def _is_split(sheet: Sheet, plain: Found, found: Found) -> bool:
    """Whether a plainly named column has only the date, and another the time of day."""
    if plain != found[:-1]:
        return False
    return _side(sheet.headers[found[1]]) != ("", 0) or ":" not in "".join(sheet.examples(found[0]))


def _given(sheet: Sheet, meaning: str) -> Found:
    name = sheet.hints.columns[meaning]
    names = [name] if name in sheet.headers else name.split("+", 1)
    return tuple(column_called(sheet, part, meaning) for part in names if part.strip())


def _check_required(sheet: Sheet, columns: dict[str, Found]) -> None:
    known = set(columns)
    known |= {"departure"} if "duration" in known else set()
    known |= {"energy"} if {"meter_start", "meter_end"} <= known else set()
    for meaning in REQUIRED:
        if meaning not in known:
            raise InputError(
                f"{sheet.place}: no {meaning} column among {shown(sheet.headers)};"
                f" name one {COLUMNS[meaning][0]}, or give --columns {meaning}=NAME"
            )


def _may_name_a_time(name: str) -> bool:
    kinds = (v.PLUGGED_IN, v.PLUGGED_OUT, v.START, v.END, v.TIME, v.CREATED)
    others = (v.METER, v.ENERGY, v.IDENTITY, v.DURATION, v.DISTANCE)
    return any(words.found_in(name) for words in kinds) and (
        key_of(name) in COLUMNS["arrival"] or not any(words.found_in(name) for words in others)
    )


def _side(name: str) -> tuple[str, int] | None:
    """The end of the stay that a name speaks of, and its rank: plugging, then the session, then charging."""
    if v.WISHED.found_in(name) or v.NOT_THE_STAY.found_in(name):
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
    return "", 0


class _Finder:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._names = sheet, sheet.headers
        self.doubts: list[str] = []
        self.content = cache(lambda column: content_of(sheet, column, _may_name_a_time(self._names[column])))

    def everything(self) -> dict[str, Found]:
        zones = self._where(v.ZONE.found_in, Content.OTHER)
        arrival, departure = self._moment("arrival"), self._moment("departure")
        return {
            **(
                ({} if departure else self._only_two_times(arrival))
                or {"arrival": arrival, "departure": departure}
            ),
            "duration": self._best(_duration_merit, Content.NUMBER, Content.CLOCK, Content.OTHER),
            "energy": self._energy(),
            "meter_start": self._best(partial(_meter_merit, v.START), Content.NUMBER),
            "meter_end": self._best(partial(_meter_merit, v.END), Content.NUMBER),
            "power": self._best(_power_merit, Content.NUMBER),
            "session": self._best(_session_merit, Content.NUMBER, Content.OTHER),
            "charger": self._charger(),
            "site": self._best(partial(_name_merit, v.SITE), Content.NUMBER, Content.OTHER),
            "timezone": tuple(sorted(zones[:2], key=lambda column: v.END.found_in(self._names[column]))),
        }

    def _where(self, test: Callable[[str], object], *kinds: Content) -> list[int]:
        """A column that is empty in the first rows may be anything, and comes last."""
        named = [column for column, name in enumerate(self._names) if name and test(name)]
        return [c for wanted in (kinds, (Content.EMPTY,)) for c in named if self.content(c) in wanted]

    def _best(self, merit: Callable[[str], int], *kinds: Content) -> Found:
        columns = self._where(merit, *kinds)
        columns.sort(key=lambda column: (self.content(column) == Content.EMPTY, -merit(self._names[column])))
        return tuple(columns[:1])

    def _moment(self, end: str) -> Found:
        def merit(name: str, side: str = end) -> int:
            own = _side(name)
            return 2 * own[1] + 1 + ("utc" in squeezed(name)) if own and own[0] == side else 0

        def best(kind: Content, side: str = end) -> Found:
            found = self._best(partial(merit, side=side), kind)
            return found if found and self.content(found[0]) == kind else ()

        time, clock = best(Content.TIME), best(Content.CLOCK)
        date = best(Content.DATE) or (best(Content.DATE, "") if end == "arrival" else ())
        if time and not (date and clock and merit(self._names[clock[0]]) > merit(self._names[time[0]]) + 1):
            return time
        if date and not clock:  # As "Start date" is followed by a bare "Time".
            after = self._where(
                lambda name: _side(name) == ("", 0) and not v.DURATION.found_in(name), Content.CLOCK
            )
            clock = tuple(column for column in after if column == date[0] + 1)
        if clock and (date or end == "departure"):
            return date + clock
        if end == "arrival" and not date and (unnamed := best(Content.TIME, "")):
            return unnamed if v.TIME.found_in(self._names[unnamed[0]]) else ()
        return date or self._best(
            lambda name: merit(name) * _may_name_a_time(name), Content.OTHER, Content.CLOCK
        )

    def _only_two_times(self, arrival: Found) -> dict[str, Found]:
        """Whatever they are called, they are the stay's."""
        times = self._where(_side, Content.TIME)
        times = [column for column in times if self.content(column) == Content.TIME]
        if len(times) != 2 or arrival not in ((), (times[0],)) or self._where(_duration_merit, *Content):
            return {}
        return {"arrival": (times[0],), "departure": (times[1],)}

    def _energy(self) -> Found:
        if not (best := self._best(_energy_merit, Content.NUMBER)) and energy_unit_column(self._sheet):
            return self._best(
                lambda name: (
                    v.QUANTITY.found_in(name) and not v.START.found_in(name) and not v.END.found_in(name)
                ),
                Content.NUMBER,
            )
        if not best:
            return tuple(filter(self._has_energy_typed, range(len(self._names))))[:1]
        if self.content(best[0]) == Content.NUMBER:
            name = self._names[best[0]]
            rivals = self._where(lambda other: _energy_merit(other) == _energy_merit(name), Content.NUMBER)
            if others := [self._names[column] for column in rivals if column != best[0]]:
                self.doubts.append(f"The energy is read from {name!r}, not {shown(others)} (see --columns).")
        return best

    def _has_energy_typed(self, column: int) -> bool:
        """As "12.5 kWh", under a name that does not say it is something else."""
        decoys = (v.WISHED, v.NOT_ENERGY, v.METER, v.VEHICLE, v.START, v.END)
        numbers = map(written, self._sheet.examples(column)[:5])
        return any(number and number.unit.lower() in ENERGY_KWH for number in numbers) and not any(
            words.found_in(self._names[column]) for words in decoys
        )

    def _charger(self) -> Found:
        kinds = (Content.NUMBER, Content.OTHER)
        station = self._best(lambda n: _name_merit(v.CHARGER, n) * (not v.CONNECTOR.found_in(n)), *kinds)
        connector = self._best(partial(_name_merit, v.CONNECTOR), *kinds)
        if connector and not station and self.content(connector[0]) == Content.NUMBER:
            return ()  # Connector 1 of which charger?
        return station + connector


def _name_merit(thing: v.Words, name: str) -> int:
    # Of nested keys the last one speaks, unless it is a bare id.
    if re.fullmatch(r"(\w+\.)+\w+", name) and not re.search(r"(?i)\.(u?id|name)$", name):
        name = name.rpartition(".")[2]
    if not thing.found_in(name) or any(
        w.found_in(name) for w in (v.NOT_A_NAME, v.ENERGY, v.POWER, v.DURATION)
    ):
        return 0
    words = words_of(name)
    is_named = v.IDENTITY.found_in(name) or words[-1].endswith("id")
    if not is_named and len(words) > 3:
        return 0
    # A station may hold several chargers, and an id is safer than a name.
    return 1 + (is_named and "name" not in words) + 2 * (not v.STATION.found_in(name))


def _session_merit(name: str) -> int:
    if name.lower() in ("id", "uuid"):
        return 1
    is_named = v.IDENTITY.found_in(name) or squeezed(name).endswith("id")
    if not v.SESSION.found_in(name) or v.SITE.found_in(name) or not (is_named or len(words_of(name)) == 1):
        return 0
    return 2 * _name_merit(v.SESSION, name)


def _energy_merit(name: str) -> int:
    name = re.sub(r"(?i)(/|per[ _]?)session|\.value$", "", name)
    has_unit, is_delivered = unit_in(name, ENERGY_KWH) is not None, v.DELIVERED.found_in(name)
    decoys = (v.WISHED, v.NOT_ENERGY, v.METER, v.START, v.DURATION, *(() if has_unit else (v.TIME,)))
    if not v.ENERGY.found_in(name) or "/" in name or any(words.found_in(name) for words in decoys):
        return 0
    says_energy = "energ" in squeezed(name)
    if "per" in words_of(name) or v.END.found_in(re.sub(r"(?i)(?<![a-z])to(?![a-z])", "", name)):
        return 0
    if v.VEHICLE.found_in(name) or (v.POWER.found_in(name) and not has_unit):
        return int(is_delivered or says_energy)  # For want of a better one.
    return 2 + 4 * has_unit + 2 * is_delivered + says_energy


def _meter_merit(end: v.Words, name: str) -> int:
    if not end.found_in(name) or v.NOT_ENERGY.found_in(name) or v.DISTANCE.found_in(name):
        return 0
    return v.METER.found_in(name) + (unit_in(name, ENERGY_KWH) is not None)


def _power_merit(name: str) -> int:
    decoys = (v.MEAN, v.WISHED, v.DURATION, v.PRICE, v.IDENTITY, v.ENERGY)
    if not v.POWER.found_in(name) or "cost" in words_of(name) or any(w.found_in(name) for w in decoys):
        return 0
    return 1 + 2 * v.HIGHEST.found_in(name) + (unit_in(name, POWER_KW) is not None)


def _duration_merit(name: str) -> int:
    if not v.DURATION.found_in(name) or v.WISHED.found_in(name) or v.NOT_THE_STAY.found_in(name):
        return 0
    return 1 if v.CHARGING.found_in(name) else 2
