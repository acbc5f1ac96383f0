"""The CIM-style envelope (after IEC 61968-100) and its JSON form."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, Literal, Self, TypeVar

from pydantic import Field, SerializeAsAny, ValidationError
from pydantic_core import from_json

from fleetvpp.protocol.base import Identifier, Model, Name, Time, explain
from fleetvpp.protocol.messages import PAYLOADS
from fleetvpp.protocol.payload import Payload, Verb
from fleetvpp.protocol.topics import Address

REVISION = 1
# Room for the longest header that we write.
PEEK_BYTES = 3000
# Read in one pass, their free-form values would let NaN through.
_FREE_FORM_NOUNS = ("Records",)
_OPENING = re.compile(rb'\{"header":\{"verb":"\w+","noun":"(\w+)"')

P = TypeVar("P", bound=Payload)
Result = Literal["OK", "PARTIAL", "FAILED"]


class Header(Model):
    verb: Verb
    noun: str = Field(max_length=64)
    revision: int
    timestamp: Time
    source: Name
    destination: Name
    message_id: Identifier
    correlation_id: Identifier | None = None
    sequence: int | None = Field(
        default=None, ge=1, lt=2**62, description="Counts from 1 for each pair of source and destination."
    )
    epoch: int | None = Field(
        default=None, ge=1, lt=2**53, description="Of the source's state. With a new one, counts begin again."
    )
    expires: Time | None = Field(default=None, description="From this time on it is dropped, not obeyed.")

    @property
    def address(self) -> Address:
        return Address(self.source, self.destination, self.noun)


class Reply(Model):
    result: Result
    errors: list[str] = []

    @classmethod
    def of(cls, granted: int, refused: int) -> Self:
        return cls(result="OK" if not refused else "PARTIAL" if granted else "FAILED")


class Message(Model, Generic[P]):
    header: Header
    reply: Reply | None = None
    payload: SerializeAsAny[P]


class MalformedMessageError(ValueError):
    """`header` is set when only the payload is at fault."""

    def __init__(self, reason: str, header: Header | None = None) -> None:
        super().__init__(reason)
        self.header = header


class _Envelope(Model):
    header: Header
    reply: Reply | None = None
    payload: Any = None


def encode(message: Message[Any]) -> bytes:
    return message.model_dump_json(exclude_none=True).encode()


def peek_header(data: bytes) -> Header | None:
    """The header, if it is sound and comes first, without the cost of reading the rest."""
    try:
        return Header.model_validate(from_json(data[:PEEK_BYTES], allow_partial=True)["header"])
    except (ValueError, KeyError, TypeError):
        return None


def decode(data: bytes | str) -> Message[Any]:
    return (isinstance(data, bytes) and _decode_at_once(data)) or _decode_in_steps(data)


def _decode_at_once(data: bytes) -> Message[Any] | None:
    """Reads a sound message that begins as ours do, in one pass. Returns None for any other."""
    opening = _OPENING.match(data)
    if opening is None or (noun := opening[1].decode()) not in PAYLOADS or noun in _FREE_FORM_NOUNS:
        return None
    try:
        message: Message[Any] = _validator_of(noun)(data)
    except ValidationError:
        return None
    # JSON lets a key stand twice, so the header need not be the one that the message began with.
    return message if message.header.noun == noun and message.header.revision == REVISION else None


@cache
def _validator_of(noun: str) -> Callable[[bytes], Message[Any]]:
    model: type[Message[Any]] = Message[PAYLOADS[noun]]  # type: ignore[valid-type]
    model.model_rebuild()
    return model.__pydantic_validator__.validate_json


def _decode_in_steps(data: bytes | str) -> Message[Any]:
    """Reads the header first, so that a fault in the payload can be told to its sender."""
    try:
        envelope = _Envelope.model_validate_json(data)
    except ValidationError as error:
        raise MalformedMessageError(explain(error)) from None
    header = envelope.header
    if header.revision != REVISION:
        raise MalformedMessageError(f"header.revision: {header.revision} is not {REVISION}", header)
    if header.noun not in PAYLOADS:
        raise MalformedMessageError(f"header.noun: {header.noun!r} is unknown", header)
    try:
        payload = PAYLOADS[header.noun].model_validate(envelope.payload)
    except ValidationError as error:
        raise MalformedMessageError(f"payload: {explain(error)}", header) from None
    return Message(header=header, reply=envelope.reply, payload=payload)
