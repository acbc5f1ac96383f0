"""Keeps a fleet as near to its plan as its real battery levels and the grid's limits allow."""

from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.community.programme import Programme

# Per kWh or kW, each far above the next: a customer's trip, the level at a day's end, then the plan.
SHORT_TRIP = 1e4
SHORT_DAY = 1e2
HIGHER_LOAD = 1.0
OFF_PLAN = 0.1


@dataclass(frozen=True)
class Course:
    """One vehicle from now on, over periods of any length."""

    capacity_kwh: float
    charge_kw: float
    efficiency: float
    level_kwh: float  # Now.
    planned_kw: Floats
    parked: Flags
    leaving_kwh: Floats  # What a trip that begins as the period ends will take.
    wanted_kwh: Floats  # The least level as each period ends; zero where there is none.


def follow(courses: list[Course], hours: Floats, limit_kw: Floats) -> list[Floats]:
    """Each vehicle's power. What must be made up is spread, so as to raise the community's peak least."""
    programme = Programme()
    planned_kw = sum((course.planned_kw for course in courses), 0 * hours)
    under_limit, extra = programme.rows(upper=limit_kw - planned_kw), programme.rows(upper=0 * hours)
    programme.put(extra, programme.columns(np.inf, HIGHER_LOAD), -1)
    changes = []
    for course in courses:
        spare_kw = np.maximum(0, course.parked * course.charge_kw - course.planned_kw)
        more = programme.columns(spare_kw, OFF_PLAN * hours)
        less = programme.columns(course.planned_kw, OFF_PLAN * hours)
        changes.append((more, less))
        for rows in (under_limit, extra):
            programme.put(rows, [more, less], [[1], [-1]])

        stored_h, is_trip = hours * course.efficiency, course.leaving_kwh > 0
        used_kwh = np.cumsum(course.leaving_kwh) - course.leaving_kwh
        level_kwh = course.level_kwh + np.cumsum(course.planned_kw * stored_h) - used_kwh
        # A level only rises between trips, so it is checked only where one begins or a day ends.
        checks = np.flatnonzero(is_trip | (course.wanted_kwh > 0) | (np.arange(len(hours)) == len(hours) - 1))
        fits = programme.rows(upper=(course.capacity_kwh - level_kwh)[checks])
        enough = programme.rows(lower=(course.wanted_kwh - level_kwh)[checks])
        programme.put(enough, programme.columns(np.inf, np.where(is_trip[checks], SHORT_TRIP, SHORT_DAY)))
        check, period = np.nonzero(np.arange(len(hours)) <= checks[:, None])
        for rows in (fits, enough):
            programme.put(rows[check], [more[period], less[period]], [stored_h[period], -stored_h[period]])
    if (solution := programme.solve()) is None:
        raise ArithmeticError("HiGHS found no way to follow the plan, though drawing nothing is one")
    return [
        np.maximum(0, course.planned_kw + solution.values[more] - solution.values[less])
        for course, (more, less) in zip(courses, changes, strict=True)
    ]
