"""Counts the rows that cannot be used, by reason."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fleetvpp.tables.cells.arrays import Flags
from fleetvpp.tables.cells.times import Fault, Times
from fleetvpp.tables.formats.sheet import Cells, Sheet

_LINES_SHOWN = 10
# More rows than this that are too long mean that the table itself is misunderstood.
_MOST_OVERFULL_SHARE = 0.05


@dataclass(frozen=True)
class Skipped:
    reason: str
    lines: list[int]
    example: str = ""
    counted: str = "line"

    def __str__(self) -> str:
        count = len(self.lines)
        listed = ", ".join(map(str, self.lines[:_LINES_SHOWN])) + (", ..." if count > _LINES_SHOWN else "")
        detail = f" ({self.example})" if self.example else ""
        rows = "row" if count == 1 else "rows"
        return f"Skipped {count} {rows} where {self.reason}{detail}: {self.counted} {listed}."


class Sieve:
    """Each row is skipped for the first reason that applies to it."""

    def __init__(self, lines: Iterable[int], counted: str = "line") -> None:
        self.lines, self.counted = np.fromiter(lines, np.int64), counted
        self.kept: Flags = np.ones(len(self.lines), np.bool_)
        self.skipped: list[Skipped] = []

    @classmethod
    def of(cls, sheet: Sheet, cells: Cells) -> "Sieve":
        if len(cells.overfull) > _MOST_OVERFULL_SHARE * len(cells.lines):
            sheet.refuse_overfull(cells)
        sieve = cls(cells.lines, sheet.counted)
        if cells.overfull:
            sieve.skipped.append(Skipped("there are more cells than in the header", list(cells.overfull)))
        return sieve

    def skip(self, rows: Flags, reason: str, example: Callable[[int], str] | None = None) -> None:
        if len(found := np.flatnonzero(rows & self.kept)):
            shown = example(int(found[0])) if example else ""
            self.skipped.append(Skipped(reason, self.lines[found].tolist(), shown, self.counted))
            self.kept[found] = False

    def skip_unread(self, times: Times, texts: Sequence[str], meaning: str) -> None:
        self.skip(times.faults == Fault.MISSING, f"the {meaning} is missing")
        self.skip(
            times.faults != Fault.NONE,
            f"the {meaning} cannot be read",
            lambda row: Fault(times.faults[row]).describe(texts[row]),
        )

    @property
    def reports(self) -> list[str]:
        return [str(skipped) for skipped in self.skipped]
