"""Reads a column of times. Texts of one shape are read together, which makes a million of them quick."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from enum import IntEnum
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fleetvpp.tables.cells.arrays import Flags, Ints
from fleetvpp.tables.cells.numbers import MISSING
from fleetvpp.tables.cells.time_shapes import TO_SHAPE, Shape, shape_of
from fleetvpp.tables.hints import DateOrder

HOUR_S, DAY_S = 3600, 86_400
NO_OFFSET = 10 * DAY_S
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_SERIAL_OF_EPOCH = 25_569
_FIRST_S, _END_S = ((datetime(year, 1, 1) - _EPOCH).days * DAY_S for year in (1971, 2151))  # noqa: DTZ001
_ROWS_AT_ONCE = 10_000
_SERIAL = re.compile(r"[3-6]\d{4}([.,]\d+)?")
_UNIX = re.compile(r"1\d{9}(\d{3})?(\.\d+)?|1(\.\d+)?[eE]\+?(0?9|12)")
_MIDNIGHT = re.compile(r"[T ]00?:00(:00(\.0+)?)?(Z|\+00(:?00)?)?$| 12:00(:00)? AM$")


class Fault(IntEnum):
    NONE = 0
    MISSING = 1
    UNREADABLE = 2
    NO_CLOCK = 3
    IMPOSSIBLE = 4
    OUT_OF_RANGE = 5

    def describe(self, text: str) -> str:
        if not text:
            return "a time is missing"
        return f"{text!r:.60} " + {
            Fault.NO_CLOCK: "is a date without a time of day",
            Fault.IMPOSSIBLE: "is not in the calendar",
            Fault.OUT_OF_RANGE: "is not between 1971 and 2150",
        }.get(self, "is not a time like 2026-06-01T08:30:00+02:00")


@dataclass
class Times:
    wall_s: Ints  # As written, in seconds since 1970. A date without a time of day has its midnight.
    offset_s: Ints  # East of UTC, or NO_OFFSET.
    faults: NDArray[np.int8]

    def __getitem__(self, rows: slice | Ints | Flags) -> "Times":
        return Times(self.wall_s[rows], self.offset_s[rows], self.faults[rows])

    @property
    def naive(self) -> Flags:
        return np.asarray((self.offset_s == NO_OFFSET) & (self.faults == Fault.NONE))

    def utc_s(self, zone: tzinfo, fold: int = 0) -> Ints:
        """`fold` 1 takes the second pass of an hour that the clock repeats."""
        offset_s, naive = np.where(self.offset_s == NO_OFFSET, 0, self.offset_s), self.naive
        quarters, inverse = np.unique(self.wall_s[naive] // 900, return_inverse=True)
        moments = (_EPOCH + timedelta(0, quarter * 900) for quarter in quarters.tolist())
        offsets = [zone.utcoffset(m.replace(fold=1) if fold else m) or timedelta() for m in moments]
        offset_s[naive] = np.array([offset.total_seconds() for offset in offsets], np.int64)[inverse]
        return self.wall_s - offset_s

    def moment(self, row: int, text: str) -> datetime:
        """Naive if its text has no offset. ValueError says why the text is no time."""
        if fault := Fault(self.faults[row]):
            raise ValueError(fault.describe(text))
        offset_s = int(self.offset_s[row])
        zone = None if offset_s == NO_OFFSET else timezone(timedelta(seconds=offset_s))
        return datetime.fromtimestamp(int(self.wall_s[row]), UTC).replace(tzinfo=zone)

    def shifted(self, by_s: Ints | int) -> "Times":
        """On the wall clock."""
        return Times(self.wall_s + by_s, self.offset_s, self.faults)

    def allow_bare_dates(self) -> None:
        """They stand for their midnight."""
        self.faults[self.faults == Fault.NO_CLOCK] = Fault.NONE


def in_utc(moment: datetime, zone: tzinfo) -> datetime:
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)


def is_numeric_time(text: str) -> bool:
    """Whether it may be a spreadsheet's serial day, or Unix time."""
    return bool(_SERIAL.fullmatch(text) or _UNIX.fullmatch(text))


def as_datetimes(utc_s: Ints) -> list[datetime]:
    return list(map(datetime.fromtimestamp, utc_s.tolist(), repeat(UTC)))


def as_timedeltas(lengths_s: Ints) -> list[timedelta]:
    return [timedelta(seconds=seconds) for seconds in lengths_s.tolist()]


