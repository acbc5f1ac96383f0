"""Lays a building's file over a scenario's days."""

from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.quarters import HOUR, at_second
from fleetvpp.protocol.setup import BuildingLoad, Setup
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.series.building import BuildingTable

# A meter misses a reading now and then. Beyond this, the last value says little about the gap.
LONGEST_BRIDGED_GAP = timedelta(hours=2)
# The simulator takes a turn at each change, so finer readings are averaged.
FINEST_STEP_S = 60


def attach_building(setup: Setup, company: str, path: Path, table: BuildingTable) -> None:
    """The file must cover the run. Of the history days it may lack any part."""
    scenario = setup.scenario
    if scenario.ends_at is None:
        raise InputError(f"{path}: a scenario that plays a building's file needs `days`")
    setup.assumptions.append(f"The building of {company} draws as in {path.name}.")
    setup.assumptions += [f"{path.name}: {warning}" for warning in table.warnings]
    if np.median(table.length_s) < FINEST_STEP_S:
        table = _by_minute(table)
        setup.assumptions.append(f"{path.name}: its values are averaged over each minute.")

    loads = _loads_near(table, scenario.history_from.timestamp(), scenario.ends_at.timestamp())
    if bridged_h := _bridge_gaps(loads):
        setup.assumptions.append(
            f"{bridged_h:g} h are missing from {path.name}, in short gaps that keep the value before them."
        )
    loads = setup.buildings[company] = clip(loads, scenario.history_from, scenario.ends_at)

    covered_until = scenario.starts_at
    for load in loads:
        if load.start <= covered_until < load.end:
            covered_until = load.end
    if covered_until < scenario.ends_at:
        resumes_at = next((load.start for load in loads if load.start > covered_until), scenario.ends_at)
        first = at_second(int(table.start_s[0]))
        last = at_second(int(table.start_s[-1] + table.length_s[-1]))
        raise InputError(
            f"{path}: it has no load from {scenario.local_text(covered_until)} to"
            f" {scenario.local_text(resumes_at)}, and must cover the scenario's days;"
            f" it runs from {scenario.local_text(first)} to {scenario.local_text(last)}"
        )
    history_h = (scenario.starts_at - scenario.history_from) / HOUR
    known_h = sum(load.hours for load in clip(loads, until=scenario.starts_at))
    if known_h < history_h - 1e-6:
        setup.assumptions.append(f"{path.name} has only {known_h:g} of the {history_h:g} h of history.")
    peak_kw = max(load.net_kw for load in clip(loads, since=scenario.starts_at))
    if peak_kw > (sure_kw := scenario.sure_kw(company)):
        limit = (
            "its connection"
            if sure_kw == scenario.sbvpp[company].limit_kw
            else "its sure share of the feeder"
        )
        setup.assumptions.append(
            f"The building of {company} alone draws up to {peak_kw:g} kW, above {limit}, {sure_kw:g} kW."
        )


def _by_minute(table: BuildingTable) -> BuildingTable:
    minutes, minute_of_row = np.unique(table.start_s // FINEST_STEP_S, return_inverse=True)
    seconds = np.bincount(minute_of_row, table.length_s)
    return BuildingTable(
        start_s=minutes * FINEST_STEP_S,
        length_s=np.full(len(minutes), FINEST_STEP_S),
        load_kw=np.bincount(minute_of_row, table.load_kw * table.length_s) / seconds,
        solar_kw=np.bincount(minute_of_row, table.solar_kw * table.length_s) / seconds,
        warnings=table.warnings,
    )


def _loads_near(table: BuildingTable, since_s: float, until_s: float) -> list[BuildingLoad]:
    """The rows between two times, and those just outside, which show that a gap at either end is short."""
    margin_s = LONGEST_BRIDGED_GAP.total_seconds()
    end_s = table.start_s + table.length_s
    rows = (end_s >= since_s - margin_s) & (table.start_s <= until_s + margin_s)
    columns = (column[rows].tolist() for column in (table.start_s, end_s, table.load_kw, table.solar_kw))
    return [
        BuildingLoad(start=at_second(start), end=at_second(end), load_kw=load_kw, solar_kw=solar_kw)
        for start, end, load_kw, solar_kw in zip(*columns, strict=True)
    ]


def _bridge_gaps(loads: list[BuildingLoad]) -> float:
    """Lengthens the load before each short gap. Returns the hours gained."""
    bridged = timedelta()
    for load, following in pairwise(loads):
        if (gap := following.start - load.end) <= LONGEST_BRIDGED_GAP:
            load.end = following.start
            bridged += gap
    return bridged / HOUR
