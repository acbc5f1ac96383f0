"""Plays a recording's outside events to fresh agents, and compares what they decide."""

import re
from collections.abc import Iterator
from datetime import datetime
from itertools import takewhile
from pathlib import Path
from typing import Any

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Recording
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.outside import Arrival, OutsideEvent, OutsideEvents
from fleetvpp.protocol.messages.runtime import SetAside, Silence
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OUTSIDERS, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.script import by_time, outside_events
from fleetvpp.studies.replay.comparison import Comparison
from fleetvpp.tables.errors import InputError

# The keys under [simulator] that make each kind of event.
_SOURCES = {
    "arrival": ("fleets", "history_days"),
    "restriction": ("restrictions",),
    "private_request": ("private_evs",),
    "incident": ("incidents",),
    "prices": ("hourly_prices_per_mwh",),
    "regulation_call": ("regulation",),
    "route_conditions": ("route_energy_spread",),
}


def is_run(source: Path) -> bool:
    """JSON Lines may also be a log of sessions, whose records have none of a recording's keys."""
    if source.is_dir() or source.name == RECORDING_FILE:
        return True
    if source.suffix != ".jsonl" or not source.is_file():
        return False
    with source.open("rb") as file:
        return bool(re.match(rb'\s*\{\s*"(format"\s*:\s*"fleetvpp|turn"|header")', file.read(200)))


def setup_for_recording(recording: Recording, changed: Setup | None) -> Setup:
    """Events whose own keys a changed setup alters are made anew; the rest are the recorded ones."""
    original = recording.setup
    if original.scenario.clock == "wall":
        raise InputError(
            f"{recording.path}: this run followed the wall clock, so only its agents' turns can be replayed"
        )
    if changed:
        _check_same_days(original.scenario, changed.scenario)
    events, until = _recorded_events(recording)
    if changed is None:
        return original.model_copy(update={"recorded_events": events, "recorded_until": until})

    renewed = _renewed_kinds(original, changed, events, until)
    played: list[OutsideEvent] = [event for event in events if event.kind not in renewed]
    if renewed:
        played += [event for event in outside_events(changed) if event.kind in renewed]
    companies = changed.scenario.sbvpp
    played = [event for event in played if not isinstance(event, Arrival) or event.owner in companies]
    notes = [
        f"The {kind.replace('_', ' ')} events come from the changed scenario." for kind in sorted(renewed)
    ]
    return changed.model_copy(
        update={
            "recorded_events": sorted(played, key=by_time),
            "recorded_until": until,
            "assumptions": changed.assumptions + notes,
        }
    )


def _check_same_days(before: Scenario, after: Scenario) -> None:
    for key in ("start", "timezone", "clock"):
        if getattr(before, key) != getattr(after, key):
            raise InputError(f"--scenario: {key}: it must stay {getattr(before, key)}, as in the recording")
    if (after.days or 0) > (before.days or 0):
        raise InputError(f"--scenario: days: the recording holds only {before.days}")


def _recorded_events(recording: Recording) -> tuple[list[OutsideEvent], datetime]:
    """And the time up to which it has them."""
    scenario = recording.setup.scenario
    events: list[OutsideEvent] = []
    times: list[datetime] = []
    for message in recording.messages():
        times.append(message.header.timestamp)
        if isinstance(message.payload, OutsideEvents):
            events += message.payload.events
    last = max(times, default=scenario.starts_at)
    return events, min(last, scenario.ends_at or last)


def _renewed_kinds(original: Setup, changed: Setup, events: list[OutsideEvent], until: datetime) -> set[str]:
    before, after = original.scenario, changed.scenario
    renewed = {
        kind
        for kind, keys in _SOURCES.items()
        if any(getattr(before.simulator, key) != getattr(after.simulator, key) for key in keys)
    }
    until = min(until, after.ends_at or until)
    for owner, sessions in changed.session_logs.items():
        recorded = [event.session for event in events if isinstance(event, Arrival) and event.owner == owner]
        if [s for s in sessions if s.arrival < until] != [s for s in recorded if s.arrival < until]:
            renewed.add("arrival")
    if (
        before.prices_published_at(before.start) != after.prices_published_at(after.start)
        or before.earlier_price_days != after.earlier_price_days
        or original.given_prices != changed.given_prices
    ):
        renewed.add("prices")
    if original.given_calls != changed.given_calls or before.has_market != after.has_market:
        renewed.add("reserve_call")
    return renewed


def first_days(setup: Setup, days: int) -> Setup:
    if days >= (setup.scenario.days or 0):
        return setup
    shorter = setup.scenario.model_copy(update={"days": days})
    recorded_days = setup.recorded_days or setup.scenario.days
    return setup.model_copy(update={"scenario": shorter, "recorded_days": recorded_days})


def compare(recorded: Recording, replayed: Recording) -> Comparison:
    """Counts the decisions that are the same, up to the first that is not.

    If either ends early, its last moment is left out, since it lacks some of that moment's events.
    """
    last = max((message.header.timestamp for message in recorded.messages()), default=None)
    if last is None:
        return Comparison(recorded.header.release)
    end = min(last, replayed.setup.ends_at or last)
    is_whole = end == recorded.setup.scenario.ends_at

    def decisions(recording: Recording) -> Iterator[Message[Any]]:
        messages = (m for m in recording.messages() if m.header.source not in (SIMULATOR, *OUTSIDERS))
        messages = (m for m in messages if not isinstance(m.payload, SetAside | Silence))
        return takewhile(
            lambda m: m.header.timestamp <= end if is_whole else m.header.timestamp < end, messages
        )

    comparison = Comparison(recorded.header.release)
    comparison.take(decisions(recorded), decisions(replayed))
    return comparison
