"""Tables with columns of our own naming: reads a small one from any format, and writes CSV."""

import csv
import io
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from fleetvpp.tables.cells.numbers import NumberStyle, not_a_number, read_numbers, written
from fleetvpp.tables.cells.times import read_times
from fleetvpp.tables.cells.units import DURATION_S
from fleetvpp.tables.cells.words import key_of, squeezed
from fleetvpp.tables.formats.header import knowing
from fleetvpp.tables.formats.rows import guarded
from fleetvpp.tables.formats.sheet import Sheet, open_sheet
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.text import warn

_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale", "totalt", "summa"}


@dataclass(frozen=True)
class Table:
    path: Path
    columns: list[str]  # In lower case, with words joined by "_".
    rows: list[tuple[int, dict[str, str]]]  # With their line numbers.
    decimal_comma: bool
    place: str = ""  # The file, and its sheet.
    # By column and text, as the whole column settles them.
    _numbers: dict[str, dict[str, float]] = field(default_factory=dict, repr=False, compare=False)
    _sheet: Sheet | None = field(default=None, repr=False, compare=False)

    def number(self, text: str, column: str | None = None) -> float:
        """Given the text's column, its other cells settle 1.234, and the unit in its name may be typed."""
        if column is not None and self._sheet is not None:
            if column not in self._numbers:
                self._numbers[column] = self._read_column(column, self._sheet)
            value = self._numbers[column].get(text, math.nan)
        else:
            numbers = read_numbers([text], NumberStyle("," if self.decimal_comma else "."))
            value = math.nan if numbers.units else float(numbers.values[0])
        if math.isnan(value):
            raise ValueError(not_a_number(text))
        return value

    def _read_column(self, column: str, sheet: Sheet) -> dict[str, float]:
        texts, said = [cells[column] for _, cells in self.rows], len(sheet.notes)
        numbers = sheet.numbers(self.columns.index(column), texts)
        warn(self.place, sheet.notes[said:])
        for unit, rows in numbers.units.items():
            if not _is_unit_of(column, unit):
                numbers.values[rows] = math.nan
        return dict(zip(texts, numbers.values.tolist(), strict=True))


def _is_unit_of(column: str, unit: str) -> bool:
    own, typed = column.rpartition("_")[2], squeezed(unit)
    if "price" in column:
        return typed in ("eur", "usd", "gbp", f"eur{own}", f"usd{own}", f"gbp{own}")
    return typed == own or (own in DURATION_S and DURATION_S.get(typed) == DURATION_S[own])


def parse_time(text: str) -> datetime:
    """Whole seconds; naive if the text has no offset."""
    return read_times([[text]], None, [])[0].moment(0, text)


def read_table(path: Path, names: Collection[str] = (), hints: Hints = NO_HINTS) -> Table:
    """CSV, xlsx or JSON. `names` help to find the header, and are given to columns spelt nearly so."""
    return table_of(path, open_sheet(path, hints, knowing(names)), names)


def table_of(path: Path, sheet: Sheet, names: Collection[str]) -> Table:
    columns = [key_of(header) for header in sheet.headers]
    missing = {squeezed(name): name for name in names if name not in columns}
    columns = [missing.get(squeezed(column), column) for column in columns]
    rows = sheet.take_rows()
    if len(rows) > 1 and _is_total(rows[-1][1]):
        sheet.notes.append(f"Line {rows.pop()[0]} is a row of totals, and is left out.")
    warn(sheet.place, sheet.notes)
    named = [(line, dict(zip(columns, texts, strict=True))) for line, texts in rows]
    return Table(path, columns, named, sheet.style.usual == ",", sheet.place, _sheet=sheet)


def _is_total(cells: Sequence[str]) -> bool:
    label, *sums = filter(None, cells)
    return len(cells) > 1 and squeezed(label) in _TOTALS and all(map(written, sums))


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([guarded(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def csv_cell(text: str) -> str:
    """As `write_table` would write it."""
    cell = io.StringIO()
    csv.writer(cell).writerow([guarded(text)])
    return cell.getvalue().removesuffix("\r\n")
