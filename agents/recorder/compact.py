"""Keeps meter readings in a quarter of the memory, since a long run's ledger is mostly those."""

import sys
from datetime import datetime
from functools import lru_cache

from fleetvpp.protocol.messages.devices import IntervalReading

# pydantic gives each instance a set of its own, which takes more than all the values do.
_ALL_FIELDS = set(IntervalReading.model_fields)


@lru_cache(4096)
def _shared(moment: datetime) -> datetime:
    return moment


def compacted(reading: IntervalReading) -> IntervalReading:
    """The same reading, now sharing its ids and times with the others."""
    vars(reading).update(
        start=_shared(reading.start),
        end=_shared(reading.end),
        charger_id=sys.intern(reading.charger_id),
        session_id=sys.intern(reading.session_id),
    )
    object.__setattr__(reading, "__pydantic_fields_set__", _ALL_FIELDS)
    return reading
