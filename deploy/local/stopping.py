"""Stopping on a signal, whenever and however often it comes, and the order in which agents stop."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from fleetvpp.protocol.scenario.names import RECORDER


class StopRequest:
    """Outlives any event loop.

    asyncio's own handlers do not: a signal that comes while the loop closes prints a traceback, and a
    burst of them fills the loop's wake-up socket, which can deadlock the interpreter.
    """

    def __init__(self) -> None:
        self.is_made = False
        self._tell: Callable[[], object] = lambda: None

    def make(self, *_: Any) -> None:
        if not self.is_made:
            self.is_made = True
            with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
                self._tell()

    def event(self) -> asyncio.Event:
        """For the running loop."""
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        self._tell = lambda: loop.call_soon_threadsafe(stop.set)
        if self.is_made:
            stop.set()
        return stop

    def listen(self) -> dict[signal.Signals, Any]:
        """Returns the handlers that it replaced."""
        if threading.current_thread() is not threading.main_thread():
            return {}
        numbers = [signal.SIGINT, signal.SIGTERM]
        # A hang-up that nohup has set to be ignored stays ignored.
        numbers += [signal.SIGHUP] if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN else []
        return {number: signal.signal(number, self.make) for number in numbers}


@contextlib.contextmanager
def stop_request() -> Iterator[StopRequest]:
    """Inside it, a signal only makes the request."""
    request = StopRequest()
    earlier = request.listen()
    try:
        yield request
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)


def stop_on_signals() -> asyncio.Event:
    """For the rest of the process's life."""
    request = StopRequest()
    request.listen()
    return request.event()


def stages(agents: Iterable[str], gateways: Collection[str]) -> list[list[str]]:
    """Gateways go first, while their last readings have takers, and the recorder last, for everyone's."""
    by_rank: list[list[str]] = [[], [], []]
    for name in agents:
        by_rank[0 if name in gateways else 2 if name == RECORDER else 1].append(name)
    return [stage for stage in by_rank if stage]
