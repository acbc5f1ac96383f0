"""The spellings of a date and time. A text's shape is the text with every digit replaced by 0."""

import re
from functools import lru_cache
from typing import NamedTuple

from fleetvpp.tables.cells.words import folded

# The beginnings of each month's name in the common European languages.
_MONTHS = (
    "jan ene gen sty tammi",
    "feb fev lut helmi",
    "mar mrz maa mrt maer",
    "apr avr abr kwi huhti",
    "may mai mei mag maj touko",
    "jun juin giu cze kesa",
    "jul juil lug lip heina",
    "aug aou ago sie elo",
    "sep set wrz syys",
    "oct okt ott out paz loka",
    "nov lis marras",
    "dec dez dic des gru joulu",
)
_MONTH_OF = {start: month for month, starts in enumerate(_MONTHS, 1) for start in starts.split()}

# For each zone, its abbreviations with their hours east of UTC.
_ABBREVIATIONS: dict[str, dict[str, float]] = {
    "UTC": {"Z": 0, "UTC": 0, "GMT": 0},
    "Europe/London": {"BST": 1},
    "Europe/Lisbon": {"WET": 0, "WEST": 1},
    "Europe/Berlin": {"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    "Europe/Helsinki": {"EET": 2, "EEST": 3},
    "America/New_York": {"EST": -5, "EDT": -4},
    "America/Chicago": {"CST": -6, "CDT": -5},
    "America/Denver": {"MST": -7, "MDT": -6},
    "America/Los_Angeles": {"PST": -8, "PDT": -7},
    "Australia/Sydney": {"AEST": 10, "AEDT": 11},
}
OFFSET_S = {name: int(h * 3600) for names in _ABBREVIATIONS.values() for name, h in names.items()}
ZONE_OF_ABBREVIATION = {name: zone for zone, names in _ABBREVIATIONS.items() for name in names}

_WEEKDAY = r"(?:[^\W\d_]{2,12}\.?,?\s+)?"
_NAME = r"(?P<name>[^\W\d_]{3,12})\.?"
_DATES = (
    r"(?P<year>0000)[-/.年] ?(?P<month>00?)[-/.月] ?(?P<day>00?)[.日]?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<second>00?)(?P=mark) ?(?P<year>0000|00)\.?",
    rf"(?P<day>00?)(?:st|nd|rd|th|er|\.)?[-/ ]?(?:de )?{_NAME}[-/, ]*(?:de )?(?P<year>0000|00)",
    rf"{_NAME}[-/ ]?(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
)
_ZONE = (
    r"\s*\(?(?P<zone>[a-z]{1,4})?\s*(?:(?P<sign>[-+])(?P<offset_h>00?)(?::?(?P<offset_min>00))?)?\)?"
    r"(?:\s*(?:\[[\w/+-]+\]|\([a-z ]+\)|(?<=0 )[a-z]{3,4}))?"
)
_CLOCK = (
    r"(?P<hour>00?)[:.h](?P<minute>00)(?:[:.](?P<sec>00)(?:[.,]0+)?)?"
    r"\s*(?:(?P<half>[ap])\.? ?m\.?|uhr|h)?" + _ZONE
)
_BETWEEN = r"(?:[T_]|,?\s+(?:(?:-|at|um|om|à|kl\.?|klo)\s+)?|,)"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        *(f"{_WEEKDAY}{date}(?:{_BETWEEN}{_CLOCK})?" for date in _DATES),
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)(?:{_BETWEEN}{_CLOCK})?",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[T _]?(?P<hour>00)(?P<minute>00)(?P<sec>00)?{_ZONE}",
    )
]
CLOCK = re.compile(_CLOCK.replace("0", r"\d"), re.IGNORECASE)
_FIELDS = ("year", "month", "day", "first", "second", "hour", "minute", "sec", "offset_h", "offset_min")
RANGE_DASH = re.compile(r"\s+(?:-|\u2013|to|bis)\s+|(?<=[Z\d])/(?=\d{4}-)")  # Between two times.
TO_SHAPE = str.maketrans("123456789", "0" * 9)


class Shape(NamedTuple):
    spans: dict[str, tuple[int, int]]  # Where the digits of each of _FIELDS stand.
    month: int  # If it is named.
    half: str  # "a", "p" or nothing.
    sign: int  # Of the offset; 0 if it has none.
    zone_offset_s: int | None
    dotted: bool


@lru_cache(maxsize=4096)
def shape_of(shape: str) -> Shape | None:
    for pattern in _PATTERNS if len(shape) <= 80 else ():
        if not (found := pattern.fullmatch(shape)):
            continue
        parts = {key: text for key, text in found.groupdict().items() if text}
        name, zone = folded(parts.get("name", "")), parts.get("zone", "").upper()
        month = next((_MONTH_OF[name[:n]] for n in (6, 5, 4, 3) if name[:n] in _MONTH_OF), 0)
        if (name and not month) or (zone and zone not in OFFSET_S):
            continue
        return Shape(
            {key: found.span(key) for key in _FIELDS if key in parts},
            month,
            parts.get("half", "").lower(),
            {"+": 1, "-": -1, "": 0}[parts.get("sign", "")],
            OFFSET_S.get(zone),
            parts.get("mark") == ".",
        )
    return None


def is_date(text: str) -> bool:
    """With or without a time of day. Eight bare digits are more often an id."""
    return shape_of(text.translate(TO_SHAPE)) is not None and (
        not text.isdigit() or (text[:2] in ("19", "20") and "01" <= text[4:6] <= "12")
    )
