"""Numbers and times as devices send them."""

from datetime import UTC, datetime
from typing import Any

# No meter counts this far; such a value stands for "unknown".
LARGEST = 1e12


def as_number(value: Any) -> float | None:
    """Takes text too, with a decimal comma."""
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if abs(number) < LARGEST and not isinstance(value, bool) else None


def device_time(text: Any) -> datetime | None:
    """A time without a zone is taken as UTC. If that is wrong, it is one more clock that is off."""
    try:
        time = datetime.fromisoformat(text)
        time = time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (TypeError, ValueError, OverflowError):
        return None
    return time if 1970 <= time.year < 2200 else None
