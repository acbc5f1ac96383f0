"""Opens the ledger of a recording, which on the wall clock may be long, and lack its first segments."""

from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from pydantic_core import from_json

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.recorder.ledger import Ledger
from fleetvpp.agents.recorder.recording import TURN_LINE, Recording, parse_header, whole_lines
from fleetvpp.agents.recorder.segments import opened_segments
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError


def read_ledger(recording: Recording) -> Ledger:
    ledger = open_ledger(recording.setup, recording.path)
    for entry in recording.entries():
        ledger.take(entry)
    return ledger


def open_ledger(setup: Setup, recording_path: Path) -> Ledger:
    """Ready to take that recording's entries from the first on. It need not exist yet."""
    if setup.scenario.clock != "wall":
        return Ledger(setup)
    ledger = Ledger(setup, spool_folder=recording_path.parent)
    # A segment that is missing, unreadable or damaged must not stop the plant.
    with suppress(OSError):
        for place, (number, path, file) in enumerate(opened_segments(recording_path)):
            with suppress(InputError, ValueError):
                # A company that has left the scenario is still part of its past.
                companies = parse_header(path, file.readline()).setup.scenario.market_companies
                ledger.market_companies |= set(companies) - set(setup.scenario.roles)
                if place == 0 and number > 1:
                    ledger.position = _bought_before(file)
    return ledger


def _bought_before(segment: BinaryIO) -> Position:
    """A day is bought the day before, so in an earlier segment. The aggregator's snapshot has it."""
    for line in (line for line in whole_lines(segment) if line.startswith(TURN_LINE)):
        match from_json(line):
            case {"turn": {"agent": "aggregator"}, "snapshot": {"trading": {"position": dict(position)}}}:
                return Position.model_validate(position | {"metered_kwh": {}})
    return Position()
