"""Decides whether what arrives is a message to be heard: its sender, size, rate, nesting and form."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from fleetvpp.agents.runtime.allowance import Allowance
from fleetvpp.protocol.envelope import Header, MalformedMessageError, Message, decode
from fleetvpp.protocol.messages.runtime import Acknowledgement, Turn
from fleetvpp.protocol.scenario.names import OUTSIDERS
from fleetvpp.protocol.topics import address_of

MOST_OUTSIDER_BYTES = 2**20
MOST_NESTING = 32
# For each outsider. A message counts once more for every RATE_UNIT_BYTES of its size.
MESSAGES_PER_S = 200
BURST_MESSAGES = 2000
RATE_UNIT_BYTES = 10_000

_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"')
_TO_BRACKETS = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


class Verdict(NamedTuple):
    header: Header | None  # Set if it can be trusted, even where the rest is at fault.
    message: Message[Any] | None
    fault: str | None


def nests_deeper_than(levels: int, valid_json: bytes) -> bool:
    if valid_json.count(b"[") + valid_json.count(b"{") <= levels:
        return False
    text = _STRING.sub(b"", valid_json) if b"\\" in valid_json else valid_json
    # Dropping two neighbouring quotes moves no bracket into or out of a string.
    brackets = _STRING.sub(b"", text.translate(_TO_BRACKETS, _NOT_STRUCTURE).replace(b'""', b""))
    for _ in range(levels):
        brackets = brackets.replace(b"[]", b"")
    return bool(brackets)


class Admission:
    def __init__(self, name: str, peers: Collection[str], outsiders: Collection[str] = OUTSIDERS) -> None:
        self._outsiders = outsiders
        self._senders = set(peers) - {name}
        self._allowances = {
            peer: Allowance(MESSAGES_PER_S, BURST_MESSAGES) for peer in peers if peer in self._outsiders
        }

    def refusal_unread(self, source: str, body: bytes) -> str | None:
        """What the topic and the size alone rule out, so that a flood costs no parsing."""
        if source not in self._senders:
            return f"header.source: {source!r:.80} is not in the scenario"
        if source not in self._outsiders:
            return None
        if len(body) > MOST_OUTSIDER_BYTES:
            return f"it has {len(body):,} bytes, and {source} may send at most {MOST_OUTSIDER_BYTES:,}"
        if not self._allowances[source].spend(1 + len(body) // RATE_UNIT_BYTES):
            return f"{source} sends more than {MESSAGES_PER_S} messages a second; send it again later"
        return None

    def examine(self, topic: str, body: bytes) -> Verdict:
        try:
            message = decode(body)
            verdict = Verdict(message.header, message, None)
        except MalformedMessageError as error:
            verdict = Verdict(error.header, None, str(error))
        if (header := verdict.header) is None:
            return verdict
        if header.address != address_of(topic):
            return Verdict(None, None, "the header's source, destination or noun differs from the topic")
        if not (
            header.sequence or header.source in self._outsiders or header.noun == Acknowledgement.__name__
        ):
            return Verdict(None, None, "header.sequence: this key is required")
        # A turn wraps messages that have passed this check, and a role's state.
        if header.noun != Turn.__name__ and nests_deeper_than(MOST_NESTING, body):
            return Verdict(header, None, f"it is nested more than {MOST_NESTING} levels deep")
        return verdict
