"""Reads when each session of a log arrives and departs, and in which zone."""

import re
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.time_zones import follow_zone_column, set_offsets, zone_named_in, zone_of
from fleetvpp.tables.cells.times import DAY_S, Fault, Times, dates_with_clocks, with_day_and_month_swapped
from fleetvpp.tables.cells.units import DURATION_S, given_unit, unit_in
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.contents import Content, content_of
from fleetvpp.tables.formats.sheet import Cells, Sheet
from fleetvpp.tables.formats.skips import Sieve
from fleetvpp.tables.sessions.layout import Layout

_LONGEST_STAY_S = 366 * DAY_S
# Not the year 1, which some programs write for no time at all.
_NO_CENTURY = re.compile(r"^00(?=[1-9]\d-\d\d-)")
_SPAN = re.compile(
    r"(?:(\d{1,4})(?:[.:](?=\d+:\d+:)| ?d(?:ays?)?,? ))?(\d{1,5}):(\d\d)(?::(\d\d)(?:\.\d+)?)?(?: ?h)?"
)
_SPELT_SPAN = re.compile(
    r"P?(?:(\d{1,4}) ?d[a-z]* ?)?T?(?:(\d{1,5}) ?h[a-z]*[ :]?)?"
    r"(?:(\d{1,6}) ?m(?:in[a-z]*)?[ :]?)?(?:(\d{1,8})(?:\.\d+)? ?s[a-z]*)?",
    re.IGNORECASE,
)


@dataclass
class Stays:
    arrival_s: Ints
    departure_s: Ints
    timezone: str


def read_stays(sheet: Sheet, layout: Layout, cells: Cells, sieve: Sieve, given: str | None) -> Stays:
    """Skips the rows whose times cannot be read."""
    columns = layout.columns
    arrival_texts = _time_texts(cells, columns["arrival"])
    departure_texts = _time_texts(cells, columns["departure"]) if "departure" in columns else []
    if any(map(_NO_CENTURY.match, arrival_texts[:100])):
        sheet.notes.append("Years such as 0014 lack their century, and are read as 2014.")
        arrival_texts, departure_texts = (
            [_NO_CENTURY.sub("20", text) for text in texts] for texts in (arrival_texts, departure_texts)
        )
    same_day = len(columns.get("departure", ())) == 1 and (
        content_of(sheet, columns["departure"][0], numbers_may_be_times=True) == Content.CLOCK
    )
    if same_day:
        days = cells.columns[columns["arrival"][0]]
        dates = days if len(columns["arrival"]) > 1 else [re.sub(r"[T ]\d+:.*", "", text) for text in days]
        departure_texts = dates_with_clocks(dates, departure_texts)
    arrivals, departures = sheet.times([arrival_texts, departure_texts])
    _refuse_bare_dates(sheet, layout, arrivals, departures, arrival_texts)
    sieve.skip_unread(arrivals, arrival_texts, "arrival")
    ends = [arrivals]
    if "departure" in columns:
        sieve.skip_unread(departures, departure_texts, "departure")
        ends.append(departures)
        if same_day:
            departures.wall_s += DAY_S * (departures.wall_s < arrivals.wall_s)
            departures.offset_s = np.where(departures.naive, arrivals.offset_s, departures.offset_s)
            sheet.notes.append("Departures have no date, so each is taken to be within a day of its arrival.")
    if sheet.hints.date_order != "swapped":
        sheet.notes += _swap_warning([end.wall_s[sieve.kept] for end in ends])

    zone = _settle_zones(sheet, layout, cells, sieve, ends, given)
    arrival_s = arrivals.utc_s(ZoneInfo(zone))
    if "departure" not in columns:
        return Stays(arrival_s, arrival_s + _durations_s(sheet, columns["duration"][0], cells, sieve), zone)
    departure_s = departures.utc_s(ZoneInfo(zone))
    # A stay may end in the second pass of the hour that the clock repeats.
    early = departure_s < arrival_s
    departure_s[early] = departures[early].utc_s(ZoneInfo(zone), fold=1)
    return Stays(arrival_s, departure_s, zone)


def _time_texts(cells: Cells, columns: tuple[int, ...]) -> list[str]:
    first, *clock = (cells.columns[column] for column in columns)
    return dates_with_clocks(first, clock[0]) if clock else first


def _refuse_bare_dates(
    sheet: Sheet, layout: Layout, arrivals: Times, departures: Times, texts: list[str]
) -> None:
    dated = np.flatnonzero(np.isin(arrivals.faults, (Fault.NONE, Fault.NO_CLOCK)))
    at_midnight = not ((arrivals.wall_s % DAY_S).any() or (departures.wall_s % DAY_S).any())
    is_meant = layout.is_plain and sheet.delimiter and not arrivals.faults[dated].all()
    if len(dated) and at_midnight and not is_meant:
        name = sheet.headers[layout.columns["arrival"][0]]
        raise InputError(
            f"{sheet.place}: {name!r} has dates without time of day, so no session can be placed in its day:"
            f" {Fault.NO_CLOCK.describe(texts[dated[0]])}. If another column has it, give --columns"
            " arrival=DATE+TIME"
        )


