"""The error that is the user's to mend."""

from collections.abc import Sequence

BAD_INPUT_EXIT = 2


class InputError(Exception):
    """Its text names the file or option, the place and the cause. Commands exit with 2 and no traceback."""


def shown(names: Sequence[str], most: int = 25) -> str:
    """Lists names in a message."""
    names = [name for name in names if name]
    return ", ".join(f"{name!r:.50}" for name in names[:most]) + (", ..." if len(names) > most else "")
