"""Builds a scenario around a log of charging sessions: a hierarchy with a market, or one site on a tariff."""

import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import date, datetime
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import ValidationError

from fleetvpp.inputs.building_series import attach_building
from fleetvpp.inputs.market_series import attach_activations, attach_prices
from fleetvpp.inputs.scenario_file import attach_log
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.quarters import DAY, local_time
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.files import ActivationFile, PriceFile
from fleetvpp.protocol.scenario.tariff import TariffConfig
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.activations import read_activations
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints, read_with_fewest_hints
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.series.building import BuildingTable, read_building
from fleetvpp.tables.session_log import SessionColumns, read_session_columns
from fleetvpp.tables.text import read_toml

COMPANY = "site"
# The comparison needs the load of two days before; a week also shows the weekdays' pattern.
LEAST_HISTORY_DAYS, DEFAULT_HISTORY_DAYS = 2, 7
MOST_DAYS = 3660  # Of any scenario.

_HEAD = """\
# The scenario in which the log was replayed. Change it and pass it as --scenario to ask "what if".
version = 1
name = "replay"
timezone = "{timezone}"
start = {start}
days = {days}
"""
_IN_A_MARKET = """
[dvpp.distributor.feeders.feeder]
limit_kw = {limit_kw}

[rvpp.retailer]
contracted_kw = {limit_kw}
tariff = [{{ starts = 00:00:00, price_per_kwh = 0.30 }}]
contracts = {{ {company} = {{}} }}

[sbvpp.{company}]
feeder = "feeder"
limit_kw = {limit_kw}{limit_remark}
departures = "{departures}"
"""
_ON_A_TARIFF = """\
market.party = "none"

[sbvpp.{company}]
limit_kw = {limit_kw}{limit_remark}
departures = "{departures}"

[sbvpp.{company}.tariff]
{tariff}"""
_SIMULATOR = """
[simulator]
history_days = 28

[simulator.fleets.{company}]
sessions = {path}
"""


@dataclass(frozen=True)
class Sources:
    """How the log is read, and the files and the limit that it is played against."""

    hints: Hints = NO_HINTS
    prices: PriceFile | None = None
    activations: ActivationFile | None = None
    tariff: Path | None = None
    building: Path | None = None
    limit_kw: float | None = None

    @property
    def files(self) -> list[Path]:
        series = [Path(source.file) for source in (self.prices, self.activations) if source]
        return [*series, *filter(None, (self.tariff, self.building))]


def setup_for_log(
    path: Path,
    start: date | None,
    days: int | None,
    timezone: str | None,
    departures: str,
    sources: Sources | None = None,
) -> tuple[Setup, str]:
    """The setup, and its scenario file's text."""
    sources = sources or Sources()
    tariff = _read_tariff(sources.tariff, sources) if sources.tariff else None
    log = read_session_columns(path, timezone, sources.hints)
    start, days = _days_to_play(path, log, start, days)
    hints_of = {path: sources.hints}
    building = None
    if sources.building:
        read_load = partial(read_building, sources.building, log.timezone)
        building, hints_of[sources.building] = read_with_fewest_hints(read_load, sources.hints)
    tariff_keys = tariff.model_dump(exclude_defaults=True) if tariff else {}
    text = (_HEAD + (_ON_A_TARIFF if tariff else _IN_A_MARKET) + _SIMULATOR).format(
        timezone=log.timezone,
        start=start,
        days=days,
        limit_kw=sources.limit_kw or _ample_limit_kw(log, building),
        limit_remark="" if sources.limit_kw else "  # Enough for every charger at once.",
        tariff="".join(f"{key} = {_toml(value)}\n" for key, value in tariff_keys.items()),
        company=COMPANY,
        departures=departures,
        path=_toml(path),
    )
    text += _table(f"simulator.buildings.{COMPANY}", {"file": sources.building})
    prices = activations = None
    if sources.prices:
        file, zone = Path(sources.prices.file), sources.prices.price_zone
        read = partial(read_prices, file, log.timezone, zone)
        prices, hints_of[file] = read_with_fewest_hints(read, sources.hints)
        text += _table("simulator.prices", dict(sources.prices) | {"file": file})
    if sources.activations:
        file = Path(sources.activations.file)
        read_calls = partial(read_activations, file, log.timezone)
        activations, hints_of[file] = read_with_fewest_hints(read_calls, sources.hints)
        text += _table("simulator.activations", dict(sources.activations) | {"file": file})
    for file, hints in {file.resolve(): hints for file, hints in hints_of.items()}.items():
        text += _table(f"files.{_toml(file)}", asdict(hints))
    scenario = Scenario.model_validate(tomllib.loads(text))
    setup = Setup(plant=scenario.name, scenario=scenario)
    attach_log(setup, COMPANY, log.log_between(scenario.history_from, scenario.ends_at))
    if sources.prices and prices:
        attach_prices(setup, Path(sources.prices.file), sources.prices, prices)
    if sources.activations and activations:
        attach_activations(setup, Path(sources.activations.file), sources.activations, activations)
    if sources.building and building:
        attach_building(setup, COMPANY, sources.building, building)
    if not sources.limit_kw:
        setup.assumptions.append("The site's connection can feed every charger at once.")
    if not _arrivals_in(log, start, days):
        setup.assumptions.append("No session of the log arrives in these days (see --from).")
    if (start - _arrival_day(log, 0)).days < LEAST_HISTORY_DAYS + 1:
        effect = (
            "At first the site cannot foresee arrivals or its peak."
            if tariff
            else "Until the aggregator has seen a whole day it buys no baseline and charges on arrival,"
            " and the comparison lacks the load of two days before."
        )
        setup.assumptions.append(f"There is little history before the first day. {effect}")
    return setup, text


