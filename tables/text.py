"""Reads a user's text, TOML or JSON file, whichever way it was saved."""

import json
import logging
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fleetvpp.tables.encoding import as_utf8
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

MOST_BYTES = 500_000_000
# TOML and XML are parsed far more slowly than tables, and real ones are small.
MOST_DOCUMENT_BYTES = 100_000_000

_FENCE = re.compile(rb"\s{0,99}```[\w-]*[ \t]*(?=[\r\n])")
_JSON_STRING = r'("(?:[^"\\\n]|\\.)*+"?)'
_JSON_COMMENT = re.compile(_JSON_STRING + r"|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)|\xa0")
_JSON_LAST_COMMA = re.compile(_JSON_STRING + r"|,(?=\s*[\]}])")
_TOML_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'?)|[\xa0\u2009\u202f\u3000]""")


def read_bytes(path: Path, most_bytes: int = MOST_BYTES) -> bytes:
    try:
        if path.stat().st_size <= most_bytes:
            with path.open("rb") as file:
                # A pipe has no size to ask for.
                if len(data := file.read() if path.is_file() else file.read(most_bytes + 1)) <= most_bytes:
                    return data
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    raise InputError(f"{path}: the file is larger than the limit of {most_bytes // 1_000_000} MB")


def plain_utf8(path: Path, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """With composed accents, and without the code fence of a text copied from a web page."""
    try:
        data = as_utf8(data, encoding, notes)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if fence := _FENCE.match(data):
        data = b"\n" * fence[0].count(b"\n") + data[fence.end() :].rstrip().removesuffix(b"```")
    # Combining accents, and the Korean and Japanese ones, begin with these bytes.
    if any(lead in data for lead in (b"\xcc", b"\xcd", b"\xe1\x84", b"\xe3\x82")):
        data = unicodedata.normalize("NFC", data.decode()).encode()
    return data


def warn(place: object, notes: Iterable[str]) -> None:
    for note in notes:
        log.warning("%s: %s", place, note)


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """A guessed encoding is logged as a warning."""
    notes: list[str] = []
    text = plain_utf8(path, read_bytes(path, most_bytes), None, notes).decode()
    warn(path, notes)
    return text


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = _with_newlines(read_text(path, MOST_DOCUMENT_BYTES))
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_TOML_ODD_SPACE.sub(lambda found: found[1] or " ", text))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply") from None


def read_json(path: Path) -> Any:
    """Comments and a comma after the last item are allowed; a key given twice is not."""
    return parse_json(path, read_text(path, MOST_DOCUMENT_BYTES))


def parse_json(path: Path, text: str, refuse_repeats: bool = True) -> Any:
    hook = _without_repeats if refuse_repeats else None
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    try:
        try:
            return json.loads(text, object_pairs_hook=hook)
        except json.JSONDecodeError:
            for pattern in (_JSON_COMMENT, _JSON_LAST_COMMA):
                text = pattern.sub(lambda x: x[1] or "\n" * x[0].count("\n") or " ", _with_newlines(text))
            return json.loads(text, object_pairs_hook=hook, strict=False)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{path}, {place}: this is not valid JSON ({error.msg})") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(result := dict(pairs)) < len(pairs):
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if seen.setdefault(key, value) != value:
                raise ValueError(f"the key {key!r:.60} is given twice in one object, with different values")
    return result
