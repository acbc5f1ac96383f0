"""Clears a day: each member alone, then all together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.community.assignment import Obstacle, assign_by_heuristic, obstacles
from fleetvpp.optimizers.community.choices import serve_most
from fleetvpp.optimizers.community.market import Market, Plan
from fleetvpp.optimizers.community.modes import Modes, needs_modes
from fleetvpp.optimizers.community.premises import Schedule, has_choice
from fleetvpp.optimizers.community.problem import Assignment, Participant, Tariff
from fleetvpp.optimizers.community.programme import Effort, is_near

# Of the time limit: for serving more requests, for the members alone, and for the MILP's starting plan.
SERVING_SHARE = 0.25
ALONE_SHARE = 0.25
START_SHARE = 0.25


@dataclass(frozen=True)
class Clearing:
    plan: Plan
    alone: list[Plan]
    unserved: list[dict[int, Obstacle]]  # For each member, by request.
    lower_bound: float  # For these requests; after the heuristic, for its assignment only.


@dataclass(frozen=True)
class _Found:
    plan: Plan
    lower_bound: float
    needed_modes: bool = False  # Whether it took the binaries of modes.py.


class _Known(NamedTuple):
    """Feasible schedules from elsewhere, to fall back on."""

    schedules: list[Schedule]
    cost: float


def clear(
    tariff: Tariff,
    members: Sequence[Participant],
    optimal: bool = False,
    effort: Effort | None = None,
    on_stage: Callable[[str], None] = lambda stage: None,
) -> Clearing:
    """The community's plan never costs more than the members' plans alone.

    Which requests are served is settled first and without regard to cost, so that a member serves the same
    ones alone and together. `on_stage` hears in a few words what is being done.
    """
    effort = effort or Effort()
    on_stage("Choosing the requests to serve")
    served = _served(tariff, members, optimal, effort)
    searchers = max(1, sum(bool(m.stores or (optimal and m.fleet.requests)) for m in members))
    alone: list[Plan] = []
    for member, assignment in zip(members, served, strict=True):
        on_stage(f"Planning member {len(alone) + 1:,} of {len(members):,} alone")
        own_effort = effort.part(ALONE_SHARE / searchers)
        found = _with_assignments(tariff, [member], [assignment], own_effort)
        alone.append((_reassigned(tariff, [member], found, own_effort) if optimal else found).plan)

    on_stage("Planning the members together")
    apart = _Known([plan.schedules[0] for plan in alone], sum(plan.cost for plan in alone))
    chosen_alone = [schedule.assignment for schedule in apart.schedules]
    first_effort = effort.part(START_SHARE) if optimal else effort
    found = _with_assignments(tariff, members, chosen_alone, first_effort, apart)
    if chosen_alone != served:
        by_heuristic = _with_assignments(tariff, members, served, first_effort)
        found = min(found, by_heuristic, key=lambda option: option.plan.cost)
    if optimal:
        on_stage("Searching for a better assignment")
        found = _reassigned(tariff, members, found, effort)
    unserved = [
        obstacles(member.fleet, schedule.assignment, tariff.hours)
        for member, schedule in zip(members, found.plan.schedules, strict=True)
    ]
    return Clearing(found.plan, alone, unserved, min(found.lower_bound, found.plan.cost))


def _served(
    tariff: Tariff, members: Sequence[Participant], optimal: bool, effort: Effort
) -> list[Assignment]:
    served = [assign_by_heuristic(member.fleet, tariff.hours) for member in members]
    if not optimal:
        return served
    fleets = max(1, sum(bool(member.fleet.requests) for member in members))
    return [
        serve_most(member.fleet, start, tariff.hours, effort.part(SERVING_SHARE / fleets))
        for member, start in zip(members, served, strict=True)
    ]


def _with_assignments(
    tariff: Tariff,
    members: Sequence[Participant],
    assignments: Sequence[Assignment],
    effort: Effort,
    known: _Known | None = None,
) -> _Found:
    """The result is no worse than the `known` schedules, however little effort is left."""
    market = Market(tariff, members, assignments)
    relaxed = market.optimum()
    if not needs_modes(market, relaxed.values):
        return _Found(market.plan(relaxed), relaxed.cost)
    modes, bound = Modes(market), relaxed.cost
    best = modes.fixed(modes.values_of(market.schedules(relaxed.values)))
    if known and known.cost < best.cost:
        best = modes.fixed(modes.values_of(known.schedules))
    if not is_near(best.cost, bound):
        market.complete()
        start = best.values[modes.binaries].round()
        values, searched = market.programme.search(modes.binaries, start, effort)
        bound, ways = max(bound, searched), start if values is None else values[modes.binaries].round()
        if (ways != start).any():
            best = min(best, modes.fixed(ways), key=lambda solution: solution.cost)
    return _Found(market.plan(best), bound, needed_modes=True)


def _reassigned(tariff: Tariff, members: Sequence[Participant], start: _Found, effort: Effort) -> _Found:
    """The paper's MILP, from a plan that it can only improve."""
    schedules = start.plan.schedules
    assignments = [schedule.assignment for schedule in schedules]
    if not any(map(has_choice, members, assignments)):
        return start
    if not effort.seconds_left():
        effort.run_out()
        return _Found(start.plan, -np.inf)
    market = Market(tariff, members, assignments, reassign=True)
    market.complete()
    fleets = {number: own.choices for number, own in enumerate(market.premises) if own.choices}
    binaries = [choices.binaries for choices in fleets.values()]
    first_values = [choices.values_of(assignments[number]) for number, choices in fleets.items()]
    if start.needed_modes:
        modes = Modes(market)
        binaries.append(modes.binaries)
        first_values.append(modes.values_of(schedules))
    values, bound = market.programme.search(np.concatenate(binaries), np.concatenate(first_values), effort)
    if values is None:
        return _Found(start.plan, bound)
    for number, choices in fleets.items():
        assignments[number] = choices.assignment(values)
    if assignments == [schedule.assignment for schedule in schedules] and not start.needed_modes:
        return _Found(start.plan, bound)
    known = _Known(market.schedules(values), market.programme.cost_of(values)) if start.needed_modes else None
    found = _with_assignments(tariff, members, assignments, effort, known)
    best = _Found(min(start.plan, found.plan, key=lambda plan: plan.cost), bound, found.needed_modes)
    if found.needed_modes and not start.needed_modes:
        again = _reassigned(tariff, members, best, effort)
        return _Found(again.plan, max(bound, again.lower_bound))
    return best
