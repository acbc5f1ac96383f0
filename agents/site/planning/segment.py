"""Searches one segment of jobs for a plan, which differs from the one in force as little as it can."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from fleetvpp.agents.site.planning.encoding import Encoding
from fleetvpp.agents.site.planning.jobs import Job
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.depot.cheap_hours import move_to_cheap_hours
from fleetvpp.optimizers.depot.decoder import CHANGE_COST, LATENESS_COST, decode_each
from fleetvpp.optimizers.depot.problem import DepotProblem, Plan
from fleetvpp.optimizers.prioritisers.search import OrderProblem, Searcher, order_of
from fleetvpp.protocol.messages.planning import Charge, Trip

# A key is a wished start, which may lie this many minutes outside the route's own.
REACH_MIN = 1
# A route that ends this long before an unserved one may still be in its way.
SUSPECT_MIN = 200


@dataclass
class Outcome:
    trips: list[Trip]
    charges: list[Charge]
    level_kwh: dict[str, float]
    population: dict[str, list[float]]


class Segment:
    def __init__(self, situation: Situation, jobs: Sequence[Job], is_last: bool) -> None:
        self._situation, self._is_last = situation, is_last
        self._encoding = Encoding(situation, jobs)
        self._jobs, self.looks_until = self._encoding.jobs, self._encoding.looks_until
        self._problem = self._encoding.problem()
        self._plan, self._decoded = Plan.for_problem(self._problem), 0
        routes = self._problem.routes
        self._centre = (routes["earliest_start"] + routes["latest_start"]) / 2
        self._reach = np.abs(routes["latest_start"] - self._centre) + REACH_MIN

    def solve(self, search: Searcher) -> Outcome:
        """The plan in force stays unless a search serves more; then as many routes as can are put back."""
        routes = self._problem.routes
        was_planned = routes["last_start"] >= 0
        keys = self._known_keys()
        in_force = self._centre + self._reach * keys[0]
        routes["is_held"] = was_planned
        served_in_force = self._share_plugs(in_force)
        is_solved = bool(was_planned.any() and served_in_force == len(routes))
        routes["is_held"] = was_planned & is_solved
        result = search(self._order_problem(keys, is_solved))
        wished = self._centre + self._reach * result.population[0]
        served = self._share_plugs(wished)
        if was_planned.any() and served <= served_in_force:
            routes["is_held"], wished = was_planned, in_force
            self._share_plugs(wished)
        else:
            self._put_back(wished, was_planned)
        problem = self._with_rules(fill_up_at_end=self._is_last and not self._must_look_further(wished))
        self._weight_served(problem, wished[None])
        if np.ptp(prices := self._situation.prices(self._encoding.grid)) > 0:
            move_to_cheap_hours(problem, self._plan, prices)
        return self._outcome(result.population)

    def _with_rules(self, **rules: Any) -> DepotProblem:
        return self._problem._replace(rules=self._problem.rules._replace(**rules))

    def _must_look_further(self, wished: Floats) -> bool:
        unserved = compress(self._jobs, self._unserved(self._problem, wished))
        return any(job.latest_start > self.looks_until for job in unserved)

    def _weight_served(self, problem: DepotProblem, wished: Floats) -> Floats:
        """Of each row of wished starts. The last row's plan stays in `_plan`."""
        served = np.empty(len(wished))
        self._decoded += len(wished)
        decode_each(problem, order_of(wished), np.ascontiguousarray(wished), self._plan, served)
        return served

    def _unserved(self, problem: DepotProblem, wished: Floats) -> Flags:
        self._weight_served(problem, wished[None])
        return np.asarray(self._plan.trips["vehicle"] < 0)

    def _share_plugs(self, wished: Floats) -> int:
        """Vehicles fill up when they can, unless sharing the plugs serves more. Returns the count."""
        depot = self._situation.depot
        fair, most = min(0.99, len(depot.plugs) / len(depot.vehicles)), -1
        for share in (1.0, fair, fair / 2, 0.0):
            option = self._with_rules(plug_share=share)
            if most < len(wished) and (served := int((~self._unserved(option, wished)).sum())) > most:
                self._problem, most = option, served
        return most

    def _put_back(self, wished: Floats, was_planned: Flags) -> None:
        is_held, best = self._problem.routes["is_held"], self._weight_served(self._problem, wished[None])[0]
        order = order_of(wished)
        for index in order[was_planned[order]]:
            is_held[index] = True
            served = self._weight_served(self._problem, wished[None])[0]
            is_held[index], best = served >= best, max(served, best)

    def _known_keys(self) -> Floats:
        """The order of the plan in force, or else the presorted one; then the last population."""
        routes = self._problem.routes
        starts = np.where(routes["last_start"] >= 0, routes["last_start"], routes["earliest_start"])
        known = [np.clip((starts - self._centre) / self._reach, -1, 1)]
        keys = [self._situation.population.get(job.key) for job in self._jobs]
        for candidate in range(max((len(row) for row in keys if row), default=0)):
            known.append(np.array([row[candidate % len(row)] if row else 0.0 for row in keys]))
        return np.array(known)

    def _order_problem(self, known_keys: Floats, is_solved: bool) -> OrderProblem:
        problem, routes = self._problem, self._problem.routes
        total, opens = routes["weight"].sum(), routes["earliest_start"]
        closes = routes["latest_start"] + routes["duration"]

        def suspects(wished: Floats) -> Flags:
            unserved = self._unserved(problem, wished)
            near = (opens[:, None] < closes[unserved]) & (closes[:, None] > opens[unserved] - SUSPECT_MIN)
            return np.asarray(near.any(axis=1))

        return OrderProblem(
            fitness=lambda wished: 2 * self._weight_served(problem, wished) / total - 1,
            centre=self._centre,
            reach=self._reach,
            known_keys=known_keys,
            # Every route served, whatever the changes and lateness.
            good_enough=1 - 2 * (CHANGE_COST + LATENESS_COST) - 1e-12,
            is_solved=is_solved,
            evaluated=self._decoded,
            suspects=suspects,
        )

    def _outcome(self, population: Floats) -> Outcome:
        encoding, plan = self._encoding, self._plan
        keys = dict(zip((job.key for job in self._jobs), population.T.round(4).tolist(), strict=True))
        return Outcome(encoding.trips(plan), encoding.charges(plan), encoding.level_kwh(plan), keys)