def _swap_warning(walls_s: list[Ints]) -> list[str]:
    """Swapped dates lie months from their neighbours in the file, and from their own departures."""

    def days_jumped(ends_s: list[Ints]) -> int:
        return int(
            np.abs(np.diff(ends_s[0] // DAY_S)).sum() + np.abs((ends_s[-1] - ends_s[0]) // DAY_S).sum()
        )

    swapped = [with_day_and_month_swapped(wall_s) for wall_s in walls_s]
    days = (walls_s[0] // DAY_S).astype("datetime64[D]")
    moved = swapped[0] != walls_s[0]
    if 2 * days_jumped(swapped) >= days_jumped(walls_s):
        return []
    has_late_days = ((days - days.astype("datetime64[M]")).astype(np.int64) >= 12).any()
    if not has_late_days or len(np.unique(days[moved])) < 3:
        return []
    return [
        f"Day and month seem to be swapped wherever the day is 12 or less: {moved.sum():,} sessions, such as"
        f" that of {days[moved][0]}, lie far from their neighbours. They are read as written;"
        " --date-order swapped exchanges them."
    ]


def _settle_zones(
    sheet: Sheet, layout: Layout, cells: Cells, sieve: Sieve, ends: list[Times], given: str | None
) -> str:
    """Gives times the offsets that the file implies. Returns the zone of the others, and of market days."""
    marked: str | None = None
    zone_columns = layout.columns.get("timezone", ())
    for number, (meaning, times) in enumerate(zip(("arrival", "departure"), ends, strict=False)):
        name = " ".join(sheet.headers[column] for column in layout.columns[meaning])
        if (named := zone_named_in(name)) and times.naive.any():
            set_offsets(times, times.naive, named)
            sheet.notes.append(f"The times in {name!r} are in {named}, as that name says.")
            marked = marked or (named if named != "UTC" else None)
        if zone_columns:
            column = zone_columns[min(number, len(zone_columns) - 1)]
            notes: list[str] = []
            own = follow_zone_column(times, sheet.headers[column], cells.columns[column], notes)
            if not number:
                marked = own or marked
                sheet.notes += notes

    if any((times.naive & sieve.kept).any() for times in ends):
        return sheet.zone_for_naive_times(given or marked)
    if given:
        return given
    if marked:
        sheet.notes.append(f"Market days are those of {marked}, the log's own zone (see --timezone).")
        return marked
    if found := zone_of([moment for times in ends for moment in _one_for_each_day(times[sieve.kept])]):
        sheet.notes.append(
            f"Market days are those of {found}, which matches the log's offsets (see --timezone)."
        )
    else:
        sheet.notes.append(
            "Market days are those of UTC, since no zone matches the log's offsets (see --timezone)."
        )
    return found or "UTC"


def _one_for_each_day(times: Times) -> list[datetime]:
    """The last time of each day and offset."""
    last_first = times[::-1]
    _, rows = np.unique(last_first.wall_s // DAY_S * 4 * DAY_S + last_first.offset_s, return_index=True)
    return [last_first.moment(row, "") for row in rows.tolist()]


def _durations_s(sheet: Sheet, column: int, cells: Cells, sieve: Sieve) -> Ints:
    name, texts = sheet.headers[column], cells.columns[column]
    sheet.notes.append(f"The log has no departures, so each is its arrival plus {name!r}.")
    spelt = {text: _span_s(text) for text in set(texts)}
    seconds: Floats = np.array([spelt[text] for text in texts], np.float64)
    numbers = sheet.numbers(column, texts)
    factor = given_unit(sheet.hints, "duration", DURATION_S) or unit_in(name, DURATION_S)
    factors = numbers.factors(factor or 0.0, lambda unit: unit_in(unit, DURATION_S))
    if (np.isnan(seconds) & (numbers.values > 0) & (factors == 0)).any():
        raise InputError(f"{sheet.place}: {name!r} states no unit; give --units duration=h, min or s")
    seconds = np.where(np.isnan(seconds), numbers.values * factors, seconds)
    sieve.skip(
        ~(np.abs(seconds) <= _LONGEST_STAY_S),
        "the duration cannot be read",
        lambda row: f"{texts[row]!r:.60}",
    )
    return np.where(sieve.kept, seconds, 0).round().astype(np.int64)


def _span_s(text: str) -> float:
    found = _SPAN.fullmatch(text) or _SPELT_SPAN.fullmatch(text)
    if not found or not any(found.groups()):
        return np.nan
    return float(
        sum(int(part or 0) * s for part, s in zip(found.groups(), (DAY_S, 3600, 60, 1), strict=True))
    )