def dates_with_clocks(dates: Sequence[str], clocks: Iterable[str]) -> list[str]:
    """Joins a column of dates and one of times of day."""
    day_of = {text: _MIDNIGHT.sub("", text) for text in set(dates)}
    for text, day in day_of.items():
        if _SERIAL.fullmatch(day) and day.isdigit():
            day_of[text] = f"{_EPOCH + timedelta(int(day) - _SERIAL_OF_EPOCH):%Y-%m-%d}"
    return [f"{day_of[date]} {clock}".strip() for date, clock in zip(dates, clocks, strict=True)]


def read_times(columns: Sequence[Sequence[str]], order: DateOrder | None, notes: list[str]) -> list[Times]:
    """The columns share one order of day and month. Where that is open, ValueError says so."""
    texts = list(chain.from_iterable(columns))
    fields = _Fields(len(texts))
    for start in range(0, len(texts), _ROWS_AT_ONCE):
        fields.take(texts[start : start + _ROWS_AT_ONCE], start)
    fields.put_in_order(texts, order, notes)
    notes += sorted(fields.notes)
    times, ends = fields.times(), np.cumsum([len(column) for column in columns]).tolist()
    if order == "swapped":
        times.wall_s = with_day_and_month_swapped(times.wall_s)
    return [times[end - len(column) : end] for column, end in zip(columns, ends, strict=True)]


