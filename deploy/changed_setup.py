"""Readies a live agent's state file for a scenario that may have changed since it last ran."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.runtime.store import Store
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.scenario import SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError


def close_journal(name: str, setup: Setup, state_file: Path, make_role: Callable[[Setup], Role[Any]]) -> None:
    """The turns that a crash left in the journal are taken again under the setup that they were taken in."""
    if name != SIMULATOR:
        own = {name: setup.depots[name]} if name in setup.depots else {}
        setup = setup.model_copy(update={"session_logs": {}, "depots": own})
    current = setup.model_dump_json()
    with closing(Store(state_file, survive_power_loss=True)) as store:
        try:
            earlier = store.fact("built_from")
            if earlier == current:
                return
            if earlier and store.journal():
                DurableRole(lambda: make_role(Setup.model_validate_json(earlier)), store).snapshot()
            store.set_fact("built_from", current)
        except ValidationError as error:
            raise InputError(f"{state_file}: its stored scenario is damaged: {explain(error)}") from None
        except sqlite3.Error as error:
            raise InputError(f"{state_file}: cannot open the agent's state: {error}") from None
