"""A token bucket, which limits how often something may happen."""

import time


class Allowance:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s = per_s
        self._burst = self._left = burst
        self._counted_at = time.monotonic()

    def spend(self, amount: float = 1) -> bool:
        now = time.monotonic()
        self._left = min(self._burst, self._left + (now - self._counted_at) * self._per_s)
        self._counted_at = now
        if self._left < amount:
            return False
        self._left -= amount
        return True
