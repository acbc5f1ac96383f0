"""Binaries that keep a store from charging while it discharges, and a meter from buying while it sells.

A linear programme does either only when energy is worth wasting or prices are upside down, so the binaries
are added only then. They are fixed for the last solve, which gives the duals.
"""

from collections.abc import Sequence

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.market import Market, Opposites, Schedule
from fleetvpp.optimizers.community.problem import TINY
from fleetvpp.optimizers.community.programme import Solution


def _both_ways(pair: Opposites, values: Floats) -> Flags:
    return np.minimum(values[pair.inward], values[pair.outward]) > TINY / 10


def needs_modes(market: Market, values: Floats) -> bool:
    return any(_both_ways(pair, values).any() for pair in (*market.stores, *market.meters))


class Modes:
    """A binary of 1 allows the way in, and 0 the way out."""

    def __init__(self, market: Market) -> None:
        self._market, programme = market, market.programme
        self._pairs = [*market.stores, *market.meters]
        self._columns = [programme.columns(np.ones(len(pair.steps))) for pair in self._pairs]
        for pair, mode in zip(self._pairs, self._columns, strict=True):
            programme.put(
                programme.rows(upper=0 * pair.steps),
                [pair.inward, mode],
                [np.ones(len(mode)), -pair.inward_kw],
            )
            programme.put(
                programme.rows(upper=pair.outward_kw),
                [pair.outward, mode],
                [np.ones(len(mode)), pair.outward_kw],
            )
        self.binaries: Ints = np.concatenate([np.empty(0, np.int64), *self._columns])

    def values_of(self, schedules: Sequence[Schedule]) -> Floats:
        ways = [np.empty(0)]
        for pair in self._pairs:
            own = schedules[pair.member]
            kw = (
                own.net_kw if pair.store is None else own.charge_kw[pair.store] - own.discharge_kw[pair.store]
            )
            ways.append(kw[pair.steps] >= 0)
        return np.concatenate(ways)

    def fixed(self, ways: Floats) -> Solution | None:
        self._market.programme.bound(self.binaries, ways, ways)
        return self._market.programme.solve()

    def rounded(self, relaxed: Solution) -> Solution:
        """Fixes each pair that goes both ways to the way that it goes on balance, until none is left.

        That leaves every store's level and then every meter's reading within reach, so it cannot fail.
        """
        programme, solution = self._market.programme, relaxed
        for of_stores in (True, False):
            group = [
                (p, c)
                for p, c in zip(self._pairs, self._columns, strict=True)
                if (p.store is not None) == of_stores
            ]
            finished = not group
            while not finished:
                values = solution.values
                faults = np.concatenate([_both_ways(pair, values) for pair, _ in group])
                ways = np.concatenate(
                    [values[p.inward] * p.round_trip >= values[p.outward] for p, _ in group]
                )
                finished = not faults.any()
                chosen = faults | finished
                programme.bound(np.concatenate([c for _, c in group])[chosen], ways[chosen], ways[chosen])
                solution = programme.optimum()
        return solution
