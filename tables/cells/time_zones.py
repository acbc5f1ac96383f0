"""Finds the time zone behind a file's UTC offsets, in its header or in a column."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from fleetvpp.tables.cells.arrays import Flags
from fleetvpp.tables.cells.time_shapes import OFFSET_S, ZONE_OF_ABBREVIATION
from fleetvpp.tables.cells.times import NO_OFFSET, Times
from fleetvpp.tables.cells.words import words_of

# Many zones share the same clock changes; these are the names that people know them by.
_FAMILIAR = (
    "UTC",
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/Los_Angeles",
    "America/Denver",
    "America/Chicago",
    "America/New_York",
    "Australia/Sydney",
)
# Unless a file also has the summer names, these stand for the local clock all year.
_ALL_YEAR, _SUMMER = ("CET", "MEZ", "EET", "WET"), ("CEST", "MESZ", "EEST", "WEST")
# As America/Indiana/Knox or Etc/GMT-1; failing that, as Europe/Paris before whatever follows.
_ZONE_NAMES = re.compile(r"[A-Z][a-z]+(?:/[A-Z][\w+-]+)+"), re.compile(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+")
_WHOLE_HOURS = re.compile(r"(?:UTC|GMT) ?([-+])(0?\d|1[0-4])(?::?00)?(?![\d:])", re.IGNORECASE)
_PART_OF_AN_HOUR = re.compile(r"(?:UTC|GMT) ?[-+]\d\d?(?::?(?:30|45)|[.,]7?5)(?!\d)", re.IGNORECASE)


def zone_of(moments: Sequence[datetime]) -> str | None:
    """A zone in which each of these times has the offset that it was written with."""
    samples = list({(moment.date(), moment.utcoffset()): moment for moment in moments}.values())
    for name in (*_FAMILIAR, *sorted(name for name in available_timezones() if "/" in name)):
        zone = ZoneInfo(name)
        if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in samples):
            return name
    return None


def zone_named_in(header: str) -> str | None:
    """As in "MTU (CET/CEST)", "UTCTransactionStart" or "Time (UTC+1)"."""
    for pattern in _ZONE_NAMES:
        if (found := pattern.search(header)) and (zone := _known_zone(found[0])):
            return zone
    if _PART_OF_AN_HOUR.search(header):
        return None  # No zone is named after such an offset, and it is not UTC.
    if found := _WHOLE_HOURS.search(header):
        # These zones' names have the opposite sign.
        return (
            _known_zone(f"Etc/GMT{'-' if found[1] == '+' else '+'}{int(found[2])}")
            if int(found[2])
            else "UTC"
        )
    words = [word.upper() for word in words_of(header)]
    # "est" and "west" are also plain words.
    names = [
        w
        for w in words
        if w in ZONE_OF_ABBREVIATION and len(w) > 1 and (w[-3:] != "EST" or f"({w}" in header)
    ]
    if not names and words and (words[0].startswith("UTC") or words[-1].endswith("UTC")):
        return "UTC"
    zones = [ZONE_OF_ABBREVIATION[name] for name in names]
    return next((zone for zone in zones if zone != "UTC"), zones[0] if zones else None)


def _known_zone(name: str) -> str | None:
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):  # OSError for a folder of zones.
        return None


def set_offsets(times: Times, rows: Flags, zone: str) -> None:
    times.offset_s[rows] = times.wall_s[rows] - times[rows].utc_s(ZoneInfo(zone))


def follow_zone_column(times: Times, name: str, texts: list[str], notes: list[str]) -> str | None:
    """Returns the zone that most rows name."""
    zones: Counter[str] = Counter()
    had_offsets, naive, written = (times.offset_s != NO_OFFSET), times.naive, np.array(texts, object)
    counts = Counter(texts).most_common(100)
    all_year = () if any(text.upper() in _SUMMER for text, _ in counts) else _ALL_YEAR
    for text, count in counts:
        if zone := ZONE_OF_ABBREVIATION.get(text.upper()) or zone_named_in(text) or _known_zone(text):
            zones[zone] += count
            rows = naive & (written == text)
            if text.upper() in OFFSET_S and text.upper() not in all_year:
                times.offset_s[rows] = OFFSET_S[text.upper()]
            else:
                set_offsets(times, rows, zone)
    if not zones:
        return None
    zone = zones.most_common(1)[0][0]
    if naive.any():
        notes.append(f"Times without an offset are in the zone that {name!r} gives, mostly {zone}.")
    elif zone != "UTC" and not times.offset_s[had_offsets].any():
        notes.append(f"The times are marked as UTC and are read so; {name!r} says {texts[0]!r:.40}.")
    return zone
