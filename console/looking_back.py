"""The plant as it was at a time in its recording."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, time
from pathlib import Path

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.messages.runtime import TurnRecord
from fleetvpp.protocol.quarters import DAY, QUARTER
from fleetvpp.tables.errors import InputError


def moment_of(run: Path, at: str | None, on_entry: Callable[[], None] = lambda: None) -> Moment:
    """`run` is a folder or a recording. A time of day is that of the last day on which it was recorded."""
    recording = Recording(run if run.is_file() else run / RECORDING_FILE)
    wanted = _parse(at) if at is not None else None
    zone, plant = recording.setup.scenario.zone, Plant(recording.setup)
    if isinstance(wanted, time):
        turns = (entry.time for entry in recording.entries() if isinstance(entry, TurnRecord))
        last = max(turns, default=recording.setup.scenario.starts_at).astimezone(zone)
        day = last.date() - DAY if wanted.replace(tzinfo=None) > last.time() else last.date()
        wanted = datetime.combine(day, wanted)
    until = wanted and wanted.replace(tzinfo=wanted.tzinfo or zone).astimezone(UTC)
    is_later = False
    for entry in recording.entries():
        on_entry()
        when = entry.time if isinstance(entry, TurnRecord) else entry.header.timestamp
        # On the wall clock, turns are not quite in order of time.
        if until is None or when <= until:
            plant.take(entry)
        elif isinstance(entry, TurnRecord):
            is_later = True
            if when > until + QUARTER:
                break
    if plant.time is None:
        by = f"by {until.astimezone(zone):%Y-%m-%d %H:%M}" if until else "yet"
        raise InputError(f"{recording.path}: nothing was recorded {by}")
    if until and not is_later and until > plant.time + QUARTER:
        raise InputError(f"--at: the recording ends at {plant.time.astimezone(zone):%Y-%m-%d %H:%M}")
    return Moment(plant, until or plant.time)


def _parse(text: str) -> datetime | time:
    with suppress(ValueError):
        if ":" in text[:3]:
            return time.fromisoformat(text.zfill(5))
        if 1971 <= (moment := datetime.fromisoformat(text)).year < 2190:
            return moment
    raise InputError(f"--at: {text!r} is not a time such as 13:30 or 2026-06-02T13:30")
