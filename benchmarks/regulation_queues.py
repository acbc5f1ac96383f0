"""The regulation split's waiting times against a simulated queue.

python benchmarks/regulation_queues.py [REQUESTS]
"""

import heapq
import sys

import numpy as np

from fleetvpp.optimizers.regulation.queueing import queues


def simulated_waits(load: float, servers: int, erlang_k: int, requests: int, seed: int = 1) -> np.ndarray:
    """First come, first served; in mean service times, after a warm-up."""
    rng, free_at, waits = np.random.default_rng(seed), [0.0] * servers, []
    gaps, jobs = rng.exponential(size=requests), rng.gamma(erlang_k, size=requests)
    # Near saturation, a sample mean that is off by a thousandth would move the wait by a tenth.
    arrivals, jobs = np.cumsum(gaps / gaps.mean() / load), jobs / jobs.mean()
    for arrival, job in zip(arrivals.tolist(), jobs.tolist(), strict=True):
        begins = max(arrival, free_at[0])
        heapq.heapreplace(free_at, begins + job)
        waits.append(begins - arrival)
    return np.array(waits[requests // 50 :])


def main(requests: int) -> None:
    print(" servers    load   k     wait  simulated   error  in time  simulated")
    for servers, load in ((1, 0.7), (3, 1.5), (5, 4.5), (20, 16), (200, 185), (2000, 1950)):
        for erlang_k in (1, 2, 8):
            queue, waits = queues(load, servers, erlang_k), simulated_waits(load, servers, erlang_k, requests)
            wait = queue.mean_wait[servers]
            limit = wait / queue.waiting_share[servers]  # The mean wait of those who wait.
            print(
                f"{servers:8}{load:8g}{erlang_k:4}{wait:9.4f}{waits.mean():11.4f}"
                f"{wait / waits.mean() - 1:8.1%}"
                f"{queue.share_begun_within(limit)[servers]:9.1%}{(waits <= limit).mean():11.1%}"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 4_000_000)