def _read_tariff(path: Path, sources: Sources) -> TariffConfig:
    try:
        tariff = TariffConfig.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    if sources.activations:
        raise InputError("--activations: with --tariff the site is no market party, and sells no reserve")
    if tariff.uses_day_ahead and not sources.prices:
        raise InputError(f"{path}: this tariff follows day-ahead prices; give them with --prices")
    if sources.prices and not tariff.uses_day_ahead:
        raise InputError(f"--prices: they have no effect, since {path} lacks day_ahead = true")
    return tariff


def _ample_limit_kw(log: SessionColumns, building: BuildingTable | None) -> int:
    """Enough for every charger at once, beside the building at its highest."""
    power_kw = np.zeros(len(log.chargers.names))
    np.maximum.at(power_kw, log.chargers.codes, log.max_power_kw)
    building_kw = (building.load_kw - building.solar_kw).max(initial=0) if building else 0
    return int(math.fsum(power_kw) + building_kw) + 1


def _days_to_play(path: Path, log: SessionColumns, start: date | None, days: int | None) -> tuple[date, int]:
    """The first, and how many."""
    first, last = _arrival_day(log, 0), _arrival_day(log, -1)
    if start is None:
        span_days = (last - first).days
        history_days = min(DEFAULT_HISTORY_DAYS, max(LEAST_HISTORY_DAYS, span_days // 2))
        start = first + min(history_days, span_days) * DAY
        if days and not _arrivals_in(log, start, days):
            later = (start + number * DAY for number in range((last - start).days + 1))
            start = max(later, key=partial(_arrivals_in, log, days=days))
            log.assumptions.append(
                f"The log's first days are sparse, so its busiest are played, from {start}."
            )
    days = days or min((last - start).days + 1, MOST_DAYS)
    if start > last or (first - start).days >= days:
        raise InputError(
            f"{path}: no session arrives in the days asked for; the log runs from {first} to {last}"
        )
    return start, days


def _arrival_day(log: SessionColumns, index: int) -> date:
    return datetime.fromtimestamp(log.arrival_s[index], ZoneInfo(log.timezone)).date()


def _arrivals_in(log: SessionColumns, first_day: date, days: int) -> int:
    edges_s = [local_time(first_day + n * DAY, ZoneInfo(log.timezone)).timestamp() for n in (0, days)]
    before, until = log.arrival_s.searchsorted(np.array(edges_s, np.int64))
    return int(until - before)


def _table(name: str, keys: Mapping[str, object]) -> str:
    lines = [f"{key} = {_toml(value)}\n" for key, value in keys.items() if value]
    return f"\n[{name}]\n{''.join(lines)}" if lines else ""


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, Path):
        value = str(value.resolve())
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)
