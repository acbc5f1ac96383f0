"""JSON Schemas generated from the models. `python -m fleetvpp.protocol.schemas DIR` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from fleetvpp.protocol.envelope import REVISION, Message
from fleetvpp.protocol.messages import PAYLOADS
from fleetvpp.protocol.messages.feeds import FeedReply, FeedRequest
from fleetvpp.protocol.messages.field import DeviceOrders, DeviceReports
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.topics import Address, topic

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def message_schema() -> dict[str, Any]:
    """One schema for all messages: the header's noun selects the payload."""
    schema = Message.model_json_schema()
    definitions = schema["$defs"]
    del definitions["Payload"]
    schema["properties"]["payload"] = {"type": "object"}
    definitions["Header"]["properties"]["noun"]["enum"] = sorted(PAYLOADS)
    schema["allOf"] = []
    for noun, payload in sorted(PAYLOADS.items()):
        definitions[noun] = payload.model_json_schema()
        definitions |= definitions[noun].pop("$defs", {})
        schema["allOf"].append(
            {
                "if": {"properties": {"header": {"properties": {"noun": {"const": noun}}}}},
                "then": {"properties": {"payload": {"$ref": f"#/$defs/{noun}"}}},
            }
        )
    return schema


def _is_local(payload: type[Payload]) -> bool:
    """Notes go only into the recording, and a gateway's or feed's own mail stays in its process."""
    is_note = (payload.__doc__ or "").startswith("A note") or payload.__name__.endswith("Settlement")
    return is_note or payload in (DeviceOrders, DeviceReports, FeedReply, FeedRequest)


def asyncapi_document() -> dict[str, Any]:
    """A channel for each noun that travels; the schemas stay in message.json."""
    levels = {
        "plant": "The scenario's name; endpoints.json has it.",
        "source": "The sender, which the broker's ACL proves.",
        "destination": "The receiver.",
    }
    channels, operations = {}, {}
    for noun, payload in sorted(PAYLOADS.items()):
        if not _is_local(payload):
            body = {"properties": {"payload": {"$ref": f"message.json#/$defs/{noun}"}}}
            channels[noun] = {
                "address": topic("{plant}", Address("{source}", "{destination}", noun)),
                "description": " ".join((payload.__doc__ or noun).split()),
                "parameters": {level: {"$ref": f"#/components/parameters/{level}"} for level in levels},
                "messages": {noun: {"payload": {"allOf": [{"$ref": "message.json"}, body]}}},
            }
            operations[f"send{noun}"] = {"action": "send", "channel": {"$ref": f"#/channels/{noun}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "fleetvpp", "version": str(REVISION)},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"parameters": {level: {"description": text} for level, text in levels.items()}},
    }


def schema_files() -> dict[str, str]:
    schemas = {"message.json": message_schema(), "scenario.json": Scenario.model_json_schema()}
    documents = {name: {"$schema": DIALECT, **schema} for name, schema in schemas.items()}
    documents["asyncapi.json"] = asyncapi_document()
    return {name: json.dumps(content, indent=1, sort_keys=True) + "\n" for name, content in documents.items()}


if __name__ == "__main__":
    for file_name, text in schema_files().items():
        (Path(sys.argv[1]) / file_name).write_text(text, encoding="utf-8")
