import json
from datetime import date, timedelta, timezone
from typing import Annotated
from zoneinfo import ZoneInfo

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field, TypeAdapter, ValidationError

from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.protocol.base import NAME_PATTERN, explain
from fleetvpp.protocol.envelope import MalformedMessageError, Reply, decode, encode
from fleetvpp.protocol.messages import PAYLOADS
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from fleetvpp.protocol.messages.planning import Record, Records
from fleetvpp.protocol.quarters import energy_by_quarter, quarters_of_day
from fleetvpp.protocol.schemas import message_schema, schema_files
from support import ROOT, at, session

PAYLOAD = FlexibleSessions(opened=[session("a", 1, 2, 3)])
BODY = envelop("office", at(1), Outgoing("aggregator", PAYLOAD), "m1", 1)


def test_a_message_survives_the_wire():
    assert decode(BODY).payload == PAYLOAD
    assert encode(decode(BODY)) == BODY


def test_every_part_of_the_envelope_is_written_as_the_model_writes_it():
    local = at(1).astimezone(timezone(timedelta(hours=2)))
    out = Outgoing("aggregator", PAYLOAD, local, 'é"', Reply(result="FAILED", errors=["no"]))
    body = envelop("office", local, out, "m1", 1, 7)
    message = decode(body)
    assert encode(message) == body
    assert all(value is not None for _, value in message.header) and message.reply == out.reply


def test_a_record_holds_no_nan():
    records = Records(records=[Record(entity="e", id="1", actual={"kwh": 1.5})])
    with pytest.raises(MalformedMessageError, match="finite"):
        decode(envelop("office", at(1), Outgoing(None, records), "m1", None).replace(b"1.5", b"NaN"))


def test_fields_of_a_later_release_are_ignored():
    assert decode(BODY.replace(b'"opened"', b'"colour":"red","opened"')).payload == PAYLOAD


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (b'"energy_kwh":3.0', b'"energy_kwh":-1', "payload: opened[1].energy_kwh"),
        (b'"energy_kwh":3.0', b'"energy_kwh":NaN', "payload: opened[1].energy_kwh"),
        (b'"departure":"2026-06-02T02', b'"departure":"2026-06-01T02', "departure must be after arrival"),
        (b'"arrival":"2026-06-02T01:00:00Z"', b'"arrival":"2026-06-02T01:00:00"', "timezone"),
        (b'"FlexibleSessions"', b'"Weather"', "header.noun: 'Weather' is unknown"),
        (b'"revision":1', b'"revision":2', "header.revision"),
        (b'"source":"office"', b'"source":"a/#"', "header.source"),
        (b"{", b"[", "Invalid JSON"),
    ],
)
def test_a_malformed_message_names_its_fault(old, new, reason):
    assert old in BODY
    with pytest.raises(MalformedMessageError) as caught:
        decode(BODY.replace(old, new, 1))
    assert reason in str(caught.value)


@given(st.integers(0, len(BODY)), st.integers(0, 12), st.binary(max_size=12))
def test_damage_either_decodes_or_is_called_malformed(place, cut, inserted):
    try:
        message = decode(BODY[:place] + inserted + BODY[place + cut :])
    except MalformedMessageError as error:
        assert str(error)
    else:
        assert decode(encode(message)) == message


@pytest.mark.parametrize(("pattern", "is_name"), [(NAME_PATTERN, True), ("^.+$", False)])
def test_only_a_name_is_told_the_rules_for_names(pattern, is_name):
    with pytest.raises(ValidationError) as caught:
        TypeAdapter(Annotated[str, Field(pattern=pattern)]).validate_python("")
    assert ("lower-case letters" in explain(caught.value)) == is_name


def test_the_published_schemas_are_those_of_the_models():
    for name, text in schema_files().items():
        assert (ROOT / "docs" / "schemas" / name).read_text() == text, "run `make schemas`"


def test_the_schema_accepts_real_traffic_and_refuses_a_wrong_payload(small_run):
    validator = jsonschema.Draft202012Validator(message_schema())
    lines = map(json.loads, (small_run / "events.jsonl").read_text().splitlines())
    by_noun = {line["header"]["noun"]: line for line in lines if "header" in line}
    assert len(by_noun) >= 20
    for message in by_noun.values():
        validator.validate(message)
    assert not validator.is_valid(by_noun["MeterReadings"] | {"payload": {"readings": [{"power_kw": 1}]}})


def test_every_noun_is_in_the_manual():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [noun for noun in PAYLOADS if f"`{noun}`" not in manual] == []


@pytest.mark.parametrize(
    ("day", "count"), [(date(2026, 3, 29), 92), (date(2026, 6, 2), 96), (date(2026, 10, 25), 100)]
)
def test_market_days_follow_the_clock_changes(day, count):
    assert len(quarters_of_day(day, ZoneInfo("Europe/Madrid"))) == count


def test_a_stretch_is_split_at_the_quarter_hours():
    assert [kwh for _, kwh in energy_by_quarter(at(0.2), at(0.6), 10)] == pytest.approx([0.5, 2.5, 1.0])
