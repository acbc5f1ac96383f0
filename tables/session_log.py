"""Reads a log of charging sessions, and says what it had to assume."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fleetvpp.tables.cells.arrays import Floats, Ints
from fleetvpp.tables.cells.labels import Labels
from fleetvpp.tables.cells.times import as_datetimes
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.formats.sheet import Sheet, open_sheet
from fleetvpp.tables.formats.skips import Sieve, Skipped
from fleetvpp.tables.hints import NO_HINTS, Hints
from fleetvpp.tables.sessions.amounts import read_amounts, with_assumed_power
from fleetvpp.tables.sessions.ids import own_ids, own_plugs, read_chargers, read_labels, read_session_ids
from fleetvpp.tables.sessions.layout import Layout, find_layout
from fleetvpp.tables.sessions.merits import names_a_session_column
from fleetvpp.tables.sessions.times import Stays, read_stays

_ALL = slice(None)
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


@dataclass(frozen=True)
class SessionColumns:
    """A log's sessions as columns, which a long log fills in a fraction of the time and memory."""

    session_ids: list[str]
    chargers: Labels
    arrival_s: Ints  # Unix time, in order.
    departure_s: Ints
    energy_kwh: Floats
    max_power_kw: Floats
    priority: Floats
    sites: Labels
    timezone: str
    assumptions: list[str]
    columns: dict[str, str]  # From each meaning to the file's column that has it.
    skipped: list[Skipped]

    def log(self, rows: slice = _ALL) -> SessionLog:
        with without_collecting():
            fields = zip(
                self.session_ids[rows],
                self.chargers[rows].texts(),
                as_datetimes(self.arrival_s[rows]),
                as_datetimes(self.departure_s[rows]),
                *(_shared_floats(own[rows]) for own in (self.energy_kwh, self.max_power_kw, self.priority)),
                self.sites[rows].texts(),
                strict=True,
            )
            # Twice as quick as calling the class.
            sessions = list(map(tuple.__new__, repeat(LoggedSession), fields))
        return SessionLog(sessions, self.timezone, self.assumptions)

    def log_between(self, since: datetime, until: datetime | None) -> SessionLog:
        """Holds every session that is plugged in then, and perhaps some before."""
        first = int(np.searchsorted(np.maximum.accumulate(self.departure_s), since.timestamp(), "right"))
        return self.log(
            slice(first, int(np.searchsorted(self.arrival_s, until.timestamp())) if until else None)
        )


def read_session_log(path: Path, timezone: str | None = None, hints: Hints = NO_HINTS) -> SessionLog:
    return read_session_columns(path, timezone, hints).log()


def read_session_columns(path: Path, timezone: str | None = None, hints: Hints = NO_HINTS) -> SessionColumns:
    with without_collecting():
        return sessions_of(open_sheet(path, hints, names_a_session_column), timezone)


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


def sessions_of(sheet: Sheet, timezone: str | None) -> SessionColumns:
    layout = find_layout(sheet)
    named = {meaning: "+".join(sheet.headers[c] for c in own) for meaning, own in layout.columns.items()}
    if not layout.is_plain:
        listed = ", ".join(f"{meaning} from {name!r:.60}" for meaning, name in named.items())
        sheet.notes.insert(0, f"Columns: {listed} (see --columns).")
    cells = sheet.take([column for own in layout.columns.values() for column in own])
    sieve = Sieve.of(sheet, cells)
    stays = read_stays(sheet, layout, cells, sieve, timezone)
    energy_kwh, power_kw, priority = read_amounts(sheet, layout, cells, sieve)
    ids = read_session_ids(layout, cells)
    chargers = read_chargers(layout, cells)
    sites = read_labels(layout, cells, "site")
    del cells  # Its texts take more memory than the sessions will.
    if not layout.is_plain:
        _keep_brief_stays(stays, energy_kwh, sieve, sheet.notes)
    sieve.skip(stays.departure_s <= stays.arrival_s, "the departure is not after the arrival")
    _skip_repeats(
        sheet, layout, sieve, stays, ids, [chargers.codes, sites.codes, energy_kwh, power_kw, priority]
    )
    if not sieve.kept.any():
        said = [note for note in sheet.notes if "--units" in note] + sieve.reports
        raise InputError(f"{sheet.place}: no usable session. {' '.join(said)}".strip())

    rows = np.flatnonzero(sieve.kept)
    rows = rows[np.argsort(stays.arrival_s[rows], kind="stable")]
    arrival_s, departure_s, energy_kwh = stays.arrival_s[rows], stays.departure_s[rows], energy_kwh[rows]
    power_kw = with_assumed_power(power_kw[rows], energy_kwh, departure_s - arrival_s, sheet.notes)
    # The ids are checked in the file's order, in which they also lie in memory.
    if not all(ids):
        ids = [own or f"line-{line}" for own, line in zip(ids, sieve.lines.tolist(), strict=True)]
    are_unique = len(set(ids)) == len(ids)
    ids = np.fromiter(ids, object, len(ids))[rows].tolist()
    chargers = own_plugs(chargers[rows], arrival_s, departure_s, sheet.notes)
    ids = ids if are_unique else own_ids(ids, sheet.notes)
    notes = sheet.notes + sieve.reports
    figures = arrival_s, departure_s, energy_kwh, power_kw, priority[rows]
    return SessionColumns(ids, chargers, *figures, sites[rows], stays.timezone, notes, named, sieve.skipped)


def _keep_brief_stays(stays: Stays, energy_kwh: Floats, sieve: Sieve, notes: list[str]) -> None:
    """An export that drops the seconds shows no length for a stay that did take a little energy."""
    brief = sieve.kept & (stays.departure_s == stays.arrival_s) & (stays.arrival_s % 60 == 0)
    brief &= (energy_kwh > 0) & (energy_kwh <= _MOST_KWH_IN_A_MINUTE)
    if brief.any():
        stays.departure_s[brief] += 60
        notes.append(f"{brief.sum():,} sessions end in the minute they begin, and are given that minute.")


def _shared_floats(values: Floats) -> list[float]:
    """Equal values are one object, which saves memory."""
    distinct, inverse = np.unique(values, return_inverse=True)
    return list(distinct.astype(object)[inverse].tolist())


def _skip_repeats(
    sheet: Sheet, layout: Layout, sieve: Sieve, stays: Stays, ids: list[str], amounts: list[Floats | Ints]
) -> None:
    rows = np.flatnonzero(sieve.kept)
    # Only rows with equal times need comparing in full.
    stay = stays.arrival_s[rows] << 28 ^ stays.departure_s[rows]
    _, inverse, counts = np.unique(stay, return_inverse=True, return_counts=True)
    rows = rows[counts[inverse] > 1]
    if "session" in layout.columns:
        rows = rows[np.array([bool(ids[row]) for row in rows.tolist()], np.bool_)]
    listed = rows.tolist()
    keys = zip(
        [ids[row] for row in listed],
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
