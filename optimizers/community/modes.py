"""Binaries that keep a store from charging while it discharges, and a meter from buying while it sells.

A linear programme does either only when energy is worth wasting or prices are upside down, so the binaries
are added only then. They are fixed for the last solve, which gives the duals.
"""

from collections.abc import Sequence

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.market import Market
from fleetvpp.optimizers.community.premises import Opposites, Schedule
from fleetvpp.optimizers.community.problem import TINY
from fleetvpp.optimizers.community.programme import Solution


def _both_ways(pair: Opposites, values: Floats) -> Flags:
    return np.minimum(values[pair.inward], values[pair.outward]) > TINY / 10


def needs_modes(market: Market, values: Floats) -> bool:
    return any(_both_ways(pair, values).any() for own in market.premises for pair in own.opposites)


class Modes:
    """A binary of 1 allows the way in, and 0 the way out."""

    def __init__(self, market: Market) -> None:
        self._market, programme = market, market.programme
        self._pairs: list[tuple[Opposites, Ints]] = []
        for pair in (pair for own in market.premises for pair in own.opposites):
            mode = programme.columns(np.ones(len(pair.steps)))
            rows = programme.rows(upper=[0 * pair.inward_kw, pair.outward_kw])
            programme.put(rows, [pair.inward, pair.outward])
            programme.put(rows, mode, [-pair.inward_kw, pair.outward_kw])
            self._pairs.append((pair, mode))
        self.binaries: Ints = np.concatenate([mode for _, mode in self._pairs])

    def values_of(self, schedules: Sequence[Schedule]) -> Floats:
        ways = []
        for own, plan in zip(self._market.premises, schedules, strict=True):
            for pair in own.opposites:
                kw = plan.net_kw if pair.store is None else (plan.charge_kw - plan.discharge_kw)[pair.store]
                ways.append(kw[pair.steps] >= 0)
        return np.concatenate(ways).astype(float)

    def fixed(self, ways: Floats) -> Solution | None:
        self._market.programme.bound(self.binaries, ways, ways)
        return self._market.solve()

    def rounded(self, solution: Solution) -> Solution:
        """Fixes each pair that goes both ways to the way that it goes on balance, until none is left.

        That keeps every store's level, and then every meter's reading, within reach, so it cannot fail.
        """
        for of_stores in (True, False):
            group = [(pair, mode) for pair, mode in self._pairs if (pair.store is not None) == of_stores]
            finished = not group
            while not finished:
                values, modes = solution.values, np.concatenate([mode for _, mode in group])
                faults = np.concatenate([_both_ways(pair, values) for pair, _ in group])
                ways = np.concatenate(
                    [values[p.inward] * p.round_trip >= values[p.outward] for p, _ in group]
                )
                finished = not faults.any()
                chosen = faults | finished
                self._market.programme.bound(modes[chosen], ways[chosen], ways[chosen])
                solution = self._market.optimum()
        return solution
