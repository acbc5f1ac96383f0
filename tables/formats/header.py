"""Finds the header among a table's first rows, and the delimiter that parts it."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

from fleetvpp.tables.cells.numbers import written
from fleetvpp.tables.cells.time_shapes import RANGE_DASH, is_date
from fleetvpp.tables.cells.times import is_numeric_time
from fleetvpp.tables.cells.units import is_unit
from fleetvpp.tables.cells.words import squeezed
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.csv_rows import CsvRows
from fleetvpp.tables.formats.rows import MOST_COLUMNS, Row, filled, unguarded

# Says whether a text names a column that the reader is looking for.
Known = Callable[[str], bool]

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 40
_LETTER = re.compile(r"[^\W\d_]")


class Header(NamedTuple):
    names: list[str]
    title: str  # The text above it.
    body: list[Row]  # The rows below it.


def knowing(names: Collection[str]) -> Known:
    wanted = set(map(squeezed, names))
    return lambda text: squeezed(text) in wanted


def find_delimiter(path: Path, data: bytes, known: Known) -> str:
    def merit(mark: str) -> tuple[int, int, bool]:
        head: list[Row] = []
        try:
            rows = CsvRows(path, data[:100_000], mark).rows
            while len(head) < _HEADER_WITHIN_ROWS and (row := filled(rows, 1)):
                head += row
        except InputError:
            pass  # The rows before the fault still tell, and the real reading reports it.
        # A whole line of names is not one name.
        names = max(
            (
                count_names(known, [c for c in cells if max(map(c.count, _DELIMITERS)) < 2])
                for _, cells in head
            ),
            default=0,
        )
        # A delimiter parts every line; a decimal comma is missing from the header.
        parted = sum(len(cells) > 1 for _, cells in head)
        return names, parted, mark in ";\t"

    return max(_DELIMITERS, key=merit)


def find_header(head: list[Row], known: Known) -> Header:
    """It is the first row that names the most columns."""
    merits = [_header_merit(head, index, known) for index in range(min(len(head), _HEADER_WITHIN_ROWS))]
    at = merits.index(max(merits))
    names, body = [unguarded(cell) for cell in head[at][1]], head[at + 1 :]
    are_times = all(_is_time(cells[0]) for _, cells in (head[at], *head[:3]))
    is_a_row = are_times and not count_names(known, list(filter(_is_name, names)))
    if is_a_row or (not merits[at][0] and any(map(is_date, names))):  # There is no header.
        names, body, at = [f"column {number + 1}" for number in range(len(names))], head, 0
    if len(names) > MOST_COLUMNS:
        raise ValueError(f"it has more columns than the limit of {MOST_COLUMNS:,}")
    stated = [name for name in names if name]
    if at and len(set(stated)) < len(stated) and sum(map(bool, head[at - 1][1])) > 1:
        names = _under_groups(head[at - 1][1], names)
    if len(body) > 1 and _is_row_of_units(body[0][1], body[1][1]):
        names = _over_units(names, body.pop(0)[1])
    return Header(names, " ".join(cell for _, cells in head[:at] for cell in cells if cell), body)


def count_names(test: Known, cells: list[str]) -> int:
    return sum(test(cell) for cell in set(cells[:MOST_COLUMNS]) if _LETTER.search(cell))


def _is_time(cell: str) -> bool:
    """Or a range of two."""
    return is_date(first := RANGE_DASH.split(cell)[0]) or is_numeric_time(first)


def _is_name(cell: str) -> bool:
    return not (written(cell) or is_date(cell) or is_unit(cell))


def _header_merit(head: list[Row], index: int, known: Known) -> tuple[int, int, bool]:
    line, cells = head[index]
    # Details above a table may be as wide as it, but hold dates, or end with a colon or an empty row.
    wanted = max(0, count_names(known, cells) - sum(map(is_date, cells[:MOST_COLUMNS])))
    is_followed = index + 1 == len(head) or head[index + 1][0] == line + 1
    return wanted, count_names(_is_name, cells), not cells[0].endswith(":") and (is_followed or wanted > 0)


def _is_row_of_units(cells: list[str], below: list[str]) -> bool:
    return all(is_unit(cell) or cell in ("", "-") for cell in cells) and any(
        is_unit(cell) and written(number) for cell, number in zip(cells, below, strict=False)
    )


def _under_groups(groups: list[str], names: list[str]) -> list[str]:
    """Start and End, each above a Date and a Time."""
    group, headers = "", []
    for above, name in zip(groups + [""] * len(names), names, strict=False):
        group = above or group
        headers.append(f"{group} {name}".strip() if names.count(name) > 1 or not name else name)
    return headers


def _over_units(names: list[str], cells: list[str]) -> list[str]:
    units = [cell.strip("()[] -") for cell in cells] + [""] * len(names)
    return [
        name if squeezed(name).endswith(squeezed(unit)) else f"{name} ({unit})"
        for name, unit in zip(names, units, strict=False)
    ]
