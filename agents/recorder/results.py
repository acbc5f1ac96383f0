"""Writes a run's result files from its ledger."""

import heapq
import json
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import groupby
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

from fleetvpp.agents.recorder.ledger import Key, Ledger
from fleetvpp.agents.recorder.markets import Row, write_market_files
from fleetvpp.agents.recorder.readings import pages_in_time
from fleetvpp.agents.recorder.summary import summarise
from fleetvpp.protocol.quarters import energy_by_quarter, quarter_of, quarter_start
from fleetvpp.tables.csv_table import csv_cell, write_table

RESULT_FILES = (
    "sessions.csv",
    "schedule.csv",
    "charging.csv",
    "meters.csv",
    "shortfalls.csv",
    "records.csv",
    "summary.json",
    "trades.csv",
    "discharging_sessions.csv",
    "discharging.csv",
    "regulation.csv",
    "parked.csv",
)


def write_results(run: Path, ledger: Ledger) -> dict[str, Any]:
    """Returns the summary."""
    rows = _Rows(ledger)
    session_columns = ("session_id", "arrival", "departure", "energy_kwh", "max_power_kw", "charger_id")
    stretch_columns = ("session_id", "start", "end", "power_kw")
    write_table(run / "sessions.csv", session_columns, rows.sessions())
    write_table(run / "schedule.csv", ("time", "baseline_kw", "activation_kw"), rows.schedule())
    write_table(run / "charging.csv", stretch_columns, rows.charging())
    if any(company.discharge for company in ledger.scenario.sbvpp.values()):
        write_table(run / "discharging_sessions.csv", session_columns, rows.sessions(discharged=True))
        write_table(run / "discharging.csv", stretch_columns, rows.charging(discharged=True))
    write_market_files(run, ledger, rows.charger_names)
    with (run / "meters.csv").open("w", newline="", encoding="utf-8") as file:
        file.writelines(rows.meter_lines())
    short_kwh = ledger.shortfalls_kwh()
    write_table(
        run / "shortfalls.csv",
        ("session_id", "departure", "priority", "energy_kwh", "short_kwh"),
        rows.shortfalls(short_kwh),
    )
    write_table(run / "records.csv", ("time", "agent", "entity", "id", "planned", "actual"), rows.records())
    ledger.community.write(run)
    summary = summarise(ledger, short_kwh)
    (run / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    return summary


def _public_names(keys: Collection[Key]) -> dict[Key, str]:
    """An id is its owner's own, so one that two owners use becomes OWNER/ID."""
    uses = Counter(own_id for _, own_id in keys)
    return {key: key[1] if uses[key[1]] == 1 else "/".join(key) for key in keys}


@dataclass(slots=True)
class _Stretch:
    """One session's readings, as long as they join up at one power."""

    session: str
    start: datetime
    end: datetime
    power_kw: float


class _Rows:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._local = lru_cache(100_000)(ledger.scenario.local_text)
        self._session_names = _public_names(ledger.sessions)
        self.charger_names = _public_names(ledger.chargers)
        self._discharged = ledger.discharged_kwh().keys()

    def sessions(self, discharged: bool = False) -> Iterator[Row]:
        for key, s in sorted(self._ledger.sessions.items(), key=lambda item: item[1].arrival):
            if (key in self._discharged) != discharged:
                continue
            charger = self.charger_names.get((key[0], s.charger_id), s.charger_id)
            times = self._local(s.arrival), self._local(s.departure)
            yield self._session_names[key], *times, s.energy_kwh, s.max_power_kw, charger

    def schedule(self) -> Iterator[Row]:
        position = self._ledger.position
        for q in self._ledger.quarters:
            yield (
                self._local(quarter_start(q)),
                position.baseline_kw.get(q, 0.0),
                position.activation_kw.get(q, 0.0),
            )

    def charging(self, discharged: bool = False) -> Iterator[Row]:
        growing: dict[Key, _Stretch] = {}  # Each session's last, while a reading may still lengthen it.
        unwritten: list[_Stretch] = []
        ledger = self._ledger
        by_owner = {
            owner: ledger.readings[owner] for owner in {*ledger.scenario.sbvpp, *ledger.market_companies}
        }
        for owner, page, complete_until in pages_in_time(by_owner):
            for reading in page:
                key = owner, reading.session_id
                if (key in self._discharged) != discharged or not ledger.is_session(*key):
                    continue
                last = growing.get(key)
                if last and (last.end, last.power_kw) == (reading.start, reading.power_kw):
                    last.end = reading.end
                else:
                    name = self._session_names.get(key, reading.session_id)
                    growing[key] = _Stretch(name, reading.start, reading.end, reading.power_kw)
                    unwritten.append(growing[key])
            growing = {key: stretch for key, stretch in growing.items() if stretch.end >= complete_until}
            final_until = min((complete_until, *(stretch.start for stretch in growing.values())))
            final = [stretch for stretch in unwritten if stretch.start < final_until]
            unwritten = [stretch for stretch in unwritten if stretch.start >= final_until]
            for stretch in sorted(final, key=attrgetter("start", "session")):
                yield stretch.session, self._local(stretch.start), self._local(stretch.end), stretch.power_kw

    def records(self) -> Iterator[Row]:
        for header, r in self._ledger.records:
            yield (
                self._local(header.timestamp),
                header.source,
                r.entity,
                r.id,
                json.dumps(r.planned),
                json.dumps(r.actual),
            )

    def shortfalls(self, short_kwh: dict[Key, float]) -> Iterator[Row]:
        for key, kwh in short_kwh.items():
            s = self._ledger.sessions[key]
            yield self._session_names[key], self._local(s.departure), s.priority, s.energy_kwh, round(kwh, 3)

    def meter_lines(self) -> Iterator[str]:
        """Every charger in every quarter-hour of the run; outside it, only those that metered something.

        Most of the rows are zeros, and there may be millions, so each quarter-hour is joined at once.
        """
        quarters, names = self._ledger.quarters, sorted(self.charger_names.values())
        cells = [csv_cell(name) for name in names]
        idle = [f",{cell},0\n" for cell in cells]
        yield "time,charger_id,energy_kwh\n"
        metered = self._metered_quarters({name: place for place, name in enumerate(names)})
        every = heapq.merge(metered, ((quarter, {}) for quarter in quarters), key=itemgetter(0))
        for quarter, parts in groupby(every, key=itemgetter(0)):
            tails = idle.copy() if quarter in quarters else [""] * len(idle)
            for _, kwh_by_place in parts:
                for place, kwh in kwh_by_place.items():
                    tails[place] = f",{cells[place]},{kwh:.6f}\n"
            yield self._local(quarter_start(quarter)).join(["", *filter(None, tails)])

    def _metered_quarters(self, places: dict[str, int]) -> Iterator[tuple[int, dict[int, float]]]:
        """In order, each with the kWh of the chargers that metered any, by their names' places."""
        unwritten: dict[int, dict[int, float]] = {}
        for owner, page, complete_until in pages_in_time(self._ledger.readings):
            for reading in page:
                place = places[self.charger_names[owner, reading.charger_id]]
                for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                    kwh_by_place = unwritten.setdefault(quarter, {})
                    kwh_by_place[place] = kwh_by_place.get(place, 0.0) + kwh
            for quarter in sorted(q for q in unwritten if q < quarter_of(complete_until)):
                yield quarter, unwritten.pop(quarter)
