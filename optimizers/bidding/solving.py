"""The one way in: checks a problem, bounds it, and runs the solver asked for."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.bidding.answer import Answer, answer_of
from fleetvpp.optimizers.bidding.budget import Budget
from fleetvpp.optimizers.bidding.feasibility import Infeasible, NoBidsFound, check_limits, limit_of
from fleetvpp.optimizers.bidding.model import SLACK_MWH, Model, build_model
from fleetvpp.optimizers.bidding.problem import Problem

Solver = Literal["descent", "milp", "ga", "milp-ga"]
# The share of the effort and the time that the MILP gets to find the GA's start.
START_SHARE = 0.25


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
    bound = relaxed.lower_bound
    if relaxed.is_infeasible:
        raise _no_common_bids(problem, model, relaxed.breach_mwh)

    plan = None
    if solver == "descent":
        plan, bound = search.search(model, relaxed, budget, seed)
    elif solver == "ga":
        plan = genetic.evolve(model, budget, seed)
    elif solver == "milp-ga":
        start_budget = Budget(
            effort * START_SHARE, min(budget.seconds_left, milp.USUAL_SECONDS) * START_SHARE
        )
        start = milp.solve_milp(model, start_budget)
        budget.stopped_by_clock, bound = start_budget.stopped_by_clock, max(bound, start.lower_bound)
        plan = genetic.evolve(model, budget, seed, start.plan)
    if solver == "milp" or (solver == "descent" and plan is None):
        outcome = milp.solve_milp(model, budget, is_elastic=solver == "descent")
        plan, bound = outcome.plan, max(bound, outcome.lower_bound)
        if outcome.is_infeasible:
            breach_mwh = outcome.breach_mwh
            if breach_mwh is None:
                breach_mwh = milp.solve_milp(model, budget, is_elastic=True).breach_mwh
            if breach_mwh is not None and breach_mwh.max() > SLACK_MWH:
                raise _no_common_bids(problem, model, breach_mwh)
    if plan is None:
        limit = "time" if budget.stopped_by_clock else "work"
        raise NoBidsFound(f"the {solver} solver found no feasible bids within its limit of {limit}")
    return answer_of(model, plan, bound, budget.stopped_by_clock)


def _no_common_bids(problem: Problem, model: Model, breach_mwh: Floats) -> Infeasible:
    period, scenario, is_upper = np.argwhere(breach_mwh > min(SLACK_MWH, breach_mwh.max() / 2))[0].tolist()
    return Infeasible(
        f"infeasible in {problem.name_of(period)}: {limit_of(problem, model, period, is_upper)}, and no"
        f" day-ahead bids that suit the other scenarios let scenario {scenario + 1} meet it;"
        " the later markets' curves hold too little to make up the difference"
    )
