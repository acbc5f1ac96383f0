"""Reads a depot: a folder of tables, or the sheets of one workbook."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, TypeVar

from pydantic import AwareDatetime, ValidationError

from fleetvpp.protocol.base import Identifier, Model, PowerLimit, explain
from fleetvpp.protocol.depot import (
    Depot,
    DepotSettings,
    Driver,
    Maintenance,
    Plug,
    Price,
    Route,
    RouteLeg,
    Unavailability,
    Vehicle,
)
from fleetvpp.tables.cells.times import in_utc
from fleetvpp.tables.cells.words import folded
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.table_set import TableSet
from fleetvpp.tables.text import warn

M = TypeVar("M", bound=Model)
C = TypeVar("C", bound=Unavailability)
# Gives a row the fields that come from another table.
More = Callable[[dict[str, Any]], dict[str, Any]]


class _LegRow(RouteLeg):
    route_id: Identifier


_MODELS: dict[str, type[Model]] = {
    "routes": Route,
    "vehicles": Vehicle,
    "drivers": Driver,
    "plugs": Plug,
    "legs": _LegRow,
    "unavailable": Unavailability,
    "maintenance": Maintenance,
    "limits": PowerLimit,
    "prices": Price,
}
_REQUIRED = ("routes", "vehicles", "drivers", "plugs")
_TIME_COLUMNS = ("earliest_start", "latest_end", "start", "end")


def read_depot(
    folder: Path, zone: tzinfo, hints: Hints = NO_HINTS, assumptions: list[str] | None = None
) -> Depot:
    """`folder` may also be a workbook. Times without an offset are in `zone`, as `assumptions` then says."""
    tables = TableSet(folder, {name: list(model.model_fields) for name, model in _MODELS.items()}, hints)
    place, content = tables.settings("depot")
    tables.require(_REQUIRED)
    said = f"A depot's times without an offset are in {zone}."
    if tables.read_times(_TIME_COLUMNS, zone) and assumptions is not None and said not in assumptions:
        assumptions.append(said)
    if isinstance(content.get("start"), datetime):
        content["start"] = in_utc(content["start"], zone)
    try:
        settings = DepotSettings.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{place}: {explain(error)}") from None

    # Vehicles, drivers and plugs share one set of ids, since unavailable.csv may name any of them.
    resources: dict[str, str] = {}
    legs = _legs(tables)
    depot = Depot(
        settings=settings,
        routes=_identified(
            tables, "routes", Route, {}, lambda row: {"legs": legs.pop(row["route_id"], (0, []))[1]}
        ),
        vehicles=_identified(tables, "vehicles", Vehicle, resources),
        drivers=_identified(tables, "drivers", Driver, resources),
        plugs=_identified(tables, "plugs", Plug, resources),
        unavailable=_closures(tables, "unavailable", Unavailability, resources),
        maintenance=_closures(tables, "maintenance", Maintenance, resources),
        limits=[limit for _, limit in _rows(tables, "limits", PowerLimit)],
        prices=[price for _, price in _rows(tables, "prices", Price)],
    )
    for route_id, (line, _) in legs.items():
        raise InputError(f"{tables.place('legs', line)}: {route_id!r} is not in {tables.label('routes')}")
    if not depot.vehicles:
        raise InputError(f"{tables.place('vehicles')}: a depot needs at least one vehicle")
    _unify_connectors(folder, [*depot.vehicles, *depot.plugs])
    return depot


def _unify_connectors(folder: Path, users: list[Vehicle | Plug]) -> None:
    """A van with "Type 2" would never charge at a plug with "type2"."""
    usual: dict[str, str] = {}
    for spelling, _ in Counter(user.connector for user in users).most_common():
        if (first := usual.setdefault(_letters(spelling), spelling)) != spelling:
            warn(folder, [f"The connector {spelling!r} is taken to be {first!r}."])
    for user in users:
        user.connector = usual[_letters(user.connector)]


def _letters(connector: str) -> str:
    return re.sub(r"[\s._-]", "", folded(connector))


def _legs(tables: TableSet) -> dict[str, tuple[int, list[RouteLeg]]]:
    """By route: the line of its first leg, and its legs."""
    legs: dict[str, tuple[int, list[RouteLeg]]] = {}
    for line, row in _rows(tables, "legs", _LegRow):
        legs.setdefault(row.route_id, (line, []))[1].append(RouteLeg(**dict(row)))
    return legs


def _closures(tables: TableSet, name: str, model: type[C], resources: dict[str, str]) -> list[C]:
    rows = _rows(tables, name, model)
    for line, closure in rows:
        if closure.resource_id not in resources:
            raise InputError(
                f"{tables.place(name, line)}: {closure.resource_id!r} is no vehicle, driver or plug"
            )
    return [closure for _, closure in rows]


def _identified(
    tables: TableSet, name: str, model: type[M], taken: dict[str, str], more: More | None = None
) -> list[M]:
    key, rows = next(iter(model.model_fields)), _rows(tables, name, model, more)
    for line, row in rows:
        own_id = getattr(row, key)
        if own_id in taken:
            raise InputError(
                f"{tables.place(name, line)}: {key} {own_id!r} is already used in {taken[own_id]}"
            )
        taken[own_id] = f"{tables.label(name)}, line {line}"
    return [row for _, row in rows]


def _rows(tables: TableSet, name: str, model: type[M], more: More | None = None) -> list[tuple[int, M]]:
    if (table := tables.get(name)) is None:
        return []
    fields = model.model_fields
    if missing := [key for key, field in fields.items() if field.is_required() and key not in table.columns]:
        raise InputError(f"{table.place}: no column named {', '.join(missing)}")
    rows = []
    for index, (line, cells) in enumerate(table.rows):
        values: dict[str, Any] = {}
        for key, field in fields.items():
            if not (field.is_required() or cells.get(key)):
                continue
            try:
                if field.annotation is str:
                    values[key] = cells[key]
                elif field.annotation is AwareDatetime:
                    values[key] = tables.moment(name, key, index)
                else:
                    values[key] = table.number(cells[key], key)
            except ValueError as error:
                raise InputError(f"{tables.place(name, line)}: {key}: {error}") from None
        values |= more(values) if more else {}
        try:
            rows.append((line, model.model_validate(values)))
        except ValidationError as error:
            raise InputError(f"{tables.place(name, line)}: {explain(error)}") from None
    return rows
