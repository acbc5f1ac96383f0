"""What a user may say about a file to settle what the file leaves open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

from fleetvpp.tables.errors import InputError

T = TypeVar("T")

# "swapped" undoes an exchange of day and month in every date whose day is 12 or less.
DateOrder = Literal["dmy", "mdy", "ymd", "swapped"]
DecimalMark = Literal["point", "comma"]

SESSION_MEANINGS = (
    *("arrival", "departure", "duration", "energy", "meter_start", "meter_end"),
    *("power", "session", "charger", "site", "priority", "timezone"),
)
COLUMN_MEANINGS = (*SESSION_MEANINGS, "time", "end", "price", "activation", "up", "down", "load", "solar")
UNIT_MEANINGS = ("energy", "power", "duration", "price", "activation")


@dataclass(frozen=True)
class Hints:
    columns: Mapping[str, str] = field(default_factory=dict)  # From a meaning to its column's name.
    units: Mapping[str, str] = field(default_factory=dict)  # From a meaning to its unit.
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None


NO_HINTS = Hints()


def read_with_fewest_hints(read: Callable[[Hints], T], hints: Hints) -> tuple[T, Hints]:
    """For a command's second file: what was said of the first applies only if this one needs it too."""
    own = Hints(hints.columns, hints.units)
    try:
        return read(own), own
    except InputError:
        if (fuller := replace(hints, sheet=None)) == own:
            raise
    return read(fuller), fuller
