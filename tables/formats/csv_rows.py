"""Splits delimited text into cells: row by row, or in blocks where the rows are regular."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.rows import ROWS_AT_ONCE, Block, Row, Rows


class CsvRows:
    def __init__(self, path: Path, data: bytes, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._text = io.TextIOWrapper(io.BytesIO(data), "utf-8", "replace", newline="")
        self._put_back: deque[str] = deque()
        self._line = 0
        self.rows = self._rows()

    def _lines(self) -> Iterator[str]:
        while text := self._put_back.popleft() if self._put_back else next(self._text, ""):
            self._line += 1
            yield text

    def _rows(self) -> Rows:
        reader = csv.reader(self._lines(), delimiter=self._delimiter, skipinitialspace=True)
        while True:
            first = self._line + 1
            try:
                if (cells := next(reader, None)) is None:
                    return
                # An open quote would take the rows after it into one cell, without a word.
                if self._line > first and self._has_swallowed_rows(cells):
                    raise csv.Error("a quotation mark opens here and is not closed")
            except csv.Error as error:
                raise InputError(f"{self._path}, line {first}: {error}") from None
            yield self._line, cells

    def _has_swallowed_rows(self, cells: list[str]) -> bool:
        later_lines = (line for cell in cells for line in cell.splitlines()[1:])
        least = max(2, len(cells) - 1)
        return any(
            line.count(self._delimiter) >= least and re.search(r"\d:\d\d", line) for line in later_lines
        )

    def batches(self, width: int) -> Iterator[Block | list[Row]]:
        while texts := list(islice(self._text, ROWS_AT_ONCE)):
            if block := self._block(texts, width):
                self._line += len(texts)
                yield block
                continue
            self._put_back += texts
            rows = []
            while self._put_back:
                rows.append(next(self.rows))
            yield rows
        self._text.close()  # Lets go of the file's bytes.

    def _block(self, texts: list[str], width: int) -> Block | None:
        lines, whole = range(self._line + 1, self._line + 1 + len(texts)), self._delimiter.join(texts)
        if '"' not in whole:
            cells = whole.split(self._delimiter)
            line_ends = "".join(cells[width - 1 :: width]).count("\n")
            is_regular = len(cells) == width * len(texts) and line_ends == len(texts)
            return Block(lines, lambda column: cells[column::width]) if is_regular else None
        try:
            rows = list(csv.reader(texts, delimiter=self._delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return None
        is_regular = len(rows) == len(texts) and set(map(len, rows)) == {width}
        return Block(lines, lambda column: [row[column] for row in rows]) if is_regular else None
