"""Reads the records of a JSON or JSON Lines file as a header and rows of text."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.text import parse_json
from fleetvpp.tables.workbook import MOST_COLUMNS, Rows, cell_text

Record = dict[str, Any]

_START = re.compile(rb'\s*(?://[^\n\r]*\s+)*+(?:\{\s*["}/]|\[\s*[\[\]{/])')
_MOST_DEPTH = 8
_RECORDS_FOR_THE_HEADER = 10_000


def is_json(data: bytes) -> bool:
    return bool(_START.match(data))


def json_rows(path: Path, data: bytes) -> tuple[list[str], Rows, str]:
    """The header, the rows, and what their numbers count. Nested keys are joined with dots."""
    numbered: Iterator[tuple[int, Any]]
    shared: Record = {}
    if _has_a_record_a_line(data):
        numbered, counted = _lines(data), "line"
    else:
        records, shared = _records(parse_json(path, data.decode()), 0)
        numbered, counted = _let_go(records), "record"
    head = list(islice(numbered, _RECORDS_FOR_THE_HEADER))
    keys = list(dict.fromkeys(key for _, record in head for key in _flat(record)))[:MOST_COLUMNS]
    if not keys:
        raise InputError(f"{path}: it holds no list of records")
    units = {key: cell_text(value) for key, value in shared.items() if key not in keys}

    def rows() -> Rows:
        for number, record in chain(head, numbered):
            # What is no record fills a row that nothing can be read from, and so is reported.
            flat = _flat(record) or dict.fromkeys(keys, "?")
            yield number, [*map(cell_text, map(flat.get, keys)), *units.values()]

    return [*map(cell_text, chain(keys, units))], rows(), counted


def _let_go(records: list[Any]) -> Iterator[tuple[int, Any]]:
    for index, record in enumerate(records):
        records[index] = None
        yield index + 1, record


def _has_a_record_a_line(data: bytes) -> bool:
    lines = list(islice(filter(None, map(bytes.strip, data[:1_000_000].splitlines())), 5))
    return sum(line.startswith(b"{") and line.endswith(b"}") for line in lines) >= 2 and not any(
        line.startswith(b"[") or line == b"{" or line.endswith(b"[") for line in lines
    )


def _lines(data: bytes) -> Iterator[tuple[int, Any]]:
    decode = json.JSONDecoder(strict=False).decode
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8"), 1):
        if (text := line.strip()) and not text.startswith("//"):
            record = None
            with suppress(ValueError, RecursionError):
                record = decode(text.removesuffix(","))
            yield number, record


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
    """The longest list of records, wherever it is wrapped, and the units stated on the way to it."""
    if depth > _MOST_DEPTH or not isinstance(value, list | dict) or not value:
        return [], {}
    if isinstance(value, list):
        if isinstance(value[0], dict) and _is_wrapper(value[0]):
            parts = [_records(item, depth + 1) for item in value]
            return [record for records, _ in parts for record in records], parts[0][1]
        return (value if any(isinstance(item, dict | list) for item in value[:10]) else []), {}
    units = {key: item for key, item in value.items() if isinstance(item, str) and "unit" in key.lower()}
    records, inner = _longest(_records(item, depth + 1) for item in value.values())
    columns = {
        k: v for k, v in value.items() if isinstance(v, list) and v and not isinstance(v[0], dict | list)
    }
    if (
        len(columns) > 1
        and len(lengths := set(map(len, columns.values()))) == 1
        and min(lengths) > len(records)
    ):
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], units
    if (
        records
        and isinstance(records[0], list)
        and len(names := value.get("columns") or ()) == len(records[0])
    ):
        records = [dict(zip(map(str, names), row, strict=False)) for row in records if isinstance(row, list)]
    if depth == 0 and not _is_wrapper(value):
        return [value], {}
    return records, units | inner


def _longest(found: Iterable[tuple[list[Any], Record]]) -> tuple[list[Any], Record]:
    return max(found, key=lambda pair: len(pair[0]), default=([], {}))


def _is_wrapper(record: Record) -> bool:
    """A record has several numbers or times of its own; a page or a series has a list of records."""
    own = [value for value in record.values() if not isinstance(value, list | dict)]
    times = sum(isinstance(value, str) and bool(re.search(r"\d:\d\d", value)) for value in own)
    inner, _ = _longest(_records(value, 2) for value in record.values())
    has_columns = sum(isinstance(value, list) and len(value) > 1 for value in record.values()) > 1
    if times >= 2:
        return len(inner) > 20 and not any(isinstance(value, float) for value in own)
    return len(inner) > (len(own) > 4) or (has_columns and not inner)
