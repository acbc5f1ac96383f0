"""Runs a level's configured prioritiser, and notes each run in the recording."""

from typing import Any

from fleetvpp.agents.runtime.role import Role
from fleetvpp.optimizers.prioritisers import load, prioritise
from fleetvpp.optimizers.prioritisers.search import OrderProblem, Result, Searcher, Settings
from fleetvpp.protocol.messages.planning import Prioritisation
from fleetvpp.protocol.scenario.levels import Level


class Prioritiser:
    def __init__(self, role: Role[Any], level: Level) -> None:
        self._role = role
        self._name = level.prioritiser
        self._settings = Settings(**dict(level.search))
        self._algorithm = load(self._name)  # Now, rather than in the middle of the first decision.

    def search(self, decision: str) -> Searcher:
        def run(problem: OrderProblem) -> Result:
            result = prioritise(problem, self._algorithm, self._role.seed_for(decision), self._settings)
            if problem.size:
                curve = [round(fitness, 6) for fitness in result.best_fitness]
                facts = {"algorithm": self._name, "requests": problem.size, "evaluations": result.evaluations}
                self._role.note(
                    Prioritisation.model_validate(facts | {"decision": decision, "best_fitness": curve})
                )
                self._role.keep("search", decision, self._settings.__dict__, facts | {"fitness": curve[-1]})
            return result

        return run
