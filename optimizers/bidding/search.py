"""The default solver: rounds the relaxation's blends, descends from there, and makes the result exact.

It tries again from other roundings and from disturbed copies of the best bids, on lattices of varying unit.
Branch and bound finishes small problems, and those that are still far from the bound.
"""

from collections.abc import Iterator

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.branching import branch
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.descent import Descent
from fleetvpp.optimizers.bidding.feasibility import corridor_mwh
from fleetvpp.optimizers.bidding.model import Model, Plan
from fleetvpp.optimizers.bidding.polish import polish
from fleetvpp.optimizers.bidding.relaxation import Relaxation

# A lattice's states times its moves, in one period and scenario, and the most units of the fleet's rate.
LATTICE_CELLS = 12_000
MOST_UNITS = 64
MOST_SWEEPS = 4
TRIES_PER_LATTICE = 2
# A problem's size is its periods times its scenarios. The usual tries times the size, and their range.
USUAL_WORK = 1000
USUAL_TRIES = (3, 6)
CLOSED_GAP = 1e-7
WIDE_GAP = 3e-3
# The size up to which branching is worth its time.
BRANCHED_SIZE = 150
BRANCHED_SIZE_IF_WIDE = 1500
# The choices that it gets times the size, and their range.
BRANCHED_WORK = 8000
BRANCHED_CHOICES = (60, 400)


def _unit_mwh(model: Model) -> float:
    """The finest unit that keeps to LATTICE_CELLS."""
    low, high = corridor_mwh(model)
    rate, span = model.rate_mwh.max() or 1.0, (high - low).max() / model.charge_efficiency
    moves = np.mean(model.rate_mwh + model.most_sold_mwh.max(axis=1))
    return float(max(np.sqrt(span * moves / LATTICE_CELLS), rate / MOST_UNITS, span / LATTICE_CELLS))


class _Search:
    def __init__(self, model: Model, relaxation: Relaxation, seed: int) -> None:
        self.model, self.relaxation, self.random = model, relaxation, np.random.default_rng(seed)
        self.best: Plan | None = None
        self.objective = np.inf

    @property
    def gap(self) -> float:
        """Against the worth of the purchases, since sales can bring the objective near zero."""
        if not self.best:
            return np.inf
        turnover = self.model.bought_mwh(self.best).sum(axis=0).mean() * self.model.usual_price
        return float(self.objective - self.relaxation.lower_bound) / max(turnover, abs(self.objective), 1e-9)

    def consider(self, rough: Plan) -> None:
        """Polishes it, and keeps it if it is the best so far."""
        plan = polish(self.model, rough)
        if plan and (objective := self.model.objective_of(plan)) < self.objective:
            self.best, self.objective = plan, objective

    def consider_the_largest(self) -> None:
        """A last resort: with every purchase on its last step, the polish may choose any amounts."""
        model = self.model
        trades = model.adjustment.depth_mwh, model.balancing.depth_mwh, model.most_sold_mwh
        for energy_mwh in (model.day_ahead.depth_mwh.min(axis=1), model.most_bid_mwh):
            self.consider(Plan(energy_mwh, model.top_price, *trades))

    def rounding(self, is_random: bool) -> Floats:
        """Rows of energy and price: one bid of each period's blend, perhaps with the blend's mean energy."""
        bids = []
        for blend in self.relaxation.blends:
            share = blend[:, 2] / blend[:, 2].sum()
            energy, price, _ = blend[self.random.choice(len(blend), p=share) if is_random else share.argmax()]
            is_mean = self.random.random() < 0.5 or not is_random
            bids.append((blend[:, 0] @ share if is_mean else energy, price))
        return np.array(bids).T

    def disturbed(self, best: Plan) -> tuple[Floats, list[int]]:
        """The best bids with a few of them changed, and which."""
        bids, periods = np.array([best.energy_mwh, best.price]), self.model.shape[0]
        changed = self.random.choice(
            periods, min(periods, 1 + self.random.poisson(periods / 12 + 0.5)), False
        )
        bids[:, changed] = self.rounding(True)[:, changed]
        for period in changed[self.random.random(len(changed)) < 0.5]:
            bids[0, period] = self.random.choice(np.append(self.model.day_ahead.upto_mwh[period], 0))
            if not self.model.is_self_schedule:
                bids[1, period] = self.random.choice(self.model.day_ahead.price[period].ravel())
        bids[0] = np.minimum(bids[0], self.model.most_bid_mwh)
        return bids, changed.tolist()

    def descents(self) -> Iterator[Descent]:
        """One for each try. Units vary, so that no one lattice's rounding hides a good plan."""
        rate, finest = self.model.rate_mwh.max() or 1.0, _unit_mwh(self.model)
        while True:
            unit_mwh = rate / np.ceil(rate / finest * self.random.uniform(0.75, 1.1))
            descent = Descent(self.model, self.relaxation.duals, unit_mwh)
            for _ in range(TRIES_PER_LATTICE):
                yield descent

    def attempt(self, descent: Descent, number: int) -> None:
        """Sweeps to and fro over the day. The first sweep leaves disturbed bids be, or it would undo them."""
        periods = list(range(self.model.shape[0]))
        held: list[int] = []
        if self.best and number % 2:
            bids, held = self.disturbed(self.best)
        else:
            bids = self.rounding(is_random=number > 0)
        descent.start_from(*bids)
        if self.random.random() < 0.5:
            periods.reverse()
        for sweep in range(MOST_SWEEPS):
            changes = sum(descent.improve(period) for period in periods if sweep or period not in held)
            if sweep and not changes:
                break
            periods.reverse()
        self.consider(descent.plan())


def search(model: Model, relaxation: Relaxation, budget: Budget, seed: int) -> tuple[Plan | None, float]:
    """The best plan found, and a lower bound."""
    state, (periods, scenarios) = _Search(model, relaxation, seed), model.shape
    tries = float(np.clip(USUAL_WORK / (periods * (scenarios + 3)), *USUAL_TRIES))
    for number, descent in enumerate(state.descents()):
        state.attempt(descent, number)
        if not state.best:
            state.consider_the_largest()
        if state.gap < CLOSED_GAP or not budget.allows(number + 1, tries):
            break

    size, bound = periods * scenarios, relaxation.lower_bound
    most_size = budget.effort * (BRANCHED_SIZE_IF_WIDE if state.gap > WIDE_GAP else BRANCHED_SIZE)
    if state.best and state.gap >= CLOSED_GAP and size <= most_size and budget.has_time():
        choices = round(budget.effort * np.clip(BRANCHED_WORK / size, *BRANCHED_CHOICES))
        rough, branched_bound = branch(model, relaxation, state.best, choices, budget)
        bound = max(bound, branched_bound)
        if rough:
            state.consider(rough)
    return state.best, bound
