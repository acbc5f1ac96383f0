"""A list that only grows, and that keeps all but its newest items on disk."""

import pickle
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Generic, TypeVar

PAGE_ITEMS = 2000

T = TypeVar("T")


class Spool(Generic[T]):
    """Full pages go to a nameless file in `folder`, which ends with the process. With no folder all stay."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._offsets = [0]  # Where each page on disk begins, and where the next will.
        self._newest: list[T] = []

    def __len__(self) -> int:
        return (self.pages - 1) * PAGE_ITEMS + len(self._newest)

    def __iter__(self) -> Iterator[T]:
        for number in range(self.pages):
            yield from self.page(number)

    @property
    def pages(self) -> int:
        """The last is the one in memory, which may have any length."""
        return len(self._offsets)

    def page(self, number: int) -> list[T]:
        if self._file is None or number == self.pages - 1:
            return self._newest
        self._file.seek(self._offsets[number])
        items: list[T] = pickle.loads(self._file.read(self._offsets[number + 1] - self._offsets[number]))
        return items

    def extend(self, items: Iterable[T]) -> None:
        full_pages = len(self._newest) // PAGE_ITEMS
        self._newest.extend(items)
        if len(self._newest) // PAGE_ITEMS == full_pages:
            return
        with suppress(OSError):  # On a full or read-only disk they stay in memory. The next page tries again.
            while self._folder and len(self._newest) >= PAGE_ITEMS:
                self._put_away(self._newest[:PAGE_ITEMS])
                del self._newest[:PAGE_ITEMS]

    def _put_away(self, page: list[T]) -> None:
        if self._file is None:
            # Unbuffered, so that a failed write leaves nothing to be flushed later.
            self._file = TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        data = pickle.dumps(page)
        self._file.seek(self._offsets[-1])
        if self._file.write(data) != len(data):
            self._file.truncate(self._offsets[-1])  # The agents' state needs the last free bytes more.
            raise OSError("the disk is full")
        self._offsets.append(self._offsets[-1] + len(data))
