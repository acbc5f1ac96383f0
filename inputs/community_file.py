"""Reads a community file, and the profiles and price files that it names, for one day or for many."""

import datetime as dt
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, ValidationError

from fleetvpp.agents.community.day_problem import participant_of
from fleetvpp.protocol.base import Section, explain
from fleetvpp.protocol.community import PROFILE_KEYS, Community, DaySteps, Price, StepMinutes
from fleetvpp.protocol.scenario.plant import Zone
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.prices import read_prices
from fleetvpp.tables.series.periods import Series, means_over
from fleetvpp.tables.series.profiles import read_profile
from fleetvpp.tables.text import read_toml, warn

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
        self.date, self._step_minutes = head.date, head.step_minutes
        self._timezone = timezone or head.timezone
        self._series: dict[tuple[str | None, ...], Series | list[float]] = {}

    @property
    def is_dated(self) -> bool:
        """Whether a day that has been read took anything from a file with times."""
        return any(isinstance(series, Series) for series in self._series.values())

    def steps(self, day: dt.date | None) -> DaySteps:
        return DaySteps(self._step_minutes, day, ZoneInfo(self._timezone or "UTC"))

    def read(self, day: dt.date | None) -> Community:
        content = {key: value for key, value in self._content.items() if key not in ("date", "timezone")}
        steps, key = self.steps(day), ""
        if not steps.count:
            raise InputError(f"{self.path}: date: the clocks of {self._timezone} skipped {day}")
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
        if isinstance(series, Series):
            name = source.csv or source.price_file
            if day is None or self._timezone is None:
                raise ValueError(f"{key}: {name} has times, so give the keys date and timezone at the top")
            steps = self.steps(day)
            values = _means_by_step(series, steps)
            if len(missing := np.flatnonzero(np.isnan(values))):
                raise ValueError(f"{key}: {name} has nothing for {day} at {steps.clock(missing[0])}")
        else:
            values = series
        factor = source.factor / (1000 if source.price_file else 1)
        return [round(value * factor + source.plus, 9) for value in values]

    def _read(self, source: _Source) -> Series | list[float]:
        known_as = source.csv, source.column, source.price_file, source.price_zone
        if known_as not in self._series:
            if source.csv and source.column and not (source.price_file or source.price_zone):
                path = self.path.parent / source.csv
                self._series[known_as] = read_profile(path, source.column, self._timezone)
            elif source.price_file and not (source.csv or source.column):
                path = self.path.parent / source.price_file
                prices = read_prices(path, self._timezone, source.price_zone)
                warn(path, prices.warnings)
                self._series[known_as] = Series(prices.starts, prices.lengths, prices.prices_per_mwh)
            else:
                raise ValueError("give csv and column, or price_file and perhaps price_zone")
        return self._series[known_as]


def _means_by_step(series: Series, steps: DaySteps) -> list[float]:
    """NaN in a step that the series does not cover."""
    edges_s = np.array([round(edge.timestamp()) for edge in steps.edges])
    means = np.empty(steps.count)
    for length_s in set(np.diff(edges_s).tolist()):
        alike = np.diff(edges_s) == length_s
        means[alike] = means_over(series.starts, series.lengths, series.values, edges_s[:-1][alike], length_s)
    return [float(mean) for mean in means]
