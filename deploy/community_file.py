"""Reads a community file, and the profiles and price files that it names, for one day or for many."""

import datetime as dt
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, ValidationError

from fleetvpp.agents.community.day_problem import participant_of
from fleetvpp.protocol.base import Section, explain
from fleetvpp.protocol.community import PROFILE_KEYS, Community, DaySteps, Price, StepMinutes
from fleetvpp.protocol.scenario import Zone
from fleetvpp.tables.contents import shown
from fleetvpp.tables.csv_table import knowing
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS
from fleetvpp.tables.numbers import not_a_number
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.series import in_order, means_over
from fleetvpp.tables.series_table import read_periods, time_columns
from fleetvpp.tables.sheet import Cells, open_sheet
from fleetvpp.tables.text import read_toml, warn
from fleetvpp.tables.times import as_datetimes
from fleetvpp.tables.words import squeezed

COMMUNITY_VERSION = 1


class _Head(Section):
    date: dt.date | None = Field(default=None, ge=dt.date(1971, 1, 1), le=dt.date(2150, 1, 1))
    timezone: Zone | None = None
    step_minutes: StepMinutes = 60


class _Source(Section):
    """A profile that is kept in another file."""

    csv: str | None = Field(default=None, pattern=r"^[^\x00]+$")
    column: str | None = None
    price_file: str | None = Field(default=None, pattern=r"^[^\x00]+$")
    price_zone: str | None = None
    factor: Price = 1
    plus: Price = 0


@dataclass(frozen=True)
class _Timed:
    starts: list[dt.datetime]
    lengths: list[dt.timedelta]
    values: list[float]

    def over(self, steps: DaySteps) -> list[float]:
        edges_s = np.array([round(edge.timestamp()) for edge in steps.edges])
        means = np.empty(steps.count)
        for length_s in set(np.diff(edges_s).tolist()):
            alike = np.diff(edges_s) == length_s
            means[alike] = means_over(self.starts, self.lengths, self.values, edges_s[:-1][alike], length_s)
        return [float(mean) for mean in means]


class CommunityFile:
    """`timezone`, if given, is the scenario's, which the file may not contradict."""

    def __init__(self, path: Path, timezone: str | None = None) -> None:
        self.path, self._content = path, read_toml(path)
        if isinstance(version := self._content.get("version"), int) and version > COMMUNITY_VERSION:
            raise InputError(
                f"{path}: version: community version {version} needs a later release of fleetvpp"
            )
        try:
            head = _Head.model_validate({k: v for k, v in self._content.items() if k in _Head.model_fields})
        except ValidationError as error:
            raise InputError(f"{path}: {explain(error)}") from None
        if timezone and head.timezone not in (None, timezone):
            raise InputError(f"{path}: timezone: it must be the scenario's, {timezone}")
        self.date, self._timezone, self._step_minutes = (
            head.date,
            timezone or head.timezone,
            head.step_minutes,
        )
        self._series: dict[tuple[str | None, ...], _Timed | list[float]] = {}

    @property
    def is_dated(self) -> bool:
        """Whether a day that has been read took anything from a file with times."""
        return any(isinstance(series, _Timed) for series in self._series.values())

    def steps(self, day: dt.date | None) -> DaySteps:
        return DaySteps(self._step_minutes, day, ZoneInfo(self._timezone or "UTC"))

    def read(self, day: dt.date | None) -> Community:
        content = {key: value for key, value in self._content.items() if key not in ("date", "timezone")}
        steps, key = self.steps(day), ""
        try:
            community = Community.model_validate(self._filled(content, "", day), extra="forbid")
            steps.check(community)
            for number, member in enumerate(community.members, 1):
                key = f"members[{number}]."
                participant_of(member, steps)
        except ValidationError as error:
            raise InputError(f"{self.path}: {explain(error)}") from None
        except ValueError as error:
            raise InputError(f"{self.path}: {key}{error}") from None
        return community

    def _filled(self, value: Any, key: str, day: dt.date | None) -> Any:
        """Puts numbers in the place of each profile that names a file."""
        if key.rpartition(".")[2] in PROFILE_KEYS:
            return self._profile(value, key, day) if isinstance(value, dict) else value
        if isinstance(value, dict):
            return {
                name: self._filled(item, f"{key}.{name}".lstrip("."), day) for name, item in value.items()
            }
        if isinstance(value, list):
            return [self._filled(item, f"{key}[{number}]", day) for number, item in enumerate(value, 1)]
        return value

    def _profile(self, given: dict[str, Any], key: str, day: dt.date | None) -> list[float]:
        try:
            source = _Source.model_validate(given)
            series = self._read(source)
        except ValidationError as error:
            raise ValueError(f"{key}.{explain(error, most=1)}") from None
        except (InputError, ValueError) as error:
            cause = str(error).replace("--timezone", "the key timezone").replace("--price-zone", "price_zone")
            raise ValueError(f"{key}: {cause}") from None
        if isinstance(series, _Timed):
            name = source.csv or source.price_file
            if day is None or self._timezone is None:
                raise ValueError(f"{key}: {name} has times, so give the keys date and timezone at the top")
            steps = self.steps(day)
            values = series.over(steps)
            if len(missing := np.flatnonzero(np.isnan(values))):
                raise ValueError(f"{key}: {name} has nothing for {day} at {steps.clock(missing[0])}")
        else:
            values = series
        factor = source.factor / (1000 if source.price_file else 1)
        return [round(value * factor + source.plus, 9) for value in values]

    def _read(self, source: _Source) -> _Timed | list[float]:
        known_as = source.csv, source.column, source.price_file, source.price_zone
        if known_as not in self._series:
            if source.csv and source.column and not (source.price_file or source.price_zone):
                self._series[known_as] = _read_column(
                    self.path.parent / source.csv, source.column, self._timezone
                )
            elif source.price_file and not (source.csv or source.column):
                path = self.path.parent / source.price_file
                prices = read_prices(path, self._timezone, source.price_zone)
                warn(path, prices.warnings)
                self._series[known_as] = _Timed(prices.starts, prices.lengths, prices.prices_per_mwh)
            else:
                raise ValueError("give csv and column, or price_file and perhaps price_zone")
        return self._series[known_as]


