"""Whatever arrives is either a message or refused with a reason."""

import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleetvpp.agents.runtime.admission import Admission, nests_deeper_than
from fleetvpp.agents.runtime.inbox import MOST_HELD_BYTES, Inbox, Letter
from fleetvpp.protocol.envelope import decode, encode, peek_header

ODD_VALUES = (
    *(None, True, -1, 0, 2**64, 1e308, -1e308, 5e-324, float("nan"), float("inf"), [], {}, [[]], {"": {}}),
    *("", "x" * 300, "\0", "\ud800", "a/#", "0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59"),
)


def depth(value):
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return 0 if inside is None else 1 + max(map(depth, inside), default=0)


TEXT = st.text('[]{}"\\x', max_size=5)


@given(st.recursive(TEXT, lambda v: st.lists(v, max_size=3) | st.dictionaries(TEXT, v, max_size=3)))
def test_nesting_is_counted_outside_strings_only(value):
    body = json.dumps([value]).encode()
    assert nests_deeper_than(depth(value), body) and not nests_deeper_than(depth(value) + 1, body)


def damaged(line, chance):
    if chance.random() < 0.3:
        place = chance.randrange(len(line))
        return line[:place] + chance.randbytes(chance.randrange(4)) + line[place + chance.randrange(9) :]
    holder = message = json.loads(line)
    while True:
        key = chance.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], dict | list) and holder[key] and chance.random() < 0.9):
            break
        holder = holder[key]
    holder[key] = chance.choice(ODD_VALUES)
    if chance.random() < 0.1:
        del holder[key]
    return json.dumps(message, separators=(",", ":")).encode()


def test_damaged_messages_of_every_noun_are_read_whole_or_refused(small_run):
    lines = [x for x in (small_run / "events.jsonl").read_bytes().splitlines() if x.startswith(b'{"header"')]
    by_noun = {
        peek_header(line).noun: line for line in sorted(lines, key=len, reverse=True) if len(line) > 350
    }
    admission, chance, outcomes = Admission("a", ["b"]), random.Random(1), []
    for line in by_noun.values():
        topic = "/".join(peek_header(line).address)
        for _ in range(100):
            body = damaged(line, chance)
            peek_header(body)
            _, message, fault = admission.examine(topic, body)
            assert bool(fault) != bool(message)
            assert fault or encode(decode(encode(message))) == encode(message)
            # With a space in front it is read in steps, and not at once.
            assert admission.examine(topic, b" " + body).message == message
            outcomes.append(bool(fault))
    assert len(by_noun) >= 15 and 50 < outcomes.count(False) < outcomes.count(True)


@pytest.mark.parametrize(
    "body", [b"", b"[" * 10**6, b'{"header":' * 10**5, b"1" * 10**6, b"null", b"[1]"], ids=len
)
def test_what_is_no_envelope_is_refused(body):
    assert Admission("a", ["b"]).examine("b/a/Turn", body).fault and peek_header(body) is None


def test_letters_behind_a_gap_are_held_only_up_to_a_bound():
    inbox, body = Inbox({}, {}), bytes(MOST_HELD_BYTES // 4)
    for sequence in (*range(2, 20), 1):
        inbox.add(Letter("b", sequence, "", body, None))
    assert inbox.ready() == {"b": 6}
