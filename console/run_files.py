"""Reads back a run's result files, which every kind of run has, with or without a recording."""

import csv
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import AwareDatetime, ValidationError

from fleetvpp.console.bills import ComparedBill
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.protocol.base import Model, explain
from fleetvpp.protocol.quarters import HOUR, QUARTER, QUARTER_H
from fleetvpp.tables.errors import InputError

T = TypeVar("T")


class Account(Model):
    energy_kwh: float
    imbalance_kwh: float
    energy_cost: float
    imbalance_cost: float
    reserve_revenue: float
    total_cost: float


class Deferred(Model):
    energy_kwh: float = 0
    cost: float = 0


class Sessions(Model):
    arrived: int
    wanted_kwh: float
    still_plugged: int
    left_short: int
    short_kwh: float


class DepotResult(Model):
    routes: int
    driven: int
    under_way: int
    stranded: list[str]
    unserved: dict[str, str]
    energy_kwh: float


class PublicCharging(Model):
    slots: int
    refused: dict[str, str]
    energy_kwh: float


class RestrictionResult(Model):
    start: AwareDatetime
    end: AwareDatetime
    limit_kw: float
    peak_kw: float


class Summary(Model):
    """The part of summary.json that the report shows."""

    scenario: str
    start: AwareDatetime
    end: AwareDatetime
    complete: bool
    imbalance_percent: float | None
    on_arrival_imbalance_percent: float | None
    activated_kwh: float
    cost_saving_percent: float | None
    account: Account
    on_arrival_account: Account
    deferred: Deferred = Deferred()
    lost_rentals: float = 0
    sessions: Sessions
    depots: dict[str, DepotResult]
    public_charging: PublicCharging
    restrictions: list[RestrictionResult]
    markets: dict[str, dict[str, float]] = {}
    discharged: dict[str, float] = {}
    regulation: dict[str, dict[str, float]] = {}
    bills: dict[str, ComparedBill] = {}
    agents: list[dict[str, str | int]] = []
    assumptions: list[str]


def _rows(path: Path, parse: Callable[[dict[str, str]], T]) -> Iterator[T]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.DictReader(file)
        try:
            yield from map(parse, reader)
        except KeyError as error:
            raise InputError(f"{path}, line 1: the column {error} is missing") from None
        except (ValueError, TypeError, ZeroDivisionError, csv.Error):
            raise InputError(f"{path}, line {reader.line_num}: this is not as the run wrote it") from None


class RunFiles:
    """Each series has a value for every quarter-hour of the run."""

    def __init__(self, run: Path) -> None:
        try:
            self.summary = Summary.model_validate_json((run / "summary.json").read_bytes())
        except ValidationError as error:
            raise InputError(f"{run / 'summary.json'}: {explain(error)}") from None
        schedule = list(
            _rows(run / "schedule.csv", lambda r: (float(r["baseline_kw"]), float(r["activation_kw"])))
        )
        self.quarters = round((self.summary.end - self.summary.start) / QUARTER)
        if len(schedule) != self.quarters:
            raise InputError(
                f"{run / 'schedule.csv'}: it has {len(schedule)} rows, but summary.json spans {self.quarters}"
                " quarter-hours; if the run is still going, try again"
            )
        self.baseline_kw, self.activation_kw = np.array(schedule).reshape(-1, 2).T
        self.metered_kw = self._load_kw(run / "charging.csv", self._stretch)
        self.on_arrival_kw = self._load_kw(run / "sessions.csv", self._on_arrival)
        if (run / "discharging.csv").exists():  # Sessions that discharged have files of their own.
            self.metered_kw += self._load_kw(run / "discharging.csv", self._stretch)
            self.on_arrival_kw += self._load_kw(run / "discharging_sessions.csv", self._on_arrival)
        self.shortfalls = list(
            _rows(
                run / "shortfalls.csv",
                lambda r: (
                    r["session_id"],
                    datetime.fromisoformat(r["departure"]),
                    float(r["energy_kwh"]),
                    float(r["short_kwh"]),
                ),
            )
        )

    @property
    def delivered_kw(self) -> Floats:
        """How far the load left the baseline in the direction of each call, but no further than the call."""
        sign = np.sign(self.activation_kw)
        delivered_kw: Floats = sign * np.clip(
            sign * (self.metered_kw - self.baseline_kw), 0, np.abs(self.activation_kw)
        )
        return delivered_kw

    def _hours(self, text: str) -> float:
        return (datetime.fromisoformat(text) - self.summary.start) / HOUR

    def _stretch(self, row: dict[str, str]) -> tuple[float, float, float]:
        return self._hours(row["start"]), self._hours(row["end"]), float(row["power_kw"])

    def _on_arrival(self, row: dict[str, str]) -> tuple[float, float, float]:
        arrival_h, power_kw = self._hours(row["arrival"]), float(row["max_power_kw"])
        return (
            arrival_h,
            min(self._hours(row["departure"]), arrival_h + float(row["energy_kwh"]) / power_kw),
            power_kw,
        )

    def _load_kw(self, path: Path, parse: Callable[[dict[str, str]], tuple[float, float, float]]) -> Floats:
        stretches = np.fromiter(chain.from_iterable(_rows(path, parse)), np.float64).reshape(-1, 3)
        if not np.isfinite(stretches).all():
            raise InputError(f"{path}: it holds a number that is not finite")
        start_h, end_h, power_kw = stretches.T
        drawn, given = (
            energy_by_step(start_h, end_h, np.maximum(0, kw), self.quarters) for kw in (power_kw, -power_kw)
        )
        return (drawn - given) / QUARTER_H
