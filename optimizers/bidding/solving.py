"""The one way in: checks a problem, bounds it, and runs the solver asked for."""

from collections.abc import Callable
from typing import Literal, get_args

from fleetvpp.optimizers.bidding.answer import Answer, answer_of
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.feasibility import NoBidsFound, check_limits, no_common_bids
from fleetvpp.optimizers.bidding.model import build_model
from fleetvpp.optimizers.bidding.problem import Problem

Solver = Literal["descent", "milp", "ga", "milp-ga"]


def solve(
    problem: Problem,
    *,
    solver: Solver = "descent",
    self_schedule: bool = False,
    seed: int = 1,
    effort: float = 1.0,
    time_limit_s: float | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> Answer:
    """`effort` scales the solver's counted work, and `on_progress` hears the share of it that is done."""
    # Here, so that a market that only clears bids need not load HiGHS.
    from fleetvpp.optimizers.bidding import genetic, milp, relaxation, search

    if solver not in get_args(Solver):
        raise ValueError(f"the solver must be one of {', '.join(get_args(Solver))}, not {solver!r}")
    budget = Budget(effort, time_limit_s, on_progress)
    model = build_model(problem, self_schedule)
    check_limits(problem, model)
    relaxed = relaxation.relax(model, budget)
    if relaxed.is_infeasible:
        raise no_common_bids(problem, model, relaxed.breach_mwh)

    bound = relaxed.lower_bound
    if solver == "descent":
        plan, bound = search.search(model, relaxed, budget, seed)
        if plan is None:
            plan, bound = milp.plan_or_refusal(problem, model, budget, bound, is_elastic=True)
    elif solver == "milp":
        plan, bound = milp.plan_or_refusal(problem, model, budget, bound, is_elastic=False)
    elif solver == "ga":
        plan = genetic.evolve(model, budget, seed)
    else:
        start, bound = milp.starting_plan(model, budget, bound)
        plan = genetic.evolve(model, budget, seed, start)
    if plan is None:
        limit = "time" if budget.stopped_by_clock else "work"
        raise NoBidsFound(f"the {solver} solver found no feasible bids within its limit of {limit}")
    return answer_of(model, plan, bound, budget.stopped_by_clock)
