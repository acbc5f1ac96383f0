"""Gives each session of a log an id, and a plug, that no other has at the time."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fleetvpp.tables.times import Ints


@dataclass(frozen=True)
class Labels:
    """A column with few distinct texts, each held once."""

    names: list[str]
    codes: Ints

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Labels":
        numbers = {name: number for number, name in enumerate(dict.fromkeys(texts))}
        return cls(list(numbers), np.fromiter(map(numbers.__getitem__, texts), np.int64, len(texts)))

    def __getitem__(self, rows: Ints | slice) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        new = Labels.of(list(map(rename, self.names)))
        return new[self.codes]

    def joined(self, parts: "Labels") -> "Labels":
        """As NAME/PART, where there is a name."""
        pairs, codes = np.unique(self.codes * len(parts.names) + parts.codes, return_inverse=True)
        texts = (
            (self.names[pair // len(parts.names)], parts.names[pair % len(parts.names)]) for pair in pairs
        )
        return Labels.of([f"{name}/{part}" if name and part else name for name, part in texts])[codes]

    def texts(self) -> list[str]:
        return list(np.array(self.names, object)[self.codes].tolist())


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


def own_plugs(chargers: Labels, arrival_s: Ints, departure_s: Ints, assumptions: list[str]) -> Labels:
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
        assumptions.append(
            f"{moved:,} sessions use a further plug (#2), since stays at their charger overlap."
        )
    return Labels(plugs, codes)


def own_ids(names: list[str], assumptions: list[str]) -> list[str]:
    if not (renamed := len(names) - len(set(names))):
        return names
    assumptions.append(f"{renamed:,} sessions share their id with an earlier one, and are numbered (#2).")
    return list(map(_Numbering(names).next, names))
