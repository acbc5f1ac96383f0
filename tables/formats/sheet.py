"""A table as it stands in a CSV file, a workbook or JSON: its header is found, its rows are read once."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path

from fleetvpp.tables.cells.numbers import Numbers, NumberStyle, decimal_marks, read_numbers
from fleetvpp.tables.cells.times import Times, read_times
from fleetvpp.tables.cells.words import squeezed
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.csv_rows import CsvRows
from fleetvpp.tables.formats.header import Known, count_names, find_delimiter, find_header
from fleetvpp.tables.formats.json_rows import GROUP, JsonRows, is_json
from fleetvpp.tables.formats.rows import MOST_ROWS, ROWS_AT_ONCE, Batches, Block, Row, Rows, filled, unguarded
from fleetvpp.tables.formats.workbook_rows import is_workbook, sheets_of
from fleetvpp.tables.hints import NO_HINTS, DateOrder, Hints
from fleetvpp.tables.text import plain_utf8, read_bytes

SAMPLE_ROWS = 300
_MOST_SHARED_TEXTS = 1000
_SEPARATOR_LINE = re.compile(rb'\s{0,9}"?sep=([,;\t|])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)


@dataclass
class Cells:
    """Some columns of a sheet, in full."""

    lines: list[int]
    columns: dict[int, list[str]]
    overfull: dict[int, int]  # By line: how many cells a row has that is longer than the header.


@dataclass
class Sheet:
    place: str  # The file, and its sheet.
    headers: list[str]
    sample: list[Row]  # The first rows.
    rest: Batches
    notes: list[str] = field(default_factory=list)  # What the user is told: each guess, and what is left out.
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

    def column_called(self, name: str, meaning: str) -> int:
        for same in (str.strip, squeezed):
            if found := [column for column, header in enumerate(self.headers) if same(header) == same(name)]:
                return found[0]
        raise InputError(f"{self.place}: --columns {meaning}: {name!r} is not one of {shown(self.headers)}")

    def given_column(self, meaning: str) -> int | None:
        """The column that the user gave for a meaning."""
        name = self.hints.columns.get(meaning)
        return self.column_called(name, meaning) if name else None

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

    def times(self, columns: Sequence[Sequence[str]], usual_order: DateOrder | None = None) -> list[Times]:
        try:
            return read_times(columns, self.hints.date_order or usual_order, self.notes)
        except ValueError as error:
            raise InputError(f"{self.place}: {error}") from None

    def take_rows(self) -> list[Row]:
        """Reads every cell, and refuses a row that is too long."""
        cells = self.take(range(len(self.headers)))
        self.refuse_overfull(cells)
        return list(Block(cells.lines, cells.columns.__getitem__).rows(len(self.headers)))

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
                    new = list(map(unguarded, new))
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
            batch = list(batch.rows(width))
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


def open_sheet(path: Path, hints: Hints, known: Known) -> Sheet:
    return sheet_from(path, read_bytes(path), hints, known)


def sheet_from(path: Path, data: bytes, hints: Hints, known: Known) -> Sheet:
    """The format is told from the content, not the name."""
    known = cache(known)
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
        delimiter = find_delimiter(path, data, known)
    source = CsvRows(path, data, delimiter)
    sheet = _under_header(str(path), filled(source.rows, SAMPLE_ROWS), source.batches, hints, known)
    if sheet is None:
        raise InputError(f"{path}: the file is empty")
    sheet.notes, sheet.delimiter = notes, delimiter
    return sheet


def _under_header(place: str, head: list[Row], rest: Batches, hints: Hints, known: Known) -> Sheet | None:
    """None if there are no rows."""
    if not head:
        return None
    try:
        header = find_header(head, known)
    except ValueError as error:
        raise InputError(f"{place}: {error}") from None
    return Sheet(place, header.names, header.body, rest, hints=hints, title=header.title)


def _best_sheet(path: Path, rows_of: dict[str, Rows], hints: Hints, known: Known) -> Sheet:
    names = [name for name in rows_of if hints.sheet is None or squeezed(name) == squeezed(hints.sheet)]
    if hints.sheet and not names:
        raise InputError(f"{path}: --sheet: {hints.sheet!r} is not one of {', '.join(map(repr, rows_of))}")
    sheets = {name: sheet_of_workbook(path, name, rows_of[name], hints, known) for name in names}
    merits = {name: (bool(s.sample), count_names(known, s.headers)) for name, s in sheets.items() if s}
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