def with_day_and_month_swapped(wall_s: Ints) -> Ints:
    low, high = int(wall_s.min(initial=0)) // DAY_S, int(wall_s.max(initial=0)) // DAY_S
    days = np.arange(low, high + 1).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    day, month = (days - months).astype(np.int64), months.astype(np.int64) % 12
    swapped = _first_day(months.astype(np.int64) - month + day) + month
    shift_days = np.where(day < 12, swapped - days.astype(np.int64), 0)
    return np.asarray(wall_s + shift_days[wall_s // DAY_S - low] * DAY_S)


def _first_day(months: Ints) -> Ints:
    """In days since 1970, for months since then. The calendar is slow, so it sees each month once."""
    low, high = int(months.min(initial=0)), int(months.max(initial=0))
    return (
        np.arange(low, high + 1)
        .astype("datetime64[M]")
        .astype("datetime64[D]")
        .astype(np.int64)[months - low]
    )


class _Fields:
    """The parts of each time as numbers, before the order of day and month is known."""

    def __init__(self, count: int) -> None:
        self.year, self.month, self.day = (np.ones(count, np.int32) for _ in range(3))
        self.clock_s = np.zeros(count, np.int32)
        self.offset_s = np.full(count, NO_OFFSET, np.int64)
        self.faults = np.zeros(count, np.int8)
        # Where the year comes last, `day` and `month` hold the first and second number until put in order.
        self.year_last, self.dotted = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        self.notes: set[str] = set()

    def take(self, texts: list[str], start: int) -> None:
        whole = "\0".join(texts)
        if not whole.isascii():
            whole = unicodedata.normalize("NFKC", whole).replace("\u2212", "-")
            texts = whole.split("\0")
        shapes, first = whole.translate(TO_SHAPE), whole[: len(texts[0])].translate(TO_SHAPE)
        if whole.isascii() and (shape := shape_of(first)) and shapes == "\0".join([first] * len(texts)):
            evenly = np.frombuffer(f"{whole}\0".encode(), np.uint8).reshape(len(texts), -1)
            self._take_shape(shape, evenly, slice(start, start + len(texts)))
            return
        rows_of: dict[str, list[int]] = defaultdict(list)
        for row, shape_text in enumerate(shapes.split("\0")):
            rows_of[shape_text].append(row)
        for shape_text, rows in rows_of.items():
            if shape := shape_of(shape_text):
                letters = np.array([texts[row] for row in rows], f"U{len(shape_text)}").view(np.int32)
                self._take_shape(shape, letters.reshape(len(rows), -1), np.array(rows) + start)
            else:
                for row in rows:
                    self._take_one(texts[row], row + start)

    def _take_shape(self, shape: Shape, letters: NDArray[np.integer[Any]], rows: Ints | slice) -> None:
        def number(name: str) -> Ints:
            value = np.zeros(len(letters), np.int64)
            for place in range(*shape.spans.get(name, (0, 0))):
                value = value * 10 + (letters[:, place] - ord("0"))
            return value

        year_last = "first" in shape.spans
        self.year[rows], self.year_last[rows], self.dotted[rows] = number("year"), year_last, shape.dotted
        self.month[rows] = shape.month or number("second" if year_last else "month")
        self.day[rows] = number("first" if year_last else "day")
        if not year_last and shape.spans["year"][1] - shape.spans["year"][0] == 2:
            self.year[rows] += 2000
        hour, minute, second = number("hour"), number("minute"), number("sec")
        if shape.half:
            hour = np.where(hour <= 12, hour % 12 + 12 * (shape.half == "p"), hour)
        self.clock_s[rows] = clock_s = hour * 3600 + minute * 60 + second
        offset_s = number("offset_h") * 3600 + number("offset_min") * 60
        if shape.sign:
            self.offset_s[rows] = shape.sign * offset_s
        elif shape.zone_offset_s is not None:
            self.offset_s[rows] = shape.zone_offset_s
        impossible = (minute > 59) | (second > 59) | (clock_s > DAY_S) | (offset_s >= DAY_S)
        usual = Fault.NONE if "hour" in shape.spans else Fault.NO_CLOCK
        self.faults[rows] = np.where(impossible, Fault.IMPOSSIBLE, usual)

    def _take_one(self, text: str, row: int) -> None:
        moment = None
        if _SERIAL.fullmatch(text):
            self.notes.add("Times that are numbers of five digits are read as a spreadsheet's serial days.")
            days = float(text.replace(",", ".")) - _SERIAL_OF_EPOCH
            moment = _EPOCH + timedelta(0, round(days * DAY_S))
        elif _UNIX.fullmatch(text):
            self.notes.add("Times that are long numbers are read as Unix time, which is in UTC.")
            moment = datetime.fromtimestamp(float(text) / (1000 if float(text) > 1e11 else 1), UTC)
        elif ":" in text or "T" in text:
            with suppress(ValueError):
                moment = datetime.fromisoformat(text)
        if moment is None:
            self.faults[row] = Fault.MISSING if text.lower() in MISSING else Fault.UNREADABLE
            return
        self.year[row], self.month[row], self.day[row] = moment.year, moment.month, moment.day
        self.clock_s[row] = moment.hour * 3600 + moment.minute * 60 + moment.second
        if (offset := moment.utcoffset()) is not None:
            self.offset_s[row] = offset.total_seconds()

    def put_in_order(self, texts: Sequence[str], order: DateOrder | None, notes: list[str]) -> None:
        rows = np.flatnonzero(self.year_last)
        if not len(rows):
            return
        first, second, last = self.day[rows], self.month[rows], self.year[rows]
        if order not in ("dmy", "mdy", "ymd"):
            order = self._order(texts, rows)
            if order == "mdy" or (last < 100).any():
                notes.append(
                    f"Dates such as {texts[rows[0]]!r} are read as"
                    f" {'day, month' if order == 'dmy' else 'month, day'}, year (see --date-order)."
                )
        day, month, year = {
            "dmy": (first, second, last),
            "mdy": (second, first, last),
            "ymd": (last, second, first),
        }[order]
        self.day[rows], self.month[rows], self.year[rows] = day, month, year + 2000 * (year < 100)

    def _order(self, texts: Sequence[str], rows: Ints) -> DateOrder:
        first, second, last = self.day[rows], self.month[rows], self.year[rows]
        may_start_with_year = (last <= 31).all() and (second <= 12).all() and not self.dotted[rows].all()
        if may_start_with_year and len(np.unique(last)) > len(np.unique(first)):
            raise ValueError(f"{texts[rows[0]]!r} may begin with the year; give --date-order ymd, dmy or mdy")
        day_first, month_first = rows[(first > 12) & (second <= 12)], rows[(second > 12) & (first <= 12)]
        # A few stray rows against many are left to be skipped.
        if len(day_first) > 20 * len(month_first):
            return "dmy"
        if len(month_first) > 20 * len(day_first):
            return "mdy"
        if len(day_first) and len(month_first):
            cause = f"{texts[day_first[0]]!r} has the day first, but {texts[month_first[0]]!r} the month"
        elif len(open_rows := rows[(first != second) & (first <= 12) & ~self.dotted[rows]]):
            cause = f"{texts[open_rows[0]]!r} is ambiguous: it may have the day or the month first"
        else:
            return "dmy"  # Nobody writes the month first with dots.
        raise ValueError(f"{cause}; give --date-order dmy or mdy")

    def times(self) -> Times:
        months = (self.year.astype(np.int64) - 1970) * 12 + self.month - 1
        days = _first_day(months) + self.day - 1
        wall_s = days * DAY_S + self.clock_s
        read = (self.faults == Fault.NONE) | (self.faults == Fault.NO_CLOCK)
        self.faults[read & ((wall_s < _FIRST_S) | (wall_s >= _END_S))] = Fault.OUT_OF_RANGE
        impossible = (self.month < 1) | (self.month > 12) | (self.day < 1) | (days >= _first_day(months + 1))
        self.faults[read & impossible] = Fault.IMPOSSIBLE
        wall_s[(self.faults != Fault.NONE) & (self.faults != Fault.NO_CLOCK)] = 0
        return Times(wall_s, self.offset_s, self.faults)
