"""The console as a command runs it. The web server is loaded when the first visitor comes."""

import asyncio
import contextlib
import select
import threading
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Literal, Self

from fleetvpp.agents.recorder.recording import RECORDING_FILE
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.console.access import Access, listen
from fleetvpp.console.link import Link
from fleetvpp.protocol.messages.actions import ClockPace
from fleetvpp.protocol.setup import Setup

# A watched day takes about two and a half minutes, and no watched run is held to much more.
WATCHING_SPEED = 600
LONGEST_WATCH_S = 180
LOOK_EVERY_S = 0.1
STOP_WAIT_S = 3.0


class Console:
    """It listens from the start, and serves from a thread of its own until it is closed."""

    def __init__(
        self,
        address: str | None = None,
        pace: Literal["watched", "full", "as it is"] = "full",
        on_open: Callable[["Console"], None] = lambda _: None,
    ) -> None:
        self._socket, self.url = listen(address)
        self.access = Access.for_socket(self._socket)
        self._pace, self._on_open = pace, on_open
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def is_open(self) -> bool:
        return self._thread is not None

    @contextlib.asynccontextmanager
    async def attending(
        self, setup: Setup, run: Path, connect: Callable[[str], Transport] | None
    ) -> AsyncIterator[None]:
        """Shows the run from now on, and acts on it through `connect` until the block ends."""
        link, pace = Link(setup, connect), self._first_pace(setup, run)
        self.access.keep_token(run)
        self._thread = threading.Thread(target=self._serve, args=(setup, run, link), daemon=True)
        self._thread.start()
        self._on_open(self)
        pacing = asyncio.create_task(link.insist(pace)) if pace else None
        try:
            yield
        finally:
            link.close()
            if pacing:
                pacing.cancel()

    def _first_pace(self, setup: Setup, run: Path) -> ClockPace | None:
        start, end = setup.scenario.starts_at, setup.ends_at
        if setup.scenario.clock == "wall" or end is None or self._pace == "as it is":
            return None
        if self._pace == "watched":
            speed = max(WATCHING_SPEED, round((end - start).total_seconds() / LONGEST_WATCH_S))
            return ClockPace(speed=speed, start=start)
        # The clock of a run that is resumed remembers its pace, and a script must not wait for that.
        return ClockPace() if (run / RECORDING_FILE).exists() else None

    def _serve(self, setup: Setup, run: Path, link: Link) -> None:
        while not select.select([self._socket], [], [], LOOK_EVERY_S)[0]:
            if self._closing.is_set():
                return
        from fleetvpp.console.server import serve

        serve(self._socket, setup, run, self.access, link, self._closing)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        with contextlib.closing(self._socket):
            if self._thread:
                self._thread.join(STOP_WAIT_S)