def _line_without_clock(cells: Cells) -> int | None:
    """In a table whose first column has times of day."""
    has_clock = [bool(re.match(r"\d\d?:\d\d", text)) for text in cells.columns[0]]
    return cells.lines[has_clock.index(False)] if any(has_clock) and not all(has_clock) else None


def _read_column(path: Path, name: str, timezone: str | None) -> _Timed | list[float]:
    """With dates and times beside it, a column is read by them; otherwise it has one row a step."""
    sheet = open_sheet(path, NO_HINTS, knowing([name]))
    matches = [n for n, header in enumerate(sheet.headers) if header == name] or [
        n for n, header in enumerate(sheet.headers) if squeezed(header) == squeezed(name)
    ]
    if len(matches) != 1:
        raise InputError(
            f"{sheet.place}: {len(matches) or 'no'} columns are named {name!r} among {shown(sheet.headers)}"
        )
    try:
        times = time_columns(sheet)
    except InputError:
        times = None
    cells = sheet.take(list(dict.fromkeys([0, *matches, *(times.used if times else ())])))
    sheet.refuse_overfull(cells)
    texts = cells.columns[matches[0]]
    numbers = sheet.numbers(matches[0], texts)
    if odd := [unit for unit in numbers.units if squeezed(unit) != "kw"]:
        raise InputError(
            f"{sheet.place}: {name} has values in {odd[0]!r}; give plain numbers, and use factor"
        )
    series: _Timed | list[float] = numbers.values.tolist()
    if times:
        periods = read_periods(sheet, times, cells, timezone)
        start_s, length_s, values = in_order(sheet.place, periods, numbers.values, "value", sheet.notes)
        series = _Timed(
            as_datetimes(start_s), [dt.timedelta(seconds=s) for s in length_s.tolist()], values.tolist()
        )
    elif len(unread := np.flatnonzero(np.isnan(numbers.values))):
        raise InputError(
            f"{sheet.place}, line {cells.lines[unread[0]]}: {name}: {not_a_number(texts[unread[0]])}"
        )
    elif odd_line := _line_without_clock(cells):
        raise InputError(
            f"{sheet.place}, line {odd_line}: unlike the rest it has no time of day; is it a total?"
        )
    elif len(texts) < 2:
        raise InputError(f"{sheet.place}: {name} needs a row for each step")
    warn(sheet.place, sheet.notes)
    return series
