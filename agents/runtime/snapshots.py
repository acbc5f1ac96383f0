"""A role's state as JSON, read back whichever release wrote it."""

from importlib.metadata import version
from typing import Any

from pydantic_core import from_json, to_json

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.store import STATE_VERSION

# A recorded snapshot names its origin itself, since the recorder may be of another release than the agent.
VERSION_KEY = "state_version"
RELEASE_KEY = "written_by_release"
LAST_UNNAMED_RELEASE = "0.2.0"


def load_snapshot(role: Role[Any], snapshot: str | bytes, state_version: int) -> None:
    if state_version < STATE_VERSION:
        stored = from_json(snapshot)
        if not isinstance(stored, dict):
            raise ValueError("its snapshot is not a JSON object")
        snapshot = to_json(role.upgraded_state(stored))
    role.state = type(role.state).model_validate_json(snapshot)


def snapshot_for_recording(role: Role[Any]) -> str:
    origin = to_json({VERSION_KEY: STATE_VERSION, RELEASE_KEY: version("fleetvpp")}).decode()
    return f"{origin[:-1]},{role.state.model_dump_json()[1:]}"


def release_of(snapshot: dict[str, Any], recorders_release: str) -> str:
    """Names the release that wrote a recorded snapshot."""
    earlier = LAST_UNNAMED_RELEASE if recorders_release == version("fleetvpp") else recorders_release
    return str(snapshot.get(RELEASE_KEY, earlier))


def load_recorded_snapshot(role: Role[Any], snapshot: dict[str, Any]) -> None:
    load_snapshot(role, to_json(snapshot), snapshot.get(VERSION_KEY, 1))
