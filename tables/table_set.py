"""A depot's named tables: the files of a folder, or the sheets of a workbook."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any

from fleetvpp.tables.cells.numbers import written
from fleetvpp.tables.cells.times import Times, in_utc, read_times
from fleetvpp.tables.cells.words import key_of
from fleetvpp.tables.csv_table import Table, parse_time, read_table, table_of
from fleetvpp.tables.errors import InputError, shown
from fleetvpp.tables.formats.header import knowing
from fleetvpp.tables.formats.rows import Rows
from fleetvpp.tables.formats.sheet import sheet_of_workbook
from fleetvpp.tables.formats.workbook_rows import is_workbook, sheets_of
from fleetvpp.tables.hints import Hints
from fleetvpp.tables.text import read_bytes, read_toml, warn

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
_SETTINGS_SHEETS = ("settings", "options")
_SETTINGS_HEADERS = ("key", "option", "setting", "name", "parameter")


class TableSet:
    def __init__(self, path: Path, columns: Mapping[str, Collection[str]], hints: Hints) -> None:
        """`columns` has the names of each table's columns."""
        self._path, self._hints = path, replace(hints, sheet=None)
        self._tables: dict[str, Table] = {}
        self._labels = {name: f"{name}.csv" for name in columns}
        self._times: dict[tuple[str, str], Times] = {}
        self._zone: tzinfo = UTC
        self._files = {file.name.lower(): file for file in sorted(path.iterdir())} if path.is_dir() else {}
        self._workbook = self._find_workbook(columns)
        self._sheets: dict[str, tuple[str, Rows]] = {}
        if self._workbook:
            if not is_workbook(self._workbook, data := read_bytes(self._workbook)):
                raise InputError(f"{self._workbook}: this is neither a folder of tables nor an xlsx workbook")
            self._sheets = {
                key_of(title).removesuffix("_csv").removesuffix("_toml"): (title, rows)
                for title, rows in sheets_of(self._workbook, data).items()
            }
        for name, names in columns.items():
            self._load(name, names)

    def _find_workbook(self, names: Collection[str]) -> Path | None:
        """A folder may hold one in place of its first table's file."""
        if not self._path.is_dir():
            return self._path
        if self._file_of(next(iter(names))):
            return None
        # Excel keeps a lock file beside an open workbook.
        books = [file for name, file in self._files.items() if name.endswith(".xlsx") and name[0] not in "~."]
        books = [book for book in books if book.stem.lower() not in names]
        if len(books) > 1:
            raise InputError(
                f"{self._path}: it holds {shown([book.name for book in books])}; name one of them"
            )
        return books[0] if books else None

    def _file_of(self, name: str) -> Path | None:
        if (exact := self._path / f"{name}.csv").exists():
            return exact
        return next((self._files[name + end] for end in _TABLE_SUFFIXES if name + end in self._files), None)

    def _load(self, name: str, columns: Collection[str]) -> None:
        if self._workbook and name in self._sheets:
            title, rows = self._sheets[name]
            self._labels[name] = f"sheet {title!r}"
            if sheet := sheet_of_workbook(self._workbook, title, rows, self._hints, knowing(columns)):
                self._tables[name] = table_of(self._workbook, sheet, columns)
        elif self._files and (file := self._file_of(name)):
            self._labels[name], self._tables[name] = file.name, read_table(file, columns, self._hints)

    def get(self, name: str) -> Table | None:
        return self._tables.get(name)

    def label(self, name: str) -> str:
        return self._labels[name]

    def place(self, name: str, line: int | None = None) -> str:
        return self._tables[name].place + (f", line {line}" if line else "")

    def require(self, names: Collection[str]) -> None:
        for name in names:
            if name in self._tables:
                continue
            if not self._workbook:
                raise InputError(f"{self._path / self._labels[name]}: No such file or directory")
            titles = shown([title for title, _ in self._sheets.values()])
            raise InputError(
                f"{self._workbook}: it needs a filled sheet named {name}; its sheets are {titles}"
            )
        known = (*self._labels, *_SETTINGS_SHEETS, "depot")
        if unread := [title for name, (title, _) in self._sheets.items() if name not in known]:
            warn(self._workbook, [f"These sheets are not read: {shown(unread)}."])

    def settings(self, name: str) -> tuple[str, dict[str, Any]]:
        """Their place and content: a sheet of keys and values, or else NAME.toml."""
        folder = self._path if self._path.is_dir() else self._path.parent
        for key in (name, *_SETTINGS_SHEETS):
            if key in self._sheets:
                title, rows = self._sheets[key]
                return (place := f"{self._workbook}, sheet {title!r}"), _settings_in(place, rows)
        file = self._files.get(f"{name}.toml", folder / f"{name}.toml")
        if self._workbook and not file.exists():
            warn(
                self._workbook,
                [f"It has no sheet named {name} and no {file.name} beside it; defaults apply."],
            )
            return str(self._workbook), {}
        return str(file), read_toml(file)

    def read_times(self, columns: Collection[str], zone: tzinfo) -> bool:
        """Whether any lacks an offset. All the tables together settle the order of day and month."""
        texts = {
            (name, column): [cells[column] for _, cells in table.rows]
            for name, table in self._tables.items()
            for column in columns
            if column in table.columns
        }
        notes: list[str] = []
        try:
            times = read_times(list(texts.values()), self._hints.date_order, notes)
        except ValueError as error:
            cells = ((name, text) for (name, _), own in texts.items() for text in own)
            name = next((name for name, text in cells if str(error).startswith(repr(text))), None)
            raise InputError(f"{self.place(name) if name else self._path}: {error}") from None
        self._times, self._zone = dict(zip(texts, times, strict=True)), zone
        warn(self._path, notes)
        return any(column.naive.any() for column in times)

    def moment(self, name: str, column: str, index: int) -> datetime:
        text = self._tables[name].rows[index][1][column]
        return in_utc(self._times[name, column].moment(index, text), self._zone)


def _settings_in(place: str, rows: Rows) -> dict[str, Any]:
    """A key and its value in each row. A row with one cell is a title, or a key left at its default."""
    settings: dict[str, Any] = {}
    for line, cells in rows:
        filled = [cell.strip() for cell in cells]
        while filled and not filled[0]:
            del filled[0]
        if len(filled) < 2 or not filled[1] or (key := key_of(filled[0])) in _SETTINGS_HEADERS:
            continue
        if key in settings:
            raise InputError(f"{place}, line {line}: {key} is given twice")
        settings[key] = filled[1]
        if (number := written(filled[1])) and not number.unit and not number.ambiguous:
            settings[key] = number.value
        else:
            with suppress(ValueError):
                settings[key] = parse_time(filled[1])
    return settings
