"""Reads a log of charging sessions, and says what it had to assume."""

import gc
import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.numbers import MISSING
from fleetvpp.tables.series import Floats
from fleetvpp.tables.session_amounts import MOST_ENERGY_KWH as MOST_ENERGY_KWH
from fleetvpp.tables.session_amounts import MOST_POWER_KW as MOST_POWER_KW
from fleetvpp.tables.session_amounts import read_amounts
from fleetvpp.tables.session_columns import COLUMNS as COLUMNS
from fleetvpp.tables.session_columns import REQUIRED as REQUIRED
from fleetvpp.tables.session_columns import Layout, find_layout, names_a_session_column
from fleetvpp.tables.session_times import Stays, read_stays
from fleetvpp.tables.sheet import Cells, Sheet, open_sheet
from fleetvpp.tables.skips import Sieve, Skipped
from fleetvpp.tables.times import Ints, as_datetimes

ASSUMED_POWER_KW = 7.0
_MOST_ID_LETTERS = 180
_MOST_KWH_IN_A_MINUTE = 22 / 60


class LoggedSession(NamedTuple):
    session_id: str
    charger_id: str
    arrival: datetime
    departure: datetime
    energy_kwh: float
    max_power_kw: float
    priority: float
    site_id: str


@dataclass(frozen=True)
class SessionLog:
    sessions: list[LoggedSession]  # By arrival. Ids are unique, and no charger serves two at once.
    timezone: str
    assumptions: list[str]
    columns: dict[str, str] = field(default_factory=dict)  # From each meaning to the column that has it.
    skipped: list[Skipped] = field(default_factory=list)


def read_session_log(path: Path, timezone: str | None = None, hints: Hints = NO_HINTS) -> SessionLog:
    with without_collecting():
        return log_of(open_sheet(path, hints, names_a_session_column), timezone)


@contextmanager
def without_collecting() -> Iterator[None]:
    """A long log makes millions of objects and no cycles; searching them would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def log_of(sheet: Sheet, timezone: str | None) -> SessionLog:
    layout = find_layout(sheet)
    named = {meaning: "+".join(sheet.headers[c] for c in own) for meaning, own in layout.columns.items()}
    if not layout.is_plain:
        listed = ", ".join(f"{meaning} from {name!r:.60}" for meaning, name in named.items())
        sheet.notes.insert(0, f"Columns: {listed} (see --columns).")
    cells = sheet.take([column for own in layout.columns.values() for column in own])
    sieve = Sieve.of(sheet, cells)
    stays = read_stays(sheet, layout, cells, sieve, timezone)
    energy_kwh, power_kw, priority = read_amounts(sheet, layout, cells, sieve)
    names, chargers, sites = (_names(layout, cells, meaning) for meaning in ("session", "charger", "site"))
    del cells  # Its texts take more memory than the sessions will.
    if not layout.is_plain:
        _keep_brief_stays(stays, energy_kwh, sieve, sheet.notes)
    sieve.skip(stays.departure_s <= stays.arrival_s, "the departure is not after the arrival")
    _skip_repeats(sheet, layout, sieve, stays, [names, chargers, sites], [energy_kwh, power_kw, priority])
    if not sieve.kept.any():
        said = [note for note in sheet.notes if "--units" in note] + sieve.reports
        raise InputError(f"{sheet.place}: no usable session. {' '.join(said)}".strip())

    rows = np.flatnonzero(sieve.kept)
    rows = rows[np.argsort(stays.arrival_s[rows], kind="stable")]
    arrival_s, departure_s, energy_kwh = stays.arrival_s[rows], stays.departure_s[rows], energy_kwh[rows]
    power_kw = _with_power(power_kw[rows], energy_kwh, departure_s - arrival_s, sheet.notes)
    names, chargers, sites = (np.array(own, object)[rows].tolist() for own in (names, chargers, sites))
    if "" in names:
        names = [name or f"line-{line}" for name, line in zip(names, sieve.lines[rows].tolist(), strict=True)]
    chargers = _own_plugs(chargers, arrival_s, departure_s, sheet.notes)
    fields = zip(
        _own_ids(names, sheet.notes),
        chargers,
        as_datetimes(arrival_s),
        as_datetimes(departure_s),
        *map(_shared_floats, (energy_kwh, power_kw, priority[rows])),
        sites,
        strict=True,
    )
    sessions = list(map(LoggedSession._make, fields))
    return SessionLog(sessions, stays.timezone, sheet.notes + sieve.reports, named, sieve.skipped)


def _keep_brief_stays(stays: Stays, energy_kwh: Floats, sieve: Sieve, assumptions: list[str]) -> None:
    """An export that drops the seconds shows no length for a stay that did take a little energy."""
    brief = sieve.kept & (stays.departure_s == stays.arrival_s) & (stays.arrival_s % 60 == 0)
    brief &= (energy_kwh > 0) & (energy_kwh <= _MOST_KWH_IN_A_MINUTE)
    if brief.any():
        stays.departure_s[brief] += 60
        assumptions.append(
            f"{brief.sum():,} sessions end in the minute they begin, and are given that minute."
        )


def _shared_floats(values: Floats) -> list[float]:
    """Equal values are one object, which saves memory."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return list(distinct.astype(object)[inverse].tolist())


