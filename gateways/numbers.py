"""Numbers as devices send them."""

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
