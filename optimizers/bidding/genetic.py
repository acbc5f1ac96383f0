"""The paper's genetic algorithm (Section 3.2), with a whole generation evaluated at once.

Genes lie between 0 and 1: each period's bid, then each scenario's charge, discharge and two shares of the
later markets. Looking a value up on a curve is the paper's roulette mapping (Eq. 48 to 56).
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.clearing import TINY_MWH
from fleetvpp.optimizers.bidding.model import Model, Plan

CROSSOVER_SHARE = 0.8
MUTATION_SHARE = 0.3
# Not in the paper: a mutation's standard deviation, of the gene's range.
MUTATION_SPREAD = 0.1
# Individuals times periods, scenarios and steps that are evaluated at once, to bound the memory.
BATCH_CELLS = 500_000


class Settings(NamedTuple):
    crossover_coefficient: float
    mutation_rate: float
    population: int
    generations: int


def paper_settings(model: Model) -> Settings:
    """Table 3, by the size of the case."""
    size = model.shape[0] * model.shape[1]
    if size <= 25:
        return Settings(0.3, 0.02, 300 if size <= 9 else 400, 500)
    return Settings(0.4, 0.1, 1000, 2000)


class _Coding:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.genes = 2 * model.shape[0] + 4 * model.shape[0] * model.shape[1]
        self.low_price = model.top_price if model.is_self_schedule else model.day_ahead.price.min(axis=(1, 2))
        self.price_range = model.top_price - self.low_price

    def decode(self, genes: Floats) -> tuple[Plan, Floats]:
        """Plans, with individuals as the first axis, and the energy that they charge."""
        model, periods = self.model, self.model.shape[0]
        energy = genes[:, :periods] * model.most_bid_mwh
        # The nudge keeps rounding from dropping a price just under the step that it was taken from.
        price = self.low_price + genes[:, periods : 2 * periods] * self.price_range + 1e-10
        price = np.minimum(price, model.top_price)
        charge, sold, first, second = genes[:, 2 * periods :].reshape(-1, 4, *model.shape).swapaxes(0, 1)
        charge, sold = charge * model.rate_mwh[:, None], sold * model.most_sold_mwh
        if model.min_mwh[-1] == model.max_mwh[-1]:
            # No random gene meets an equality, so the last period's trade follows from Eq. 45.
            short = model.min_mwh[-1] - model.stored_mwh(charge, sold)[:, -1]
            sold_less = np.clip(
                short * model.discharge_efficiency, sold[:, -1] - model.most_sold_mwh[-1], sold[:, -1]
            )
            sold[:, -1] -= sold_less
            charge[:, -1] += (short - sold_less / model.discharge_efficiency) / model.charge_efficiency
        later = charge - model.day_ahead.clear(energy, price)[0]
        # The two shares split that between the later markets, where these are open.
        first, second = (
            (share + 1e-12) * (curves.depth_mwh > 0)
            for share, curves in zip((first, second), model.later_markets, strict=True)
        )
        adjustment = later * first / np.maximum(first + second, 1e-12)
        return Plan(energy, price, adjustment, later - adjustment, sold), charge

    def encode(self, plan: Plan) -> Floats:
        model = self.model
        later = plan.adjustment_mwh + plan.balancing_mwh
        parts = (
            (plan.energy_mwh, model.most_bid_mwh),
            (plan.price - self.low_price, self.price_range),
            (model.cleared(plan)[0] + later, model.rate_mwh[:, None]),
            (plan.sold_mwh, model.most_sold_mwh),
            (plan.adjustment_mwh, later),
            (plan.balancing_mwh, later),
        )
        return np.concatenate([(part / np.where(whole > 0, whole, 1)).ravel() for part, whole in parts])

    def judge(self, genes: Floats) -> Floats:
        """Each individual's penalty (Eq. 57 and 58) and objective."""
        batches = max(1, len(genes) * self.model.day_ahead.price.size // BATCH_CELLS)
        return np.vstack([self._judge(batch) for batch in np.array_split(genes, min(batches, len(genes)))])

    def _judge(self, genes: Floats) -> Floats:
        model = self.model
        plan, charge = self.decode(genes)
        stored = model.stored_mwh(charge, plan.sold_mwh)
        not_negative = (plan.adjustment_mwh, plan.balancing_mwh, stored - model.min_mwh[:, None])
        capped = (
            (charge + plan.sold_mwh, model.rate_mwh[:, None]),
            (stored, model.max_mwh[:, None]),
            (plan.adjustment_mwh, model.adjustment.depth_mwh),
            (plan.balancing_mwh, model.balancing.depth_mwh),
        )
        penalty = np.zeros(charge.shape)
        for value in not_negative:
            penalty += np.maximum(-value - TINY_MWH, 0)
        for value, limit in capped:
            penalty += np.maximum(value - limit - TINY_MWH, 0) / np.where(limit > 0, limit, 1)
        return np.column_stack([penalty.sum(axis=(1, 2)), model.objective(model.costs(plan))])


def _offspring(parents: Floats, settings: Settings, random: np.random.Generator) -> Floats:
    count, genes = parents.shape
    mother, father = parents[random.integers(count, size=(2, round(CROSSOVER_SHARE * count / 2)))]
    reach = settings.crossover_coefficient
    blend = random.uniform(-reach, 1 + reach, mother.shape) * (mother - father)
    mutants = parents[random.integers(count, size=round(MUTATION_SHARE * count))]
    places = random.integers(genes, size=(len(mutants), int(np.ceil(settings.mutation_rate * genes))))
    mutants[np.arange(len(mutants))[:, None], places] += random.normal(0, MUTATION_SPREAD, places.shape)
    children: Floats = np.vstack([father + blend, mother - blend, mutants]).clip(0, 1)
    return children


def _best_first(marks: Floats) -> Ints:
    """The feasible by objective, and then the others by penalty."""
    penalty, objective = marks.T
    return np.lexsort((objective, penalty))


def evolve(model: Model, budget: Budget, seed: int, start: Plan | None = None) -> Plan | None:
    """The best feasible individual, if any was found."""
    settings, coding, random = paper_settings(model), _Coding(model), np.random.default_rng(seed)
    population = random.random((settings.population, coding.genes))
    if start:
        population[0] = coding.encode(start)
    marks, generation = coding.judge(population), 0
    while budget.allows(generation, settings.generations):
        children = _offspring(population, settings, random)
        population, marks = np.vstack([population, children]), np.vstack([marks, coding.judge(children)])
        survivors = _best_first(marks)[: settings.population]
        population, marks, generation = population[survivors], marks[survivors], generation + 1
    best = _best_first(marks)[:1]
    plan = Plan(*(part[0] for part in coding.decode(population[best])[0]))
    return plan if model.is_feasible(plan) else None
