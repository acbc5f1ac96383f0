"""Finds what each column of a session log means, from its name and its content."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.numbers import written
from fleetvpp.tables.cells.units import ENERGY_KWH
from fleetvpp.tables.cells.words import key_of, squeezed, words_of
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.contents import Content, content_of
from fleetvpp.tables.formats.sheet import Sheet
from fleetvpp.tables.hints import SESSION_MEANINGS
from fleetvpp.tables.sessions.merits import (
    NEITHER_END,
    PLAIN_NAMES,
    duration_merit,
    end_of_stay,
    energy_merit,
    may_name_a_time,
    meter_merit,
    name_merit,
    power_merit,
    session_merit,
)

_REQUIRED = ("arrival", "departure", "energy")

# One column; or two, for a date with its time of day, a charger with its connector, and the two ends' zones.
Found = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    columns: dict[str, Found]  # By meaning.
    is_plain: bool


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
    for meaning, names in PLAIN_NAMES.items():
        if present := [keys[name] for name in names if name in keys]:
            plain[meaning] = (present[0],)
    found = finder.everything()
    is_plain = all(meaning in plain for meaning in _REQUIRED) and not any(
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
    return end_of_stay(sheet.headers[found[1]]) != NEITHER_END or ":" not in "".join(sheet.examples(found[0]))


def _given(sheet: Sheet, meaning: str) -> Found:
    name = sheet.hints.columns[meaning]
    names = [name] if name in sheet.headers else name.split("+", 1)
    return tuple(sheet.column_called(part, meaning) for part in names if part.strip())


def _check_required(sheet: Sheet, columns: dict[str, Found]) -> None:
    known = set(columns)
    known |= {"departure"} if "duration" in known else set()
    known |= {"energy"} if {"meter_start", "meter_end"} <= known else set()
    for meaning in _REQUIRED:
        if meaning not in known:
            raise InputError(
                f"{sheet.place}: no {meaning} column among {shown(sheet.headers)};"
                f" name one {PLAIN_NAMES[meaning][0]}, or give --columns {meaning}=NAME"
            )


class _Finder:
    """Takes for each meaning the column of most merit among those whose content fits."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._names = sheet, sheet.headers
        self.doubts: list[str] = []
        self.content = cache(lambda column: content_of(sheet, column, may_name_a_time(self._names[column])))

    def everything(self) -> dict[str, Found]:
        zones = self._where(v.TIME_ZONE.found_in, Content.OTHER)
        arrival, departure = self._moment("arrival"), self._moment("departure")
        if not departure:
            arrival, departure = self._only_two_times(arrival) or (arrival, departure)
        return {
            "arrival": arrival,
            "departure": departure,
            "duration": self._best(duration_merit, Content.NUMBER, Content.CLOCK, Content.OTHER),
            "energy": self._energy(),
            "meter_start": self._best(partial(meter_merit, v.START), Content.NUMBER),
            "meter_end": self._best(partial(meter_merit, v.END), Content.NUMBER),
            "power": self._best(power_merit, Content.NUMBER),
            "session": self._best(session_merit, Content.NUMBER, Content.OTHER),
            "charger": self._charger(),
            "site": self._best(partial(name_merit, v.SITE), Content.NUMBER, Content.OTHER),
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
            own = end_of_stay(name)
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
                lambda name: end_of_stay(name) == NEITHER_END and not v.DURATION.found_in(name), Content.CLOCK
            )
            clock = tuple(column for column in after if column == date[0] + 1)
        if clock and (date or end == "departure"):
            return date + clock
        if end == "arrival" and not date and (unnamed := best(Content.TIME, "")):
            return unnamed if v.TIME.found_in(self._names[unnamed[0]]) else ()
        return date or self._best(
            lambda name: merit(name) * may_name_a_time(name), Content.OTHER, Content.CLOCK
        )

    def _only_two_times(self, arrival: Found) -> tuple[Found, Found] | None:
        """Whatever they are called, they are the stay's."""
        times = self._where(end_of_stay, Content.TIME)
        times = [column for column in times if self.content(column) == Content.TIME]
        if len(times) != 2 or arrival not in ((), (times[0],)) or self._where(duration_merit, *Content):
            return None
        return (times[0],), (times[1],)

    def _energy(self) -> Found:
        if not (best := self._best(energy_merit, Content.NUMBER)) and energy_unit_column(self._sheet):
            return self._best(
                lambda name: v.QUANTITY.found_in(name) and not v.any_found_in(name, v.START, v.END),
                Content.NUMBER,
            )
        if not best:
            return tuple(filter(self._has_energy_typed, range(len(self._names))))[:1]
        if self.content(best[0]) == Content.NUMBER:
            name = self._names[best[0]]
            rivals = self._where(lambda other: energy_merit(other) == energy_merit(name), Content.NUMBER)
            if others := [self._names[column] for column in rivals if column != best[0]]:
                self.doubts.append(f"The energy is read from {name!r}, not {shown(others)} (see --columns).")
        return best

    def _has_energy_typed(self, column: int) -> bool:
        """As "12.5 kWh", under a name that does not say it is something else."""
        decoys = (v.WISHED, v.NOT_ENERGY, v.METER, v.VEHICLE, v.START, v.END)
        numbers = map(written, self._sheet.examples(column)[:5])
        return any(number and number.unit.lower() in ENERGY_KWH for number in numbers) and not v.any_found_in(
            self._names[column], *decoys
        )

    def _charger(self) -> Found:
        kinds = (Content.NUMBER, Content.OTHER)
        station = self._best(lambda n: name_merit(v.CHARGER, n) * (not v.CONNECTOR.found_in(n)), *kinds)
        connector = self._best(partial(name_merit, v.CONNECTOR), *kinds)
        if connector and not station and self.content(connector[0]) == Content.NUMBER:
            return ()  # Connector 1 of which charger?
        return station + connector
