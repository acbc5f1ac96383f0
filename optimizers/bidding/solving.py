"""The one way in: checks a problem, bounds it, and runs the solver asked for."""

from fleetvpp.optimizers.bidding.answer import Answer, answer_of
from fleetvpp.optimizers.bidding.feasibility import Infeasible, check_limits
from fleetvpp.optimizers.bidding.model import build_model
from fleetvpp.optimizers.bidding.problem import Problem


def solve(problem: Problem, *, self_schedule: bool = False, seed: int = 1) -> Answer:
    from fleetvpp.optimizers.bidding.relaxation import relax
    from fleetvpp.optimizers.bidding.search import search

    model = build_model(problem, self_schedule)
    check_limits(problem, model)
    relaxation = relax(model)
    if (plan := search(model, relaxation, seed)) is None:
        raise Infeasible("no bids were found that serve every scenario")
    return answer_of(model, plan, relaxation.lower_bound)
