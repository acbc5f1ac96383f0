"""A table as it stands in a CSV file, a workbook or JSON: its header is found, its rows are read once."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path

from fleetvpp.tables.csv_rows import CsvRows
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.json_rows import GROUP, JsonRows, is_json
from fleetvpp.tables.numbers import Numbers, NumberStyle, decimal_marks, read_numbers, written
from fleetvpp.tables.rows import MOST_COLUMNS, ROWS_AT_ONCE, Batches, Block, Row, Rows, filled
from fleetvpp.tables.text import plain_utf8, read_bytes
from fleetvpp.tables.time_shapes import is_date
from fleetvpp.tables.units import is_unit
from fleetvpp.tables.words import squeezed
from fleetvpp.tables.workbook import is_workbook, sheets_of

# Says whether a text names a column that the reader is looking for.
Known = Callable[[str], bool]

MOST_ROWS = 5_000_000
# A spreadsheet would run a cell that starts with one of these.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_ROWS = 40
SAMPLE_ROWS = 300
_MOST_SHARED_TEXTS = 1000
_LETTER = re.compile(r"[^\W\d_]")
_SEPARATOR_LINE = re.compile(rb'\s{0,9}"?sep=([,;\t|])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


@dataclass
class Cells:
    lines: list[int]
    columns: dict[int, list[str]]
    overfull: dict[int, int]  # By line: how many cells a row has that is longer than the header.


@dataclass
class Sheet:
    place: str  # The file, and its sheet.
    headers: list[str]
    sample: list[Row]  # The first rows.
    rest: Batches
    notes: list[str] = field(default_factory=list)
    hints: Hints = NO_HINTS
    delimiter: str = ""
    counted: str = "line"  # What a row's number counts.
    title: str = ""  # The text above the header.
    fallback_zone: str | None = None  # Stands in for a zone that nothing gives, where that is no fault.

    def zone_for_naive_times(self, zone: str | None, source: str = "") -> str:
        """Says which zone it is, or that one is needed."""
        if zone is None:
            if (zone := self.fallback_zone) is None:
                raise InputError(
                    f"{self.place}: its times have no UTC offset; say where they are with --timezone"
                )
            source = " for now; say where they are with --timezone"
        self.notes.append(f"Times without an offset are in {zone}{source}.")
        return zone

    def examples(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.sample if column < len(cells) and cells[column]]

    @cached_property
    def style(self) -> NumberStyle:
        # A date such as 1.2.2026 is no number, so it shows nothing.
        shown = decimal_marks({cell for _, cells in self.sample[:100] for cell in cells})
        return NumberStyle(
            "," if self.delimiter in (";", "\t") else ".", frozenset(shown), self.hints.decimal
        )

    def numbers(self, column: int, cells: Sequence[str], whole: bool = False) -> Numbers:
        try:
            numbers = read_numbers(cells, self.style, whole)
        except ValueError as error:
            raise InputError(f"{self.place}: {self.headers[column]!r:.60}: {error}") from None
        if numbers.doubt:
            self.notes.append(f"In {self.headers[column]!r:.60}, {numbers.doubt}")
        numbers.values = numbers.values.clip(-1e30, 1e30)  # Beyond every check, but safe to scale.
        return numbers

    def take(self, columns: Sequence[int]) -> Cells:
        """Reads every row, but keeps only these columns."""
        taken = Cells([], {column: [] for column in columns}, {})
        distinct: dict[int, dict[str, str]] = {column: {} for column in columns}
        for batch in chain([self.sample], self.rest(len(self.headers))):
            block = self._usable(batch, taken.overfull)
            taken.lines += block.lines
            for column, texts in taken.columns.items():
                new = block.column(column)
                if (whole := "".join(new)).split(None, 1) != [whole]:
                    new = list(map(str.strip, new))
                if "'" in whole:
                    new = list(map(_unguarded, new))
                # Equal texts take their memory once, in a column that has few.
                seen = distinct[column]
                texts += map(seen.setdefault, new, new) if len(seen) < _MOST_SHARED_TEXTS else new
            if len(taken.lines) + len(taken.overfull) > MOST_ROWS:
                raise InputError(f"{self.place}: it has more rows than the limit of {MOST_ROWS:,}")
        return taken

    def _usable(self, batch: Block | list[Row], overfull: dict[int, int]) -> Block:
        """Without the rows that are empty or too long."""
        width = len(self.headers)
        if isinstance(batch, Block):
            if any(all(map(str.strip, batch.column(column))) for column in range(width)):
                return batch
            across = zip(*map(batch.column, range(width)), strict=True)
            batch = list(zip(batch.lines, map(list, across), strict=True))
        overfull |= {line: len(cells) for line, cells in batch if "".join(cells[width:]).strip()}
        kept = [(line, cells) for line, cells in batch if line not in overfull and "".join(cells).strip()]
        return Block(
            [line for line, _ in kept],
            lambda column: [cells[column] if column < len(cells) else "" for _, cells in kept],
        )

    def refuse_overfull(self, cells: Cells) -> None:
        for line, count in cells.overfull.items():
            raise InputError(
                f"{self.place}, line {line}: {count} cells under a header of {len(self.headers)}"
            )


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _knows_nothing(_: str) -> bool:
    return False


def open_sheet(path: Path, hints: Hints = NO_HINTS, known: Known | None = None) -> Sheet:
    return sheet_from(path, read_bytes(path), hints, known)


def sheet_from(path: Path, data: bytes, hints: Hints, known: Known | None) -> Sheet:
    """The format is told from the content, not the name."""
    known = cache(known or _knows_nothing)
    if is_workbook(path, data):
        return _best_sheet(path, sheets_of(path, data), hints, known)
    notes: list[str] = []
    data = plain_utf8(path, data, hints.encoding, notes)
    if is_json(data):
        records = JsonRows(path, data)
        sample = filled(records.first_rows(), ROWS_AT_ONCE)
        if GROUP in records.headers:
            notes.append("The file has several lists of like records, which are read as one table.")
        return Sheet(
            str(path), records.headers, sample, records.batches, notes, hints, counted=records.counted
        )
    if re.match(rb"\s*<(\?xml|!doctype|html)", data, re.IGNORECASE):
        raise InputError(f"{path}: this is XML or a web page, not a table")
    if stated := _SEPARATOR_LINE.match(data):
        delimiter, data = stated[1].decode(), data[stated.end() :]
    else:
        delimiter = _delimiter(path, data, known)
    source = CsvRows(path, data, delimiter)
    sheet = _under_header(str(path), filled(source.rows, SAMPLE_ROWS), source.batches, hints, known)
    if sheet is None:
        raise InputError(f"{path}: the file is empty")
    sheet.notes, sheet.delimiter = notes, delimiter
    return sheet


def _delimiter(path: Path, data: bytes, known: Known) -> str:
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
            (_count(known, [c for c in cells if max(map(c.count, _DELIMITERS)) < 2]) for _, cells in head),
            default=0,
        )
        # A delimiter parts every line; a decimal comma is missing from the header.
        parted = sum(len(cells) > 1 for _, cells in head)
        return names, parted, mark in ";\t"

    return max(_DELIMITERS, key=merit)


def _count(test: Known, cells: list[str]) -> int:
    return sum(test(cell) for cell in set(cells[:MOST_COLUMNS]) if _LETTER.search(cell))


def _is_name(cell: str) -> bool:
    return not (written(cell) or is_date(cell) or is_unit(cell))


def _header_merit(head: list[Row], index: int, known: Known) -> tuple[int, int, bool]:
    line, cells = head[index]
    # Details above a table may be as wide as it, but hold dates, or end with a colon or an empty row.
    wanted = max(0, _count(known, cells) - sum(map(is_date, cells[:MOST_COLUMNS])))
    is_followed = index + 1 == len(head) or head[index + 1][0] == line + 1
    return wanted, _count(_is_name, cells), not cells[0].endswith(":") and (is_followed or wanted > 0)


def _is_row_of_units(cells: list[str], below: list[str]) -> bool:
    return all(is_unit(cell) or cell in ("", "-") for cell in cells) and any(
        is_unit(cell) and written(number) for cell, number in zip(cells, below, strict=False)
    )


def _under_header(place: str, head: list[Row], rest: Batches, hints: Hints, known: Known) -> Sheet | None:
    """None if there are no rows. The header is the first row that names the most columns."""
    if not head:
        return None
    merits = [_header_merit(head, index, known) for index in range(min(len(head), _HEADER_WITHIN_ROWS))]
    at = merits.index(max(merits))
    headers, body = [_unguarded(cell) for cell in head[at][1]], head[at + 1 :]
    if not merits[at][0] and any(map(is_date, headers)):  # There is no header.
        headers, body, at = [f"column {number + 1}" for number in range(len(headers))], head, 0
    if len(headers) > MOST_COLUMNS:
        raise InputError(f"{place}: it has more columns than the limit of {MOST_COLUMNS:,}")
    names = [name for name in headers if name]
    if at and len(set(names)) < len(names) and sum(map(bool, head[at - 1][1])) > 1:
        headers = _under_groups(head[at - 1][1], headers)
    if len(body) > 1 and _is_row_of_units(body[0][1], body[1][1]):
        units = [unit.strip("()[] -") for unit in body.pop(0)[1]] + [""] * len(headers)
        headers = [
            name if squeezed(name).endswith(squeezed(unit)) else f"{name} ({unit})"
            for name, unit in zip(headers, units, strict=False)
        ]
    title = " ".join(cell for _, cells in head[:at] for cell in cells if cell)
    return Sheet(place, headers, body, rest, hints=hints, title=title)


def _under_groups(groups: list[str], names: list[str]) -> list[str]:
    """Start and End, each above a Date and a Time."""
    group, headers = "", []
    for above, name in zip(groups + [""] * len(names), names, strict=False):
        group = above or group
        headers.append(f"{group} {name}".strip() if names.count(name) > 1 or not name else name)
    return headers


def _best_sheet(path: Path, rows_of: dict[str, Rows], hints: Hints, known: Known) -> Sheet:
    names = [name for name in rows_of if hints.sheet is None or squeezed(name) == squeezed(hints.sheet)]
    if hints.sheet and not names:
        raise InputError(f"{path}: --sheet: {hints.sheet!r} is not one of {', '.join(map(repr, rows_of))}")
    sheets = {name: sheet_of_workbook(path, name, rows_of[name], hints, known) for name in names}
    merits = {name: (bool(s.sample), _count(known, s.headers)) for name, s in sheets.items() if s}
    if not merits or (sheet := sheets[best := max(merits, key=merits.__getitem__)]) is None:
        raise InputError(f"{path}: the workbook is empty")
    if others := [name for name in merits if name != best and merits[name][0] and merits[name][1] > 1]:
        sheet.notes.append(f"Sheet {best!r} is read, and not {', '.join(map(repr, others))} (see --sheet).")
    return sheet


def sheet_of_workbook(path: Path, title: str, rows: Rows, hints: Hints, known: Known) -> Sheet | None:
    # Cells cannot slip sideways here, so a remark beside the table is no fault.
    def rest(width: int) -> Iterator[list[Row]]:
        while batch := list(islice(rows, ROWS_AT_ONCE)):
            yield [(line, cells[:width]) for line, cells in batch]

    if sheet := _under_header(f"{path}, sheet {title!r}", filled(rows, SAMPLE_ROWS), rest, hints, known):
        sheet.sample = [(line, cells[: len(sheet.headers)]) for line, cells in sheet.sample]
    return sheet
