"""How long a solver goes on."""

import math
import time
from collections.abc import Callable


class Budget:
    """Solvers count their work, scaled by `effort`. The clock is a safety net, and notes when it fires."""

    def __init__(
        self, effort: float, seconds: float | None = None, on_progress: Callable[[float], None] | None = None
    ) -> None:
        self.effort, self.on_progress = effort, on_progress or (lambda share: None)
        self.deadline = time.monotonic() + (math.inf if seconds is None else seconds)
        self.stopped_by_clock = False

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def has_time(self) -> bool:
        self.stopped_by_clock |= not self.seconds_left
        return bool(self.seconds_left)

    def allows(self, done: float, usual: float) -> bool:
        """Whether to go on, with this much done of the work that an effort of 1 stands for."""
        if done >= usual * self.effort:
            return False
        self.on_progress(done / (usual * self.effort))
        return self.has_time()
