"""Shares a feeder among grid points whose connections add up to more than it carries.

Each point first gets its floor, which its building takes whatever happens. The *even shares* give
out the rest in proportion to what each could still take. They depend on no car, so they are steady,
and leave every site room for a car that nobody expected. Only where they would leave cars short
does a linear programme move room between points, and no more than it must.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints

# A building is forecast, and cannot be turned down, so this much more is kept free for it.
BUILDING_MARGIN = 0.15
# Cars get room for this much more energy than they ask for, where that leaves nobody short.
ENERGY_MARGIN = 0.1
# A smaller shortfall is not worth new shares.
SHORT_KWH = 0.1
# Nor is a change below this part of the feeder, unless somebody needs it.
DEADBAND = 0.02
# The programme's costs for a kWh. Room gets dearer the more of it a point gives up, and so does a shortfall.
_GIVING_COSTS = (1.0, 2.0, 4.0, 16.0)
_CHANGE_COST = 1.5
_MARGIN_COST = 8.0
_SHORT_COST = 1000.0
_SHORT_PIECES = 20
_MOST_WEIGHT = 1e4  # Of one priority over another; more would only upset the solver.
_LATENESS_COST = 1e-3  # For each step, so that of equal answers the earliest is chosen.
_STEP_H = 0.25


class FeederProblem(NamedTuple):
    """Steps are quarter-hours. Blocks of cars' load come in order of deadline."""

    feeder_kw: float
    priority: Floats  # by point
    capacity_kw: Floats  # point by step
    firm_kw: Floats  # point by step: promised already, such as booked slots
    building_kw: Floats  # point by step
    restricted_kw: Floats  # point by step: what a restriction leaves its cars; infinite without one
    point: Ints  # by block
    energy_kwh: Floats  # by block
    power_kw: Floats  # by block
    hours: Floats  # block by step: how long it can charge in that step


def floors_kw(problem: FeederProblem) -> Floats:
    """The least share of each point. If the feeder is too small, buildings give way in proportion."""
    firm_kw = _fitted(problem.firm_kw, problem.feeder_kw)
    # A building's peak may come a step early or late.
    padded_kw = np.pad(problem.building_kw, ((0, 0), (1, 1)), "edge")
    peak_kw = np.max([padded_kw[:, :-2], padded_kw[:, 1:-1], padded_kw[:, 2:]], axis=0)
    floor_kw = firm_kw
    for wanted_kw in (problem.building_kw, peak_kw * (1 + BUILDING_MARGIN)):
        more_kw = np.maximum(np.minimum(firm_kw + wanted_kw, problem.capacity_kw) - floor_kw, 0)
        floor_kw = floor_kw + _fitted(more_kw, problem.feeder_kw - floor_kw.sum(axis=0))
    return floor_kw


def even_shares_kw(problem: FeederProblem) -> Floats:
    floor_kw = floors_kw(problem)
    more_kw = np.maximum(_useful_kw(problem) - floor_kw, 0)
    return whole_watts(floor_kw + _fitted(more_kw, problem.feeder_kw - floor_kw.sum(axis=0)))


def _surely_serves(problem: FeederProblem, shares_kw: Floats) -> bool:
    """Whether all cars are served in order of deadline. If not, a cleverer order may still serve them."""
    room_kw = np.clip(shares_kw - problem.building_kw, 0, problem.restricted_kw)
    short_kwh = np.zeros(len(problem.priority))
    needs_kwh = _reachable_kwh(problem)
    for block, point in enumerate(problem.point):
        hours = problem.hours[block]
        possible_kwh = np.minimum(room_kw[point], problem.power_kw[block]) * hours
        taken_kwh = np.clip(needs_kwh[block] - (np.cumsum(possible_kwh) - possible_kwh), 0, possible_kwh)
        room_kw[point] -= taken_kwh / np.maximum(hours, 1e-9)
        short_kwh[point] += needs_kwh[block] - taken_kwh.sum()
    return bool(short_kwh.max() <= SHORT_KWH)


def next_shares_kw(problem: FeederProblem, present_kw: Floats) -> Floats:
    """The shares to aim for: the even ones if they serve everyone, else the present ones, else new ones."""
    even_kw = even_shares_kw(problem)
    # The margin on a building is there to be eaten into, but not the building's own load.
    least_kw = np.minimum(problem.firm_kw + problem.building_kw, floors_kw(problem))
    holds = (present_kw >= least_kw - 1e-3).all(axis=0) & (present_kw.sum(axis=0) <= problem.feeder_kw + 1e-6)
    if _surely_serves(problem, even_kw):
        is_near = np.abs(even_kw - present_kw).max(axis=0) < DEADBAND * problem.feeder_kw
        steady_kw = np.where(holds & is_near, present_kw, even_kw)
        return steady_kw if _surely_serves(problem, steady_kw) else even_kw
    if not holds.all():
        return _share_by_need(problem, even_kw, present_kw)[0]
    if _surely_serves(problem, present_kw):
        return present_kw
    _, lacking_kwh = _share_by_need(problem, present_kw, present_kw, may_move=False)
    if lacking_kwh.max() <= SHORT_KWH:
        return present_kw
    new_kw, still_lacking_kwh = _share_by_need(problem, even_kw, present_kw)
    is_better = lacking_kwh > still_lacking_kwh * (1 + ENERGY_MARGIN) + SHORT_KWH
    return new_kw if is_better.any() else present_kw


