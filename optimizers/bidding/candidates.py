"""The bids worth trying in one period, and the worth of all of them at once.

Lowering a bid's price to the nearest step of some scenario's curve keeps every quota and costs no more, so
those prices are the only ones to try. In each scenario a bid is either cleared whole, which depends on its
energy alone, or cut to the quota, which depends on its price alone. That makes the table of all pairs two
running sums.
"""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.bidding.clearing import TINY_MWH
from fleetvpp.optimizers.bidding.model import Model


def _thinned(values: Floats, most: int) -> Floats:
    return values.take(np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int))


class Candidates:
    """Every pair of one of the energies and one of the prices. A cell is a pair's place in the flat table.

    Arrays have the axes [energy, scenario] for a whole bid and [price, scenario] for a cut one.
    """

    def __init__(self, model: Model, period: int, most: int, also_mwh: Floats | None = None) -> None:
        """Takes at most `most` of the curves' energies and of their prices, and the energies `also_mwh`."""
        curves, largest = model.day_ahead.of(period), model.most_bid_mwh[period]
        ends = np.unique(np.minimum(np.append(curves.upto_mwh, 0), largest))
        prices = model.top_price[period : period + 1] if model.is_self_schedule else np.unique(curves.price)
        self.is_complete = max(len(ends), len(prices)) <= most
        self.energy_mwh, self.price = _thinned(ends, most), _thinned(prices, most)
        if also_mwh is not None:
            self.energy_mwh = np.union1d(self.energy_mwh, also_mwh[also_mwh < largest])
        unit_price = curves.price_at(self.energy_mwh[:, None])
        self.whole_cost = self.energy_mwh[:, None] * unit_price
        self.quota_mwh = curves.quota_mwh(self.price[:, None])
        self.cut_cost = self.quota_mwh * self.price[:, None]

        # At each price, the first energy that is cut; at each energy, the first price that clears it whole.
        self._first_cut = np.searchsorted(self.energy_mwh, self.quota_mwh + TINY_MWH, side="right")
        first_whole = np.searchsorted(self.price, unit_price)
        # A bid of zero is always cleared whole, and one for more than the curve holds never is.
        first_whole[0] = 0
        first_whole[self.energy_mwh[:, None] > curves.depth_mwh + TINY_MWH] = len(self.price)
        # Where each scenario's value enters the running sums.
        energies, prices_count = len(self.energy_mwh), len(self.price)
        self._whole_cells = (first_whole * energies + np.arange(energies)[:, None]).ravel()
        self._cut_cells = (self._first_cut * prices_count + np.arange(prices_count)[:, None]).ravel()

    def table(self, whole: Floats, cut: Floats) -> Floats:
        """For each [energy, price], the sum over scenarios of whichever value applies."""
        energies, prices = len(self.energy_mwh), len(self.price)
        wholes = np.bincount(self._whole_cells, whole.ravel(), (prices + 1) * energies).reshape(-1, energies)
        cuts = np.bincount(self._cut_cells, cut.ravel(), (energies + 1) * prices).reshape(-1, prices)
        table: Floats = cuts[:-1].cumsum(axis=0)
        table += wholes[:-1].cumsum(axis=0).T
        return table

    def reduced_costs(self, weights: Floats, worth: Floats) -> Floats:
        """The table of weighted costs, less the worth of the energy bought."""
        whole = weights * self.whole_cost - worth * self.energy_mwh[:, None]
        return self.table(whole, weights * self.cut_cost - worth * self.quota_mwh)

    def is_distinct(self) -> Flags:
        """The table of bids that would buy less in some scenario at the next lower price."""
        bought = self.table(self.energy_mwh[:, None] + 0 * self.whole_cost, self.quota_mwh)
        return np.diff(bought, axis=1, prepend=-1) > TINY_MWH

    def pick(self, cells: Ints, whole: Floats, cut: Floats) -> Floats:
        """For those cells of the flattened table, each scenario's value."""
        energy, price = np.divmod(cells, len(self.price))
        return np.where(energy[..., None] < self._first_cut[price], whole[energy], cut[price])

    def cell_near(self, energy_mwh: float, price: float) -> int:
        energy = np.abs(self.energy_mwh - energy_mwh).argmin()
        return int(energy * len(self.price) + np.abs(self.price - price).argmin())

    def bid(self, cell: int) -> tuple[float, float]:
        energy, price = divmod(cell, len(self.price))
        return self.energy_mwh[energy], self.price[price]
