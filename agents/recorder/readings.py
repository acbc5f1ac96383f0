"""Keeps meter readings, of which a ledger mostly consists, and gives them back a page at a time."""

import sys
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from itertools import accumulate
from pathlib import Path

from fleetvpp.agents.recorder.spool import Spool
from fleetvpp.protocol.messages.devices import IntervalReading, clip

_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
# pydantic gives each instance a set of its own, which takes more than all the values do.
_ALL_FIELDS = set(IntervalReading.model_fields)


@lru_cache(4096)
def _shared(moment: datetime) -> datetime:
    return moment


def compacted(reading: IntervalReading) -> IntervalReading:
    """The same reading in a quarter of the memory, since it shares its ids and times with the others."""
    vars(reading).update(
        start=_shared(reading.start),
        end=_shared(reading.end),
        charger_id=sys.intern(reading.charger_id),
        session_id=sys.intern(reading.session_id),
    )
    object.__setattr__(reading, "__pydantic_fields_set__", _ALL_FIELDS)
    return reading


class Readings(Spool[IntervalReading]):
    """One owner's, in the order in which they came. Some come late."""

    def __init__(self, folder: Path | None = None) -> None:
        super().__init__(folder)
        self._spans: list[tuple[datetime, datetime]] = []  # Of each page on disk.

    def _put_away(self, page: list[IntervalReading]) -> None:
        super()._put_away(page)
        self._spans.append((min(reading.start for reading in page), max(reading.end for reading in page)))

    def between(self, start: datetime, end: datetime) -> Iterator[IntervalReading]:
        """Cut to those times."""
        touched = [number for number, (first, last) in enumerate(self._spans) if first < end and start < last]
        for number in (*touched, self.pages - 1):
            yield from clip(self.page(number), start, end)

    def earliest_starts(self) -> list[datetime]:
        """For each page, the earliest start in it or in any after it."""
        newest = min((reading.start for reading in self._newest), default=_END_OF_TIME)
        return list(accumulate([newest, *(first for first, _ in reversed(self._spans))], min))[::-1]


def pages_in_time(by_owner: Mapping[str, Readings]) -> Iterator[tuple[str, list[IntervalReading], datetime]]:
    """Each page with its owner, and the time before which no later page has a reading.

    What lies before that time can be written and forgotten. An owner's pages keep their order.
    """
    pages = sorted(
        (start, owner, number)
        for owner, readings in by_owner.items()
        for number, start in enumerate(readings.earliest_starts())
    )
    next_starts = [*(start for start, _, _ in pages[1:]), _END_OF_TIME]
    for (_, owner, number), complete_until in zip(pages, next_starts, strict=False):
        yield owner, by_owner[owner].page(number), complete_until
