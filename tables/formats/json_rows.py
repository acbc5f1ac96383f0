"""Reads the records of a JSON or JSON Lines file as a header and rows of text."""

import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, islice, repeat, starmap
from pathlib import Path
from typing import Any

from fleetvpp.tables.cells.numbers import written
from fleetvpp.tables.cells.time_shapes import is_date
from fleetvpp.tables.cells.vocabulary import ENERGY, PRICE
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.rows import MOST_COLUMNS, ROWS_AT_ONCE, Block, Rows, cell_text
from fleetvpp.tables.text import parse_json

Record = dict[str, Any]
Numbered = tuple[Sequence[int], list[Any]]

_START = re.compile(rb'\s*(?://[^\n\r]*\s+)*+(?:\{\s*["}/]|\[\s*[\[\]{/])')
_TIME = re.compile(r"\d:\d\d|^1\d{9}(\d{3})?$")
_STATES_A_UNIT = re.compile(r"unit|^currency$", re.IGNORECASE)
# The column that says which of several like lists a record comes from.
GROUP = "(list)"
_MOST_DEPTH = 8
_BATCHES_FOR_THE_HEADER = 20


def is_json(data: bytes) -> bool:
    return bool(_START.match(data))


class JsonRows:
    """Nested keys are joined with dots. A unit that is stated beside the records becomes a column."""

    def __init__(self, path: Path, data: bytes) -> None:
        units: Record = {}
        if _has_a_record_a_line(data):
            batches, self.counted = _lines(data), "line"
        else:
            records, units = _records(parse_json(path, data.decode(), refuse_repeats=False), 0)
            batches, self.counted = _let_go(records), "record"
        head = list(islice(batches, _BATCHES_FOR_THE_HEADER))
        keys = (key for _, batch in head for record in batch for key in _flat(record))
        self._keys = list(dict.fromkeys(keys))[:MOST_COLUMNS]
        if not self._keys:
            raise InputError(f"{path}: it holds no list of records")
        self._units = {key: cell_text(value) for key, value in units.items() if key not in self._keys}
        self._is_flat = not any("." in key for key in self._keys)
        self._blocks = starmap(self._block, chain(head, batches))
        self.headers = [*map(cell_text, chain(self._keys, self._units))]

    def first_rows(self) -> Rows:
        return next(self._blocks).rows(len(self.headers))

    def batches(self, _: int) -> Iterator[Block]:
        return self._blocks

    def _block(self, numbers: Sequence[int], records: list[Any]) -> Block:
        if not (self._is_flat and set(map(type, records)) == {dict} and all(records)):
            # What is no record fills a row that nothing can be read from, and so is reported.
            records = [_flat(record) or dict.fromkeys(self._keys, "?") for record in records]

        @cache
        def column(index: int) -> list[str]:
            if index >= len(self._keys):
                return [self._units[self.headers[index]]] * len(records)
            values: list[Any] = list(map(dict.get, records, repeat(self._keys[index])))
            is_text = set(map(type, values)) == {str} and (whole := "".join(values)).isascii()
            return values if is_text and "\0" not in whole else list(map(cell_text, values))

        return Block(numbers, column)


def _let_go(records: list[Any]) -> Iterator[Numbered]:
    for start in range(0, len(records), ROWS_AT_ONCE):
        batch = records[start : start + ROWS_AT_ONCE]
        records[start : start + len(batch)] = [None] * len(batch)
        yield range(start + 1, start + 1 + len(batch)), batch


def _has_a_record_a_line(data: bytes) -> bool:
    lines = list(islice(filter(None, map(bytes.strip, data[:1_000_000].splitlines())), 5))
    return sum(line.startswith(b"{") and line.endswith(b"}") for line in lines) >= 2 and not any(
        line.startswith(b"[") or line == b"{" or line.endswith(b"[") for line in lines
    )


def _lines(data: bytes) -> Iterator[Numbered]:
    with io.TextIOWrapper(io.BytesIO(data), "utf-8") as file:
        del data
        first = 1
        while texts := list(islice(file, ROWS_AT_ONCE)):
            numbers, first = range(first, first + len(texts)), first + len(texts)
            if (records := _parsed(f"[{','.join(texts)}]")) and len(records) == len(texts):
                yield numbers, records
            elif kept := {
                n: text for n, text in zip(numbers, map(str.strip, texts), strict=True) if text[:2].strip("/")
            }:
                yield (
                    list(kept),
                    [_parsed(text) or _parsed(re.sub(r",\s*(}?)$", r"\1", text)) for text in kept.values()],
                )


