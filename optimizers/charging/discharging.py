"""Chooses the cars that give energy back for one quarter-hour. Limits and drivers' needs come first."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.problem import REFILL_MARGIN_H, SHORTFALL_KWH, STRETCH, Problem, Schedule
from fleetvpp.optimizers.charging.scheduler import schedule


def discharge_kw(problem: Problem, depth_kwh: Floats, until_s: int, wanted_kw: float) -> Floats:
    """For each of all the site's cars, full ones too. `depth_kwh` is 0 for one that may not discharge.

    None goes deeper than that below its need, and each can be filled again in good time, beside the
    other cars and those that have yet to come. Those with the most time to spare go first.
    """
    cars, hours = problem.cars.copy(), (until_s - problem.now_s) / 3600
    cars["hold_s"] = until_s
    refill_h = (cars["due_s"] - until_s) / 3600 - REFILL_MARGIN_H
    spare_kwh = np.minimum(depth_kwh, cars["max_kw"] * refill_h) - cars["left_kwh"]
    most_kw = np.clip(spare_kwh * cars["round_trip"] / hours, 0, cars["max_kw"]) * (depth_kwh > 0)
    order = np.argsort(cars["left_kwh"] / cars["max_kw"] - refill_h, kind="stable")
    able = order[most_kw[order] >= np.maximum(cars["min_kw"][order], 0.01)]
    wanted_kw = min(wanted_kw, float(problem.room_kw.at(problem.now_s)), float(most_kw[able].sum()))

    def outcome(power_kw: Floats) -> Schedule:
        wishes = [(car, problem.now_s, until_s, -power_kw[car]) for car in np.flatnonzero(power_kw)]
        return schedule(problem._replace(cars=cars, wishes=np.array(wishes, STRETCH), prices=None))

    power_kw = np.zeros(len(cars))
    anyway = outcome(power_kw)
    while wanted_kw >= 0.01:
        before_kw = np.cumsum(most_kw[able]) - most_kw[able]
        power_kw[able] = np.floor(1000 * np.clip(wanted_kw - before_kw, 0, most_kw[able]) + 1e-6) / 1000
        power_kw[power_kw < cars["min_kw"]] = 0
        after = outcome(power_kw)
        allowed_kwh = np.where(power_kw > 0, 0, anyway.short_kwh) + SHORTFALL_KWH
        if (
            after.short_kwh <= allowed_kwh
        ).all() and after.crowded_out_kwh <= anyway.crowded_out_kwh + SHORTFALL_KWH:
            return power_kw
        wanted_kw /= 2
    return np.zeros(len(cars))
