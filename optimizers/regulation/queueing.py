"""Waiting in M/M/s and M/Ek/s queues, for every number of servers at once.

Time is counted in mean service times, and `load` is the arrival rate in that unit.
"""

import math
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats

# A utilisation this close to 1 is 1, but for rounding.
SATURATED = 1 - 1e-12


class Queues(NamedTuple):
    """By the number of servers, from none up. An unstable queue waits for ever."""

    waiting_share: Floats  # Of the requests, those that find every server busy.
    mean_wait: Floats  # Before service begins.

    def share_begun_within(self, time: float) -> Floats:
        """Eq. 4. For Erlang service, the same exponential tail with that queue's own mean."""
        waits = np.isfinite(self.mean_wait) & (self.mean_wait > 0)
        share = np.where(np.isinf(self.mean_wait), 0.0, 1.0)
        waiting_share = self.waiting_share[waits]
        share[waits] -= waiting_share * np.exp(-time * (waiting_share / self.mean_wait[waits]))
        return share


def queues(load: float, most_servers: int, erlang_k: int = 1) -> Queues:
    """Exact for exponential service (`erlang_k` 1) and for one server; otherwise an approximation."""
    every = np.arange(most_servers + 1.0)
    stable = (load < every * SATURATED) | (load == 0)
    waiting_share, mean_wait = np.where(stable, 0.0, 1.0), np.where(stable, 0.0, math.inf)
    if load > 0:
        servers, blocked = every[stable], _erlang_b(load, most_servers)[stable]
        waiting_share[stable] = servers * blocked / (servers - load * (1 - blocked))
        mean_wait[stable] = waiting_share[stable] / (servers - load)
        if erlang_k > 1:
            mean_wait[stable] *= _erlang_to_exponential(load, servers, erlang_k)
    return Queues(waiting_share, mean_wait)


def _erlang_b(load: float, most_servers: int) -> Floats:
    """By its recurrence, which stays within [0, 1]; the factorials of Eq. 1 overflow at 171 servers."""
    blocked = [1.0]
    for servers in range(1, most_servers + 1):
        blocked.append(load * blocked[-1] / (servers + load * blocked[-1]))
    return np.array(blocked)


def _erlang_to_exponential(load: float, servers: Floats, erlang_k: int) -> Floats:
    """The ratio of the mean waits, by Kimura's interpolation between M/M/s and M/D/s."""
    # Cosmetatos' correction for M/D/s, damped so that it also holds in light traffic.
    correction = (servers - 1) * (np.sqrt(4 + 5 * servers) - 2) / (16 * servers) * (servers - load) / load
    light_traffic = (servers - 1) / (servers + 1)
    constant = (1 - correction * np.expm1(-light_traffic / np.maximum(correction, 1e-300))) / 2
    variance = 1 / erlang_k
    ratio: Floats = (1 + variance) / (2 * variance + (1 - variance) / constant)
    return ratio