def safe_shares_kw(target_kw: Floats, granted_kw: Floats, ceiling_kw: Floats, feeder_kw: float) -> Floats:
    """As near the target as is safe while each point may still be drawing up to its ceiling.

    A point may always keep what it has been `granted`. More comes only from what no ceiling covers.
    """
    kept_kw = np.minimum(target_kw, granted_kw)
    return whole_watts(kept_kw + _fitted(target_kw - kept_kw, feeder_kw - ceiling_kw.sum(axis=0)))


def whole_watts(power_kw: Floats) -> Floats:
    """Rounds down, so that a sum stays under its limit."""
    return np.asarray(np.floor(np.maximum(power_kw, 0) * 1000 + 1e-4) / 1000)


def _fitted(wanted_kw: Floats, room_kw: Floats | float) -> Floats:
    """Cuts all points in proportion, in each step in which they want more than there is."""
    factor = np.clip(room_kw / np.maximum(wanted_kw.sum(axis=0), 1e-9), 0, 1)
    return np.asarray(wanted_kw * factor)


def _useful_kw(problem: FeederProblem) -> Floats:
    return np.asarray(np.minimum(problem.capacity_kw, problem.building_kw + problem.restricted_kw))


def _reachable_kwh(problem: FeederProblem) -> Floats:
    return np.asarray(np.minimum(problem.energy_kwh, problem.power_kw * problem.hours.sum(axis=1)))


def _share_by_need(
    problem: FeederProblem, start_kw: Floats, present_kw: Floats, may_move: bool = True
) -> tuple[Floats, Floats]:
    """Moves room from the starting shares to serve all that fits. Returns the shares, and what each lacks.

    A point of twice the priority lacks half the part of its need.
    """
    # Imported here, so that a DVPP whose feeders are large enough never loads the solver.
    from fleetvpp.optimizers.community.programme import Programme

    programme = Programme()
    floor_kw = whole_watts(floors_kw(problem)) if may_move else start_kw
    needs_kwh = _reachable_kwh(problem)

    # A point's share is the one it starts with, plus what it takes, less what it gives.
    feeder = programme.rows(upper=np.maximum(problem.feeder_kw - start_kw.sum(axis=0), 0))
    site = programme.rows(upper=start_kw - np.minimum(problem.building_kw, floor_kw))
    lateness = _LATENESS_COST * np.arange(1, len(feeder) + 1)
    taken = programme.columns(np.maximum(_useful_kw(problem) - start_kw, 0) * may_move, _STEP_H * lateness)
    programme.put(feeder, taken)
    programme.put(site, taken, -1)
    piece_kw = (start_kw - floor_kw) / len(_GIVING_COSTS)
    given = np.array([programme.columns(piece_kw, _STEP_H * cost) for cost in _GIVING_COSTS])
    programme.put(feeder, given, -1)
    programme.put(site, given)

    # Sites have planned on their present shares, so a change either way has a cost.
    change = programme.rows(lower=present_kw - start_kw, upper=present_kw - start_kw)
    programme.put(change, taken)
    programme.put(change, given, -1)
    for sign in (1, -1):
        programme.put(
            change, programme.columns(np.full(start_kw.shape, np.inf), _STEP_H * _CHANGE_COST), sign
        )

    # Each block's energy and margin are charged, or else they are short.
    block, step = np.nonzero(problem.hours)
    energy = programme.rows(lower=needs_kwh * (1 + ENERGY_MARGIN))
    power = programme.columns(problem.power_kw[block])
    programme.put(energy[block], power, problem.hours[block, step])
    programme.put(site[problem.point[block], step], power)
    programme.put(energy, programme.columns(needs_kwh * ENERGY_MARGIN, _MARGIN_COST))
    short = programme.columns(needs_kwh)
    programme.put(energy, short)

    # Each point pays for its shortfall in pieces of rising cost.
    point_kwh = np.bincount(problem.point, needs_kwh, len(problem.priority))
    shortfall = programme.rows(upper=np.zeros(len(point_kwh)))
    programme.put(shortfall[problem.point], short)
    weight = np.minimum(problem.priority / problem.priority.min(), _MOST_WEIGHT)
    for piece in range(_SHORT_PIECES):
        cost = _SHORT_COST * weight * (piece + 0.5)
        programme.put(shortfall, programme.columns(point_kwh / _SHORT_PIECES, cost), -1)

    if (solution := programme.solve()) is None:
        raise ArithmeticError("the starting shares are feasible, yet the solver found none")
    shares_kw = start_kw + solution.values[taken] - solution.values[given].sum(axis=0)
    # The solver's tolerance must neither cut into a floor nor pass the feeder.
    more_kw = np.maximum(shares_kw - floor_kw, 0)
    shares_kw = whole_watts(floor_kw + _fitted(more_kw, problem.feeder_kw - floor_kw.sum(axis=0)))
    return shares_kw, np.asarray(
        np.bincount(problem.point, solution.values[short], len(point_kwh)), np.float64
    )
