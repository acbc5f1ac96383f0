"""Follows a run's recording and writes its result files: at the end, and on the wall clock meanwhile."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from fleetvpp.agents.recorder.opening import open_ledger
from fleetvpp.agents.recorder.recording import RECORDING_FILE, Entry, Tail
from fleetvpp.agents.recorder.results import write_results
from fleetvpp.protocol.setup import Setup

log = logging.getLogger(__name__)

WATCH_EVERY_S = 0.25
REFRESH_EVERY_S = 5.0
# The files grow with the run, so they are refreshed less often once that takes this share of the time.
MOST_REFRESH_SHARE = 0.02


class RunResults:
    def __init__(self, setup: Setup, run: Path, watch: Callable[[Entry], None] = lambda _: None) -> None:
        self._run = run
        self._live = setup.scenario.clock == "wall"
        self._ledger = open_ledger(setup, run / RECORDING_FILE)
        self._tail = Tail(run / RECORDING_FILE, (self._take, watch))
        self._has_news = False
        self.pids: dict[str, int] = {}

    def _take(self, entry: Entry) -> None:
        self._has_news = True
        self._ledger.take(entry)

    @contextlib.asynccontextmanager
    async def followed(self) -> AsyncIterator[None]:
        done = asyncio.Event()
        following = asyncio.create_task(self._follow(done))
        try:
            yield
        finally:
            done.set()
            await following

    async def _follow(self, done: asyncio.Event) -> None:
        refresh_at = 0.0
        while not done.is_set():
            wait_s = WATCH_EVERY_S
            try:
                if self._live:  # A restarted plant may have weeks to read, and its agents must not wait.
                    await asyncio.to_thread(self._tail.read_on)
                else:
                    self._tail.read_on()
                if self._live and self._has_news and (began := time.monotonic()) >= refresh_at:
                    await asyncio.to_thread(self._write)
                    refresh_at = began + max(REFRESH_EVERY_S, (time.monotonic() - began) / MOST_REFRESH_SHARE)
            except Exception as error:  # A report that fails is no reason to stop charging.
                log.warning("The results in %s could not be refreshed: %s", self._run, error)
                wait_s = 60
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(done.wait(), wait_s)

    def finish(self) -> dict[str, Any] | None:
        """Returns the summary, or None if nothing was recorded."""
        if not (self._run / RECORDING_FILE).exists():
            return None
        self._tail.read_on()
        return self._write()

    def _write(self) -> dict[str, Any]:
        """Each file appears whole, and the summary last, since scripts may read them at any moment."""
        drafts = self._run / ".results"
        drafts.mkdir(exist_ok=True)
        self._ledger.pids |= self.pids
        summary = write_results(drafts, self._ledger)
        for draft in sorted(drafts.iterdir(), key=lambda draft: draft.name == "summary.json"):
            draft.replace(self._run / draft.name)
        drafts.rmdir()
        self._has_news = False
        return summary
