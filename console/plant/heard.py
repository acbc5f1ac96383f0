"""A fact with the message that told it."""

from typing import Generic, NamedTuple, TypeVar

from fleetvpp.protocol.envelope import Header

T = TypeVar("T")


class Heard(NamedTuple, Generic[T]):
    """A fact, and the message that an explanation cites for it."""

    fact: T
    header: Header
