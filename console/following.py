"""Follows a run's recording on a thread, and lets requests look at the plant in between."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fleetvpp.agents.recorder.recording import RECORDING_FILE, Entry, Recording, Tail
from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.console.link import OVER, Link
from fleetvpp.console.plant.state import Plant
from fleetvpp.console.views.moment import OVER_PHASES, Moment, Phase
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

READ_EVERY_S = 0.2
# The first request waits this long for the recording to be read, and then sees how far that has got.
CATCH_UP_S = 5.0
# Without a broker to ask, a recording that has not grown for this long is taken to be of a stopped run.
STILL_S = 20 * 60


class _ClosingError(Exception):
    pass


class Follower:
    def __init__(self, setup: Setup, run: Path, link: Link) -> None:
        self._plant, self._link, self._path = Plant(setup), link, run / RECORDING_FILE
        self._lock, self._caught_up = threading.Lock(), threading.Event()
        self._patient_until = time.monotonic() + CATCH_UP_S
        self._latest: tuple[object, Moment] | None = None
        self._trouble: str | None = None
        self._inode: int | None = None  # Of the newest segment.

    def follow(self, closing: threading.Event) -> None:
        def take(entry: Entry) -> None:
            if closing.is_set():
                raise _ClosingError
            try:
                with self._lock:
                    self._plant.take(entry)
            except Exception as error:  # One entry that cannot be shown must not blind the operator.
                log.warning("The console skipped an entry of %s: %r", self._path, error)

        tail = Tail(self._path, [take])
        while not closing.is_set():
            try:
                if setup := self._changed_setup():
                    self._caught_up.clear()
                    with self._lock:
                        self._plant, self._latest = Plant(setup), None
                    tail = Tail(self._path, [take])
                tail.read_on()
                self._trouble = None
            except _ClosingError:
                return
            except (InputError, OSError) as error:
                self._trouble = f"The recording cannot be read past this point: {error}"
            self._caught_up.set()
            closing.wait(READ_EVERY_S)

    def _changed_setup(self) -> Setup | None:
        """A live plant that restarts with another scenario begins a segment, whose header has it."""
        if not self._path.exists() or (inode := self._path.stat().st_ino) == self._inode:
            return None
        setup, self._inode = Recording(self._path).setup, inode
        known = self._plant.setup
        return None if (setup.scenario, setup.depots) == (known.scenario, known.depots) else setup

    @contextmanager
    def moment(self) -> Iterator[Moment]:
        """The plant does not change within the block. Requests share one until it does."""
        self._caught_up.wait(max(0.0, self._patient_until - time.monotonic()))
        with self._lock:
            plant, phase = self._plant, self._phase()
            now = plant.time or plant.scenario.first_bid_at
            is_over, is_behind = phase in OVER_PHASES, not self._caught_up.is_set()
            if plant.scenario.clock == "wall" and not is_over and not is_behind:
                now = max(wall_time(), plant.time or wall_time())
            trouble = (
                "The console is still reading the recording, so this is the past."
                if is_behind
                else self._trouble
            )
            key = (plant.entries, now, phase, trouble)
            if self._latest is None or self._latest[0] != key:
                self._latest = (
                    key,
                    Moment(plant, now, phase, OVER if is_over else self._link.obstacle, trouble),
                )
            yield self._latest[1]

    def _phase(self) -> Phase:
        plant, link, end = self._plant, self._link, self._plant.setup.ends_at
        if plant.time and end and plant.time >= end:
            return "finished"
        if link.is_closed or (link.obstacle and self._is_still()):
            return "stopped"
        if plant.pace.paused:
            return "paused"
        is_early = (
            plant.time and plant.scenario.clock == "simulated" and plant.time < plant.scenario.starts_at
        )
        return "starting" if plant.time is None or is_early else "running"

    def _is_still(self) -> bool:
        try:
            return time.time() > self._path.stat().st_mtime + STILL_S
        except OSError:
            return False
