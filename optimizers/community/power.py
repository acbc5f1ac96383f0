"""Power as a linear expression in a programme's columns."""

from collections.abc import Iterable

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.programme import Programme


class Power:
    """One expression for each step, in kW. A term is some steps, a column for each, and a factor."""

    def __init__(self, steps: int) -> None:
        self.constant: Floats = np.zeros(steps)
        self._terms: list[tuple[Ints, Ints, float]] = []

    @staticmethod
    def total(parts: Iterable["Power"], steps: int) -> "Power":
        total = Power(steps)
        for part in parts:
            total.include(part)
        return total

    def add(self, steps: Ints, columns: Ints, factor: float = 1.0) -> None:
        self._terms.append((steps, columns, factor))

    def include(self, other: "Power", factor: float = 1.0) -> None:
        self.constant += factor * other.constant
        self._terms += [(steps, columns, factor * own) for steps, columns, own in other._terms]

    def during(self, wanted: Flags) -> "Power":
        part = Power(len(wanted))
        if wanted.any():
            part.constant += self.constant * wanted
            part._terms = [
                (steps[wanted[steps]], columns[wanted[steps]], f) for steps, columns, f in self._terms
            ]
        return part

    def put(self, programme: Programme, rows: Ints, factor: float = 1.0) -> None:
        """Enters all but the constant in each step's row."""
        for steps, columns, own in self._terms:
            programme.put(rows[steps], columns, factor * own)

    def value(self, values: Floats) -> Floats:
        total = self.constant.copy()
        for steps, columns, factor in self._terms:
            np.add.at(total, steps, factor * values[columns])
        return total
