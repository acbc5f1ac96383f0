"""An agent's state file under a scenario that may have changed since it last ran."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.store import STATE_VERSION, Store
from fleetvpp.deploy.local.plant_name import with_plant
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.scenario.names import SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError


def close_journal(name: str, setup: Setup, state_file: Path, make_role: Callable[[Setup], Role[Any]]) -> None:
    """Takes a crash's pending turns again, and upgrades an older state, under the setup that stored them."""
    if name != SIMULATOR:
        own = {name: setup.depots[name]} if name in setup.depots else {}
        setup = setup.model_copy(update={"session_logs": {}, "buildings": {}, "depots": own})
    current = setup.model_dump_json()
    with _opened(state_file) as store:
        try:
            earlier = store.fact("built_from")
            if earlier == current:
                return
            if earlier and (store.journal() or store.version < STATE_VERSION):
                DurableRole(lambda: make_role(Setup.model_validate_json(earlier)), store).snapshot()
            store.set_fact("built_from", current)
        except ValidationError as error:
            raise InputError(f"{state_file}: its stored scenario is damaged: {explain(error)}") from None


def claim_state(setup: Setup, state_file: Path) -> None:
    """Only a live plant's state outlasts a change. A simulated run would carry on, or end at once."""
    own = "live" if setup.scenario.clock == "wall" else f"{setup.plant}/{with_plant(setup).plant}"
    with _opened(state_file) as store:
        has_taken_turns = store.fact("links") is not None
        if has_taken_turns and store.fact("run") not in (None, own):
            raise InputError(
                f"{state_file}: it holds a run of another scenario; give every agent a new folder with --out"
            )
        store.set_fact("run", own)


@contextmanager
def _opened(state_file: Path) -> Iterator[Store]:
    with closing(Store(state_file, survive_power_loss=True)) as store:
        try:
            yield store
        except sqlite3.Error as error:
            raise InputError(f"{state_file}: cannot open the agent's state: {error}") from None
