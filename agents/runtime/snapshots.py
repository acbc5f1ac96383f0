"""A role's state as JSON, read back whichever release wrote it."""

from typing import Any

from pydantic_core import from_json, to_json

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.store import STATE_VERSION

# A recorded snapshot names its version itself, since the recorder may be of another release than the agent.
VERSION_KEY = "state_version"


def load_snapshot(role: Role[Any], snapshot: str | bytes, version: int) -> None:
    if version < STATE_VERSION:
        stored = from_json(snapshot)
        if not isinstance(stored, dict):
            raise ValueError("its snapshot is not a JSON object")
        snapshot = to_json(role.upgraded_state(stored))
    role.state = type(role.state).model_validate_json(snapshot)


def snapshot_for_recording(role: Role[Any]) -> str:
    return f'{{"{VERSION_KEY}":{STATE_VERSION},{role.state.model_dump_json()[1:]}'


def load_recorded_snapshot(role: Role[Any], snapshot: dict[str, Any]) -> None:
    load_snapshot(role, to_json(snapshot), snapshot.get(VERSION_KEY, 1))