def _names(layout: Layout, cells: Cells, meaning: str) -> list[str]:
    if meaning not in layout.columns:
        return [""] * len(cells.lines)
    names, *parts = (cells.columns[column] for column in layout.columns[meaning])
    if not layout.is_plain and (
        missing := {n for n in set(names) if len(n) < 5 and n.lower() in MISSING} - {""}
    ):
        names = ["" if name in missing else name for name in names]
    if parts:
        pairs = list(zip(names, parts[0], strict=True))
        whole = {pair: "/".join(filter(None, pair)) if pair[0] else "" for pair in set(pairs)}
        names = [whole[pair] for pair in pairs]
    if meaning != "site" and max(map(len, names), default=0) > _MOST_ID_LETTERS:
        names = [name[:_MOST_ID_LETTERS] for name in names]
    return names


def _skip_repeats(
    sheet: Sheet, layout: Layout, sieve: Sieve, stays: Stays, texts: list[list[str]], amounts: list[Floats]
) -> None:
    rows = np.flatnonzero(sieve.kept)
    # Only rows with equal times need comparing in full.
    stay = stays.arrival_s[rows] << 28 ^ stays.departure_s[rows]
    _, inverse, counts = np.unique(stay, return_inverse=True, return_counts=True)
    rows = rows[counts[inverse] > 1]
    if "session" in layout.columns:
        rows = rows[np.array([bool(texts[0][row]) for row in rows.tolist()], np.bool_)]
    listed = rows.tolist()
    keys = zip(
        *([own[row] for row in listed] for own in texts),
        *(own[rows].tolist() for own in (stays.arrival_s, stays.departure_s, *amounts)),
        strict=True,
    )
    first: dict[object, int] = {}
    repeats = np.zeros_like(sieve.kept)
    repeats[[row for row, key in zip(listed, keys, strict=True) if first.setdefault(key, row) != row]] = True
    if not {"session", "charger"} & set(layout.columns):
        # Without ids, two equal rows may well be two vehicles, unless an export has them to the second.
        certain = (stays.arrival_s % 60 + stays.departure_s % 60 > 0) & (not layout.is_plain)
        if doubtful := int((repeats & ~certain).sum()):
            sheet.notes.append(f"{doubtful:,} rows equal an earlier one. They have no ids, so they are kept.")
        repeats &= certain
    sieve.skip(repeats, "the row repeats an earlier one")


def _with_power(power_kw: Floats, energy_kwh: Floats, stay_s: Ints, assumptions: list[str]) -> Floats:
    if unknown := int((power_kw == 0).sum()):
        assumptions.append(
            f"Power: {unknown:,} sessions state none, and charge at {ASSUMED_POWER_KW:g} kW,"
            " or faster where their energy would not otherwise fit their stay."
        )
    needed_kw = np.ceil(energy_kwh * 3600 / stay_s * 1000) / 1000
    return np.where(power_kw == 0, needed_kw.clip(ASSUMED_POWER_KW, MOST_POWER_KW), power_kw)


class _Numbering:
    """Gives a name as it is, then as NAME#2 and so on, avoiding those already in the log."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)
        self._uses: dict[str, int] = defaultdict(int)

    def next(self, name: str) -> str:
        while True:
            self._uses[name] += 1
            if self._uses[name] == 1:
                return name
            if (numbered := f"{name}#{self._uses[name]}") not in self._taken:
                return numbered


def _own_plugs(chargers: list[str], arrival_s: Ints, departure_s: Ints, assumptions: list[str]) -> list[str]:
    in_use: dict[str, list[tuple[int, str]]] = defaultdict(list)  # by station: a heap of its plugs
    numbering, plugs, moved = _Numbering(chargers), [], 0
    for charger, arrival, departure in zip(chargers, arrival_s.tolist(), departure_s.tolist(), strict=True):
        heap = in_use[charger or "charger"]
        if heap and heap[0][0] <= arrival:
            heapq.heapreplace(heap, (departure, plug := heap[0][1]))
        else:
            heapq.heappush(heap, (departure, plug := numbering.next(charger or "charger")))
        if plug != charger and charger:
            moved += 1
        plugs.append(plug)
    if moved:
        assumptions.append(
            f"{moved:,} sessions use a further plug (#2), since stays at their charger overlap."
        )
    return plugs


def _own_ids(names: list[str], assumptions: list[str]) -> list[str]:
    if not (renamed := len(names) - len(set(names))):
        return names
    assumptions.append(f"{renamed:,} sessions share their id with an earlier one, and are numbered (#2).")
    return list(map(_Numbering(names).next, names))
