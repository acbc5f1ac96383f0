"""Improves bids one period at a time. The costs before and after a period price all its bids at once."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.candidates import Candidates
from fleetvpp.optimizers.bidding.lattice import Costs, Lattice
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.relaxation import Duals

MOST_CANDIDATES = 160
# With risk aversion, the weighted sum only bounds the objective; this many of the best are worked out.
MOST_TRIED = 100
# A scenario without weight must still be served.
LEAST_WEIGHT = 1e-5


class Descent:
    def __init__(self, model: Model, duals: Duals, unit_mwh: float) -> None:
        self.lattice = lattice = Lattice(model, duals, unit_mwh)
        self.model, self.relaxed_weights = model, duals.weights
        periods, scenarios = model.shape
        self.scenarios = np.arange(scenarios)
        self.tie = 1e-10 * model.usual_price * model.rate_mwh.sum()
        on_lattice_mwh = np.arange(max(lattice.most_bought)) * unit_mwh
        self.candidates = [Candidates(model, t, MOST_CANDIDATES, on_lattice_mwh) for t in range(periods)]
        # For each period's candidates, the units and the cost if they are cleared whole, and if cut.
        self.whole = [
            lattice.rounded(t, own.energy_mwh[:, None].repeat(scenarios, 1), own.whole_cost)
            for t, own in enumerate(self.candidates)
        ]
        self.cut = [lattice.rounded(t, own.quota_mwh, own.cut_cost) for t, own in enumerate(self.candidates)]

        # The present bids, and what follows from them. `start_from` fills these in.
        self.energy_mwh, self.price = np.full(periods, np.nan), np.full(periods, np.nan)
        self.cleared: list[Ints] = [self.scenarios] * periods
        # At each period's start, by [scenario, state]: the least cost of the day before it, and after it.
        self.so_far: list[Costs] = [np.zeros((scenarios, count), np.float32) for count in lattice.state_count]
        self.to_come, self.move_costs = self.so_far.copy(), self.so_far[1:]
        # Up to this period's start `so_far` is current, and from this one's start `to_come`.
        self.known_until, self.known_from = 0, periods
        self.costs = np.zeros(scenarios)

    def start_from(self, energy_mwh: Floats, price: Floats) -> None:
        for period, bid in enumerate(zip(energy_mwh, price, strict=True)):
            self._place(period, *bid)
        self._reach(0)

    def _place(self, period: int, energy_mwh: float, price: float) -> bool:
        """Makes this the period's bid, and says whether that is a change."""
        if (energy_mwh, price) == (self.energy_mwh[period], self.price[period]):
            return False
        self.energy_mwh[period], self.price[period] = energy_mwh, price
        mwh, cost = self.model.day_ahead.of(period).clear(np.array(energy_mwh), np.array(price))
        self.cleared[period], cost = self.lattice.rounded(period, mwh, cost)
        self.move_costs[period] = self.lattice.move_costs(period, self.cleared[period], cost)
        self.known_until, self.known_from = min(self.known_until, period), max(self.known_from, period + 1)
        return True

    def _reach(self, period: int) -> None:
        """Brings the costs before and after this period up to date."""
        for t in range(self.known_until, period):
            self.so_far[t + 1] = self.lattice.forward(t, self.move_costs[t], self.so_far[t])
        for t in range(self.known_from - 1, period, -1):
            self.to_come[t] = self.lattice.backward(t, self.move_costs[t], self.to_come[t + 1])
        self.known_until, self.known_from = max(self.known_until, period), min(self.known_from, period + 1)

    def improve(self, period: int) -> bool:
        """Takes the period's best bid, and says whether that is a change."""
        self._reach(period)
        rest = self.lattice.rest_of_day(period, self.so_far[period], self.to_come[period + 1])
        # The cost of each scenario's whole day, for each candidate.
        whole, cut = (cost + rest[self.scenarios, at] for at, cost in (self.whole[period], self.cut[period]))
        candidates, model = self.candidates[period], self.model

        def table(weights: Floats) -> Floats:
            weights = weights + LEAST_WEIGHT
            return candidates.table(whole * weights, cut * weights).ravel()

        # Of bids that are equal but for rounding, the first has the least energy and the lowest price.
        sums = table(model.weights(self.costs))
        cells = np.flatnonzero(sums <= sums.min() + self.tie)[:1]
        if model.beta:
            promising = np.argpartition(table(self.relaxed_weights), min(MOST_TRIED, len(sums)) - 1)
            present = candidates.cell_near(self.energy_mwh[period], self.price[period])
            cells = np.concatenate([[present], cells, np.sort(promising[:MOST_TRIED])])
        costs = candidates.pick(cells, whole, cut)
        best = (model.objective(costs) + LEAST_WEIGHT * costs.sum(axis=1)).argmin()
        self.costs = costs[best]
        return self._place(period, *candidates.bid(cells[best]))

    def plan(self) -> Plan:
        self._reach(0)
        trades = self.lattice.trades(self.cleared, self.move_costs, self.to_come)
        return Plan(self.energy_mwh.copy(), self.price.copy(), *trades)
