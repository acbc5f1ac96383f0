"""Text for a terminal."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """Users' ids must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def aligned(rows: Sequence[Sequence[object]]) -> list[str]:
    """A line for each row, with its cells in columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
