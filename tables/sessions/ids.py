"""Reads a log's ids, and gives each session an id and a plug that no other has at the time."""

import heapq
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice

import numpy as np

from fleetvpp.tables.cells.arrays import Ints
from fleetvpp.tables.cells.labels import Labels
from fleetvpp.tables.cells.numbers import MISSING
from fleetvpp.tables.formats.sheet import Cells
from fleetvpp.tables.sessions.layout import Layout

_MOST_ID_LETTERS = 180


def read_session_ids(layout: Layout, cells: Cells) -> list[str]:
    if "session" not in layout.columns:
        return [""] * len(cells.lines)
    names, *parts = (cells.columns[column] for column in layout.columns["session"])
    if parts:
        names = Labels.of(names).joined(Labels.of(parts[0])).texts()
    if max(map(len, names), default=0) > _MOST_ID_LETTERS:
        names = [name[:_MOST_ID_LETTERS] for name in names]
    return names


def read_chargers(layout: Layout, cells: Cells) -> Labels:
    return read_labels(layout, cells, "charger").renamed(lambda name: name[:_MOST_ID_LETTERS])


def read_labels(layout: Layout, cells: Cells, meaning: str) -> Labels:
    if meaning not in layout.columns:
        return Labels([""], np.zeros(len(cells.lines), np.int64))
    labels, *parts = (Labels.of(cells.columns[column]) for column in layout.columns[meaning])
    if not layout.is_plain:
        labels, *parts = (own.renamed(_tidied) for own in (labels, *parts))
    return labels.joined(parts[0]) if parts else labels


def _tidied(name: str) -> str:
    """A column with gaps often comes back from a data frame with 2.0 for 2."""
    return "" if name.lower() in MISSING else re.sub(r"^(\d+)\.0$", r"\1", name.replace("\xa0", " "))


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


def own_plugs(chargers: Labels, arrival_s: Ints, departure_s: Ints, notes: list[str]) -> Labels:
    # Sessions that name no charger share one station.
    stations = chargers.renamed(lambda name: name or "charger")
    order = np.argsort(stations.codes, kind="stable")
    stays = zip(arrival_s[order].tolist(), departure_s[order].tolist(), strict=True)
    numbering = _Numbering(chargers.names[code] for code in np.flatnonzero(np.bincount(chargers.codes)))
    plugs: list[str] = []
    in_order: list[int] = []
    for station, count in zip(stations.names, np.bincount(stations.codes).tolist(), strict=False):
        in_use: list[tuple[int, str, int]] = []  # A heap of the station's plugs.
        for arrival, departure in islice(stays, count):
            if in_use and in_use[0][0] <= arrival:
                _, plug, code = in_use[0]
                heapq.heapreplace(in_use, (departure, plug, code))
            else:
                code = len(plugs)
                plugs.append(numbering.next(station))
                heapq.heappush(in_use, (departure, plugs[code], code))
            in_order.append(code)
    codes = np.empty_like(order)
    codes[order] = in_order
    first_plugs = set(stations.names)
    is_further = np.array([plug not in first_plugs for plug in plugs])
    moved = int((is_further[codes] & np.array([bool(name) for name in chargers.names])[chargers.codes]).sum())
    if moved:
        notes.append(f"{moved:,} sessions use a further plug (#2), since stays at their charger overlap.")
    return Labels(plugs, codes)


def own_ids(names: list[str], notes: list[str]) -> list[str]:
    if not (renamed := len(names) - len(set(names))):
        return names
    notes.append(f"{renamed:,} sessions share their id with an earlier one, and are numbered (#2).")
    return list(map(_Numbering(names).next, names))