def _parsed(text: str) -> Any:
    with suppress(ValueError, RecursionError):
        return json.loads(text, strict=False)


def _flat(record: Any, prefix: str = "") -> Record:
    if isinstance(record, list) and not prefix:
        return {f"column {number}": value for number, value in enumerate(record, 1)}
    flat: Record = {}
    for key, value in record.items() if isinstance(record, dict) else ():
        if type(value) is dict:
            flat |= _flat(value, f"{prefix}{key}.") if prefix.count(".") < _MOST_DEPTH else {}
        elif type(value) is not list:
            flat[prefix + key] = value
    return flat


def _records(value: Any, depth: int) -> tuple[list[Any], Record]:
    """The main list of records, wherever it is wrapped, and the units stated on the way to it."""
    if depth > _MOST_DEPTH or not isinstance(value, list | dict) or not value:
        return [], {}
    if isinstance(value, list):
        if isinstance(value[0], dict) and _is_wrapper(value[0], depth + 1):
            parts = [_records(item, depth + 1) for item in value]
            return [record for records, _ in parts for record in records], parts[0][1]
        return (value if any(isinstance(item, dict | list) for item in value[:10]) else []), {}
    if (
        depth == 0
        and all(map(is_date, value))
        and not any(isinstance(x, dict | list) for x in value.values())
    ):
        return list(map(list, value.items())), {}  # A value under each time.
    if keyed := _keyed_records(value):
        return keyed, {}
    units = {key: item for key, item in value.items() if isinstance(item, str) and _STATES_A_UNIT.search(key)}
    records, inner = _records_within(value, depth + 1)
    columns = {
        k: v for k, v in value.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)
    }
    if (
        len(columns) > 1
        and len(lengths := set(map(len, columns.values()))) == 1
        and min(lengths) > len(records)
    ):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], units
    if records and isinstance(records[0], list) and isinstance(names := value.get("columns"), list):
        records = [dict(zip(map(str, names), row, strict=False)) for row in records if isinstance(row, list)]
    if depth == 0 and not _is_wrapper(value, depth):
        return [value], {}
    return records, units | inner


def _records_within(value: Record, depth: int) -> tuple[list[Any], Record]:
    """The longest list, with those like it: a file may have one for each charger, day or zone."""
    found = {key: _records(item, depth) for key, item in value.items()}
    longest, units = max(found.values(), key=lambda pair: len(pair[0]), default=([], {}))
    if not longest or not isinstance(longest[0], dict):
        return longest, units
    keys = longest[0].keys()
    alike = {
        key: records
        for key, (records, _) in found.items()
        if records and isinstance(records[0], dict) and len(keys & records[0]) > len(keys ^ records[0])
    }
    if len(alike) < 2:
        return longest, units
    return [_flat(record) | {GROUP: key} for key, records in alike.items() for record in records], units


def _keyed_records(value: Record) -> list[Record]:
    """Records under their ids, or columns under their rows' numbers, as a data frame writes them."""
    parts = list(value.values())
    if len(parts) < 2 or not all(isinstance(part, dict) and part for part in parts):
        return []
    first = parts[0]
    if all(map(str.isdigit, first)) and not any(isinstance(cell, dict | list) for cell in first.values()):
        return [{name: column.get(row) for name, column in value.items()} for row in first]
    # Two parts with a time each may be one session's start and end.
    are_records = all(map(_is_whole, parts[:2])) and (len(parts) > 2 or _count_times(first) > 1)
    return parts if are_records else []


def _is_wrapper(record: Record, depth: int) -> bool:
    """A page or a series holds records. A session may too, but has times and an amount of its own."""
    inner, _ = _records_within(record, depth + 1)
    if not inner:
        return False
    # A report's own span and total do not make it a session.
    return not _is_whole(record) or (depth == 0 and len(inner) > 1 and _count_times(inner[0]) > 1)


def _count_times(record: Any) -> int:
    return sum(bool(_TIME.search(str(value)[:40])) for value in _flat(record).values())


def _is_whole(record: Record) -> bool:
    names = (name for name, value in _flat(record).items() if written(str(value)))
    return _count_times(record) > 0 and any(ENERGY.found_in(name) or PRICE.found_in(name) for name in names)
