"""The forms in which a file's cells reach a sheet."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

MOST_COLUMNS = 1000
ROWS_AT_ONCE = 500  # So few stay in the processor's cache.

Row = tuple[int, list[str]]  # With its line number.
Rows = Iterator[Row]


class Block(NamedTuple):
    """Rows that are all as wide as the header, from which a column can be had without the others."""

    lines: Sequence[int]
    column: Callable[[int], Sequence[str]]


# Given the header's width, goes on where the single rows were left.
Batches = Callable[[int], Iterator[Block | list[Row]]]


def filled(rows: Rows, count: int) -> list[Row]:
    """The next rows that are not empty, trimmed."""
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return list(islice((row for row in stripped if any(row[1])), count))
