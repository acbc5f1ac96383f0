"""Guesses a session's stay and energy from earlier ones, for chargers that are told neither."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats

# With fewer past sessions than this there is no guess.
NEIGHBOURS = 30
# A session on the other kind of day counts as this many hours further away.
OTHER_DAY_H = 6.0


def guess_need(past: Floats, hour: float, is_weekend: bool, caution: float) -> tuple[float, float] | None:
    """(stay in hours, kWh), from the past sessions that arrived at the most similar times.

    `past` has rows of local hour, weekend (0 or 1), stay and energy, oldest first. A share
    `caution` of those sessions stayed longer than the guess, and the same share took less.
    """
    if len(past) < NEIGHBOURS:
        return None
    newest_first = past[::-1]
    apart_h = np.abs((newest_first[:, 0] - hour + 12) % 24 - 12) + OTHER_DAY_H * (
        newest_first[:, 1] != is_weekend
    )
    alike = newest_first[np.argsort(apart_h, kind="stable")[:NEIGHBOURS]]
    return float(np.quantile(alike[:, 2], 1 - caution)), float(np.quantile(alike[:, 3], caution))
