"""The one scheduler: it decides every car's power at a site.

In strict order, it keeps to the room; leaves the least shortfall, shared by priority; follows the wishes
of a market or a plan, or else finds the least cost; and charges early and steadily. Cars that have yet to
come count too. If more of them than expected could crowd the present ones out, those charge sooner, by no
more than it takes.
"""

import numpy as np

from fleetvpp.optimizers.charging.alone import charge_alone, fits
from fleetvpp.optimizers.charging.problem import Problem, Schedule, Stretches


def schedule(problem: Problem) -> Schedule:
    problem, discharges = _after_discharges(problem)
    alone = charge_alone(problem)
    if not len(problem.cars) or (problem.prices is None and fits(alone, problem)):
        result = Schedule(alone, np.zeros(len(problem.cars)))
    else:
        from fleetvpp.optimizers.charging.sharing import (
            Sharing,
        )  # Loads numba, which a loose site never needs.

        result = Sharing(problem, alone).solve()
    if not len(discharges):
        return result
    stretches = np.concatenate((discharges, result.stretches))
    return result._replace(stretches=stretches[np.argsort(stretches["car"], kind="stable")])


def _after_discharges(problem: Problem) -> tuple[Problem, Stretches]:
    """A car that gives energy back is out of play until it stops, and then needs its refill too."""
    gives = problem.wishes["power_kw"] < 0
    discharges = problem.wishes[gives]
    if not len(discharges):
        return problem, discharges
    cars, giver = problem.cars.copy(), discharges["car"]
    given_kwh = -discharges["power_kw"] * (discharges["end_s"] - discharges["start_s"]) / 3600
    np.add.at(cars["left_kwh"], giver, given_kwh / cars["round_trip"][giver])
    np.maximum.at(cars["arrival_s"], giver, discharges["end_s"])
    return problem._replace(cars=cars, wishes=problem.wishes[~gives]), discharges
