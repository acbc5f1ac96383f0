"""Finds the time zone behind a file's UTC offsets, or in its header."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from fleetvpp.tables.time_shapes import ZONE_OF_ABBREVIATION
from fleetvpp.tables.words import words_of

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
    if found := re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header):
        with suppress(ZoneInfoNotFoundError):
            return ZoneInfo(found[0]).key
    if found := re.search(r"(?:UTC|GMT) ?([-+])(0?\d|1[0-2])(?::?00)?(?![\d:])", header, re.IGNORECASE):
        # These zones' names have the opposite sign.
        return f"Etc/GMT{'-' if found[1] == '+' else '+'}{int(found[2])}" if int(found[2]) else "UTC"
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
