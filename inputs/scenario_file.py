"""Loads a scenario file together with the depots and session logs that it names."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from fleetvpp.agents.site.fleet.parking import depot_split
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.inputs.building_series import attach_building
from fleetvpp.inputs.clashing_ids import check_ids
from fleetvpp.inputs.community_setup import attach_community
from fleetvpp.inputs.demo_files import write_demo
from fleetvpp.inputs.depot_folder import read_depot
from fleetvpp.inputs.idle_keys import idle_keys
from fleetvpp.inputs.market_series import attach_activations, attach_prices
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.files import FileReading
from fleetvpp.protocol.scenario.plant import SCENARIO_VERSION, known_zone
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.activations import read_activations
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import COLUMN_MEANINGS, UNIT_MEANINGS, Hints
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.series.building import read_building
from fleetvpp.tables.session_log import SessionLog, read_session_columns
from fleetvpp.tables.text import read_text, read_toml

_NO_PAST_LOAD = (
    "Vans have no load before the start, so for two days charging on arrival is taken to forecast them"
    " without error."
)
_KNOWLEDGE = {
    "stated": "Departure and energy are taken as known at plug-in. A real charger knows neither.",
    "learned": "Departure and energy are guessed at plug-in, from earlier sessions.",
}


def load_setup(path: Path) -> Setup:
    """Takes a scenario.toml, its folder, or the setup.json of a run."""
    if path.is_dir():
        path /= "scenario.toml"
    try:
        if path.suffix.lower() == ".json":
            return Setup.model_validate_json(read_text(path))
        content = read_toml(path)
        if isinstance(version := content.get("version"), int) and version > SCENARIO_VERSION:
            raise InputError(f"{path}: version: scenario version {version} needs a later release of fleetvpp")
        scenario = Scenario.model_validate(_with_offsets(content, content.get("timezone", "UTC")))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None

    _check_files(path, scenario)
    _anchor_hosts_files(path.parent, scenario)
    setup = Setup(plant=scenario.name, scenario=scenario)
    _attach_depots(setup, path)
    attach_community(setup, path)
    _check_incidents(setup, path)
    _attach_simulator_files(setup, path)
    check_ids(setup, path)
    setup.assumptions += _invented_prices(scenario)
    setup.assumptions += idle_keys(setup)
    setup.assumptions = list(dict.fromkeys(setup.assumptions))  # Several files may rest on the same.
    return setup


def _invented_prices(scenario: Scenario) -> Iterator[str]:
    """The simulator is on by default, so a real site could plan on its prices unawares."""
    for name in () if scenario.simulator.prices else scenario.price_takers:
        if (tariff := scenario.sbvpp[name].tariff) and tariff.uses_day_ahead:
            yield f"The day-ahead prices of {name} are the simulator's own, and come from no file or feed."


def load_demo(live: bool) -> Setup:
    with tempfile.TemporaryDirectory() as folder:
        return load_setup(write_demo(Path(folder), live))


def _attach_depots(setup: Setup, path: Path) -> None:
    scenario = setup.scenario
    for name, company in scenario.sbvpp.items():
        if company.depot is not None:
            folder = path.parent / company.depot
            if not folder.exists():
                raise InputError(f"{path}: sbvpp.{name}.depot: there is no folder or workbook {folder}")
            with _reading(path, scenario, company.depot) as hints:
                setup.depots[name] = read_depot(folder, scenario.zone, hints, setup.assumptions)
            if scenario.timing_of(name) == "market":
                setup.assumptions.append(_NO_PAST_LOAD)
        if company.regulation:
            try:
                split = depot_split(company.regulation, setup.depots[name], company.limit_kw)
            except ValueError as error:
                raise InputError(f"{path}: sbvpp.{name}.regulation.{error}") from None
            setup.assumptions += [f"sbvpp.{name}.regulation: {warning}." for warning in split.warnings]


def _check_incidents(setup: Setup, path: Path) -> None:
    changes = {name: Changes() for name in setup.depots}
    numbered = enumerate(setup.scenario.simulator.incidents, 1)
    for number, incident in sorted(numbered, key=lambda pair: pair[1].announced):
        try:
            changes[incident.company].take(incident, setup.depots[incident.company])
        except ValueError as error:
            raise InputError(f"{path}: simulator.incidents[{number}]: {error}") from None


def _attach_simulator_files(setup: Setup, path: Path) -> None:
    scenario = setup.scenario
    for name, fleet in scenario.simulator.fleets.items():
        if fleet.sessions is not None:
            file = _existing(path, f"simulator.fleets.{name}.sessions", fleet.sessions)
            with _reading(path, scenario, fleet.sessions) as hints:
                log = read_session_columns(file, scenario.timezone, hints)
            attach_log(setup, name, log.log_between(scenario.history_from, scenario.ends_at))
    for name, building in scenario.simulator.buildings.items():
        file = _existing(path, f"simulator.buildings.{name}.file", building.file)
        with _reading(path, scenario, building.file) as hints:
            attach_building(setup, name, file, read_building(file, scenario.timezone, hints))
    if prices := scenario.simulator.prices:
        file = _existing(path, "simulator.prices.file", prices.file)
        with _reading(path, scenario, prices.file) as hints:
            attach_prices(setup, file, prices, read_prices(file, scenario.timezone, prices.price_zone, hints))
    if calls := scenario.simulator.activations:
        file = _existing(path, "simulator.activations.file", calls.file)
        with _reading(path, scenario, calls.file) as hints:
            attach_activations(setup, file, calls, read_activations(file, scenario.timezone, hints))


def _existing(path: Path, key: str, name: str) -> Path:
    if not (file := path.parent / name).is_file():
        raise InputError(f"{path}: {key}: there is no file {file}")
    return file


def _check_files(path: Path, scenario: Scenario) -> None:
    simulator = scenario.simulator
    named = {company.depot for company in scenario.sbvpp.values()}
    named |= {fleet.sessions for fleet in simulator.fleets.values()}
    named |= {building.file for building in simulator.buildings.values()}
    named |= {series.file for series in (simulator.prices, simulator.activations) if series}
    for name in scenario.files:
        if feed := next((key for key, config in scenario.feed.items() if config.file == name), None):
            raise InputError(f"{path}: files.{name}: for a feed's file, these keys go in feed.{feed}.reading")
        if name not in named:
            raise InputError(f"{path}: files: the scenario names no file or depot {name!r}")
    readings = {f"files.{name}": reading for name, reading in scenario.files.items()}
    readings |= {f"feed.{name}.reading": feed.reading for name, feed in scenario.feed.items()}
    for place, reading in readings.items():
        for key, meanings in (("columns", COLUMN_MEANINGS), ("units", UNIT_MEANINGS)):
            for unknown in sorted(set(getattr(reading, key)) - set(meanings)):
                raise InputError(f"{path}: {place}.{key}: {unknown!r} is not one of {', '.join(meanings)}")


@contextmanager
def _reading(path: Path, scenario: Scenario, name: str) -> Iterator[Hints]:
    """A reader's message names a command's option; this adds where a scenario says the same."""
    try:
        yield Hints(**dict(scenario.files.get(name, FileReading())))
    except InputError as error:
        if option := re.search(
            r" --(columns|units|date-order|decimal|encoding|sheet|price-zone)", str(error)
        ):
            table = "simulator.prices" if option[1] == "price-zone" else f'files."{name}"'
            raise InputError(
                f"{error}. In {path}, that is {option[1].replace('-', '_')} under [{table}]"
            ) from None
        raise


def _anchor_hosts_files(folder: Path, scenario: Scenario) -> None:
    """Only the gateway's or the feed's host has these files, so they are neither read nor looked for."""
    for ocpp in (gateway.ocpp for gateway in scenario.gateway.values()):
        for key, name in ocpp.files.items():
            setattr(ocpp, key, str((folder / name).absolute()))
    for feed in scenario.feed.values():
        for key, name in feed.files.items():
            setattr(feed, key, str((folder / name).absolute()))


def _with_offsets(value: Any, timezone: Any) -> Any:
    """Times without an offset are local. A bad zone is left for the scenario to name."""
    if isinstance(value, dict):
        return {key: _with_offsets(item, timezone) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_offsets(item, timezone) for item in value]
    if isinstance(value, datetime) and value.tzinfo is None:
        with suppress(ValueError, TypeError):
            return value.replace(tzinfo=ZoneInfo(known_zone(timezone)))
    return value


def attach_log(setup: Setup, company: str, log: SessionLog) -> None:
    scenario = setup.scenario
    since, until = scenario.history_from, scenario.ends_at
    wanted = (s for s in log.sessions if s.departure > since and (until is None or s.arrival < until))
    setup.session_logs[company] = [Session(**session._asdict()) for session in wanted]
    simulated = {
        (False, False): "prices, fees and calls for reserve",
        (True, False): "fees and calls for reserve",
        (False, True): "prices and fees",
        (True, True): "fees",
    }[bool(scenario.simulator.prices), bool(scenario.simulator.activations)]
    setup.assumptions += [*log.assumptions, _KNOWLEDGE[scenario.sbvpp[company].departures]]
    if scenario.has_market:
        setup.assumptions.append(f"The market is simulated: its {simulated} are not those of the log's time.")
