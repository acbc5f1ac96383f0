"""What the parts of the plant's state share."""

from datetime import date
from typing import Any, Generic, NamedTuple, TypeVar

from fleetvpp.protocol.envelope import Header

T = TypeVar("T")


class Heard(NamedTuple, Generic[T]):
    """A fact, and the message that an explanation cites for it."""

    fact: T
    header: Header


def drop_before(first: int | date, *tables: dict[Any, Any]) -> None:
    """The tables are by quarter-hour, or by day."""
    for by_time in tables:
        for key in [key for key in by_time if key < first]:
            del by_time[key]
