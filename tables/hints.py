"""What a user may say about a file to settle what the file leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

# "swapped" undoes an exchange of day and month in every date whose day is 12 or less.
DateOrder = Literal["dmy", "mdy", "ymd", "swapped"]
DecimalMark = Literal["point", "comma"]

SESSION_MEANINGS = (
    *("arrival", "departure", "duration", "energy", "meter_start", "meter_end"),
    *("power", "session", "charger", "site", "priority", "timezone"),
)
COLUMN_MEANINGS = (*SESSION_MEANINGS, "time", "end", "price", "activation", "up", "down")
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
