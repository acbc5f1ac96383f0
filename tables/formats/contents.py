"""Tells what a column holds from its first cells."""

import re
from collections import Counter
from enum import Enum, auto

from fleetvpp.tables.cells import vocabulary as v
from fleetvpp.tables.cells.numbers import MISSING, written
from fleetvpp.tables.cells.time_shapes import CLOCK, is_date
from fleetvpp.tables.cells.times import DAY_S, Fault, read_times
from fleetvpp.tables.formats.sheet import Sheet

_SPAN = re.compile(r"\d+:\d\d(:\d\d)?")


class Content(Enum):
    EMPTY = auto()
    TIME = auto()  # A date with its time of day.
    DATE = auto()
    CLOCK = auto()  # A time of day, or a duration written like one.
    NUMBER = auto()
    OTHER = auto()


def content_of(sheet: Sheet, column: int, numbers_may_be_times: bool = False) -> Content:
    """What most cells are. Times that are all at midnight are dates."""
    texts = [text for text in sheet.examples(column) if text.lower() not in MISSING]
    if not texts:
        return Content.EMPTY
    times = read_times([texts], "dmy", [])[0]
    counts: Counter[Content] = Counter()
    for text, fault in zip(texts, times.faults.tolist(), strict=True):
        is_number = written(text) is not None
        if is_number and not (numbers_may_be_times and fault in (Fault.NONE, Fault.NO_CLOCK)):
            counts[Content.NUMBER] += 1
        elif fault == Fault.NONE or is_date(text):
            counts[Content.TIME] += 1
        else:
            counts[Content.CLOCK if CLOCK.fullmatch(text) or _SPAN.fullmatch(text) else Content.OTHER] += 1
    if 2 * counts[Content.OTHER] < len(texts) or (len(texts) <= 4 and len(counts) > 1):
        del counts[Content.OTHER]
    content = counts.most_common(1)[0][0]
    if content == Content.TIME:
        has_clock = (times.wall_s % DAY_S).any() or (read_times([texts], "mdy", [])[0].wall_s % DAY_S).any()
        return Content.TIME if has_clock else Content.DATE
    return content


def units_in_columns(sheet: Sheet) -> list[str]:
    """The first text of each column that is named as one of units."""
    columns = (column for column, name in enumerate(sheet.headers) if v.UNIT.found_in(name))
    return [text for column in columns for text in sheet.examples(column)[:1]]
