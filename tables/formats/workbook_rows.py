"""Reads the sheets of an xlsx workbook as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.rows import MOST_COLUMNS, Rows, cell_text
from fleetvpp.tables.text import MOST_BYTES

# Sheets pack about tenfold; a file made to exhaust memory packs a thousandfold.
MOST_PACKING = 200
_MOST_CELLS = 50_000_000
_LAST_ROW = 1_048_576


def is_workbook(path: Path, data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old .xls or a locked workbook; save it as .xlsx or CSV")
    return data.startswith(b"PK\x03\x04")


def sheets_of(path: Path, data: bytes) -> dict[str, Rows]:
    """The visible sheets, by name. Formulas give the values that were last calculated."""
    import openpyxl

    with _reading(path), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked, names = sum(part.file_size for part in archive.infolist()), archive.namelist()
        if unpacked > min(MOST_BYTES, max(10_000_000, MOST_PACKING * len(data))):
            raise InputError(
                f"{path}: it would unpack to {unpacked // 1_000_000:,} MB; the limit is"
                f" {MOST_BYTES // 1_000_000} MB, and {MOST_PACKING} times the file's size"
            )
        if "[Content_Types].xml" not in names:
            raise InputError(
                f"{path}: this archive is no xlsx workbook; unpack it, or save it as .xlsx or CSV"
            )
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        return {
            sheet.title: _rows(path, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"
        }


def _rows(path: Path, sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Many programs state a wrong size.
    cell_count = 0
    with _reading(path):
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cell_count += len(values)
            if line > _LAST_ROW or cell_count > _MOST_CELLS:
                raise InputError(
                    f"{path}: sheet {sheet.title!r} spans more than the limit of {_MOST_CELLS:,} cells"
                )
            if values:
                yield line, list(map(cell_text, values[:MOST_COLUMNS]))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # A damaged workbook makes openpyxl fail in ways without number.
        cause = error.__cause__ or error
        if type(cause).__module__.startswith("defusedxml"):
            raise InputError(f"{path}: the workbook declares XML entities, which are refused") from None
        raise InputError(f"{path}: the workbook is damaged ({cause!s:.100}); save it again") from None
