"""A column with few distinct texts, each held once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fleetvpp.tables.cells.arrays import Ints


@dataclass(frozen=True)
class Labels:
    names: list[str]
    codes: Ints  # For each row, its place in `names`.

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
