"""Rows of text: what CSV, JSON and workbooks are all turned into."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import islice
from typing import Any, NamedTuple

MOST_ROWS, MOST_COLUMNS = 5_000_000, 1000
ROWS_AT_ONCE = 500  # So few stay in the processor's cache.
# A spreadsheet would run a cell that starts with one of these.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")

Row = tuple[int, list[str]]  # With its line number.
Rows = Iterator[Row]


class Block(NamedTuple):
    """Rows that are all as wide as the header, from which a column can be had without the others."""

    lines: Sequence[int]
    column: Callable[[int], Sequence[str]]

    def rows(self, width: int) -> Rows:
        across = zip(*map(self.column, range(width)), strict=True)
        return zip(self.lines, map(list, across), strict=True)


# Given the header's width, goes on where the single rows were left.
Batches = Callable[[int], Iterator[Block | list[Row]]]


def filled(rows: Rows, count: int) -> list[Row]:
    """The next rows that are not empty, trimmed."""
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return list(islice((row for row in stripped if any(row[1])), count))


def cell_text(value: Any) -> str:
    """A workbook's or JSON's value as a CSV file would hold it."""
    if isinstance(value, str):
        if value.isascii():
            return value.replace("\0", "")
        return unicodedata.normalize("NFC", value.replace("\0", "").encode(errors="replace").decode())
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal shows that the point does not part thousands.
        return text + "0" if text[-4:-3] == "." and text[-3:].isdigit() else text
    if isinstance(value, datetime):
        return (min(value, datetime.max - timedelta(1)) + timedelta(seconds=0.5)).isoformat(" ", "seconds")  # noqa: DTZ901
    if isinstance(value, time):
        value = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if value is None else str(value)


def guarded(cell: str) -> str:
    """So that no spreadsheet runs it as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
