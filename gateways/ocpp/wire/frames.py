"""Reads OCPP-J frames as chargers really send them, and writes them as the standard has them."""

import json
import re
from typing import Any, NamedTuple

from ocpp.messages import MessageType
from pydantic_core import from_json

Json = dict[str, Any]
MessageId = str | int

MOST_DEPTH = 50
UNREADABLE = "something that cannot be read"  # Stands for the code of an error.
_HEAD = re.compile(r'\s*\[\s*([234])\s*,\s*"([^"\\]{1,100})"')


class Frame(NamedTuple):
    kind: int
    message_id: MessageId
    name: str  # A call's action, or an error's code.
    payload: Json

    @property
    def text(self) -> str:
        middle = {
            MessageType.Call: [self.name],
            MessageType.CallResult: [],
            MessageType.CallError: [self.name, ""],
        }
        return json.dumps(
            [self.kind, self.message_id, *middle[self.kind], self.payload], separators=(",", ":")
        )


class Answer(NamedTuple):
    payload: Json
    error: str | None = None  # The code of a CallError.

    @property
    def status(self) -> str:
        """Fit to show, whatever the charger put there."""
        return plain(self.error or self.payload.get("status") or "nothing", 40).strip()

    def is_one_of(self, *statuses: str) -> bool:
        return self.error is None and self.status.lower() in map(str.lower, statuses)


def plain(value: Any, most_characters: int) -> str:
    """A device's text, cut short and without what could disturb a log or a terminal."""
    return "".join(c if c.isprintable() else "?" for c in str(value)[:most_characters])


def objects(items: Any) -> list[Json]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def at(value: Any, *keys: str) -> Any:
    """What is nested under those keys, or None."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def read_frame(data: bytes) -> Frame | None:
    """A call that cannot be read has no name. None is for a frame that has not even an id."""
    text = data.decode(errors="replace").strip("\0\ufeff \r\n\t")
    try:
        parts = json.loads(text, strict=False, parse_constant=str)
    except (ValueError, RecursionError):
        return _salvaged(text)
    if not isinstance(parts, list) or len(parts) < 2 or not isinstance(parts[1], str | int):
        return None
    kind, message_id, *rest = parts
    if text.count("[") + text.count("{") > MOST_DEPTH and _is_deeper(rest, MOST_DEPTH):
        rest = []
    if kind not in (MessageType.Call, MessageType.CallResult, MessageType.CallError):
        return None
    name = rest[0] if rest and isinstance(rest[0], str) else ""
    return Frame(kind, message_id, name, next(iter(objects(rest)), {}))


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, list | dict):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return not levels or any(_is_deeper(item, levels - 1) for item in inner)


def _salvaged(text: str) -> Frame | None:
    """Of an answer that is cut short, the status may still be there. A call's numbers could be wrong."""
    if (head := _HEAD.match(text)) is None:
        return None
    kind, message_id = int(head[1]), head[2]
    if kind == MessageType.Call:
        return Frame(kind, message_id, "", {})
    try:
        payload = next(iter(objects(from_json(text, allow_partial=True))), {})
    except ValueError:
        payload = {}
    if kind == MessageType.CallResult and "status" in payload:
        return Frame(kind, message_id, "", {"status": payload["status"]})
    return Frame(MessageType.CallError, message_id, UNREADABLE, {})
