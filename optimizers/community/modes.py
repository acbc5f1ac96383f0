"""Binaries that keep a store from charging while it discharges, and a meter from buying while it sells.

A linear programme does either only when energy is worth wasting or prices are upside down, so the binaries
are added only then. They are fixed for the last solve, which gives the duals.
"""

from collections.abc import Sequence

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.community.market import Market
from fleetvpp.optimizers.community.premises import Schedule
from fleetvpp.optimizers.community.problem import TINY
from fleetvpp.optimizers.community.programme import Solution


def needs_modes(market: Market, values: Floats) -> bool:
    pairs = (pair for own in market.premises for pair in own.opposites)
    return any(np.minimum(values[pair.inward], values[pair.outward]).max() > TINY / 10 for pair in pairs)


class Modes:
    """A binary of 1 allows the way in, and 0 the way out."""

    def __init__(self, market: Market) -> None:
        self._market, programme = market, market.programme
        modes = []
        for pair in (pair for own in market.premises for pair in own.opposites):
            modes.append(programme.columns(np.ones(len(pair.steps))))
            rows = programme.rows(upper=[0 * pair.inward_kw, pair.outward_kw])
            programme.put(rows, [pair.inward, pair.outward])
            programme.put(rows, modes[-1], [-pair.inward_kw, pair.outward_kw])
        self.binaries: Ints = np.concatenate(modes)

    def values_of(self, schedules: Sequence[Schedule]) -> Floats:
        """A store that goes both ways is taken to reach the same levels by one, which is always feasible."""
        ways = []
        for own, plan in zip(self._market.premises, schedules, strict=True):
            net_kw = plan.net_kw
            for pair in own.opposites:  # The meter comes last.
                if pair.store is None:
                    ways.append(net_kw[pair.steps] >= 0)
                    continue
                charge_kw, discharge_kw = plan.charge_kw[pair.store], plan.discharge_kw[pair.store]
                ways.append(charge_kw * pair.round_trip >= discharge_kw)
                net_kw -= np.minimum(charge_kw, discharge_kw / pair.round_trip) * (1 - pair.round_trip)
        return np.concatenate(ways).astype(float)

    def fixed(self, ways: Floats) -> Solution:
        self._market.programme.bound(self.binaries, ways, ways)
        return self._market.optimum()
