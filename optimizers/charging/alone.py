"""Each car as if it had the site to itself, which is the whole answer where no limit can bind."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.charging.problem import DONE_KWH, Problem, Stretches, joined, stretches_from


def charge_alone(problem: Problem) -> Stretches:
    """A held car follows its wishes and then waits, but goes to full power once it can wait no longer."""
    cars, wishes = problem.cars, problem.wishes
    time_s = np.maximum(problem.now_s, cars["arrival_s"])
    left_kwh = cars["left_kwh"].copy()
    may_wait = cars["hold_s"] > problem.now_s
    parts = []

    def draw(numbers: Ints, power_kw: Floats, until_s: Ints) -> None:
        # Rounded up: a car stops by itself when it is full.
        full_in_s = np.ceil(3600 * (left_kwh[numbers] - DONE_KWH / 2) / np.maximum(power_kw, 1e-9))
        end_s = np.minimum(time_s[numbers] + np.maximum(0, full_in_s), until_s).astype(np.int64)
        parts.append(stretches_from(numbers, time_s[numbers], end_s, power_kw))
        left_kwh[numbers] -= power_kw * np.maximum(0, end_s - time_s[numbers]) / 3600
        time_s[numbers] = np.maximum(time_s[numbers], until_s)

    def hold(numbers: Ints, power_kw: Floats, until_s: Ints) -> None:
        own = cars[numbers]
        spare_kwh = own["max_kw"] * (own["due_s"] - time_s[numbers]) / 3600 - left_kwh[numbers] + DONE_KWH / 2
        wait_s = 3600 * np.maximum(0, spare_kwh) / np.maximum(own["max_kw"] - power_kw, 1e-9)
        last_s = time_s[numbers] + np.floor(wait_s) * may_wait[numbers]
        may_wait[numbers] &= last_s >= until_s
        draw(numbers, power_kw, np.minimum(np.minimum(until_s, last_s), own["departure_s"]).astype(np.int64))

    turns = np.arange(len(wishes)) - np.searchsorted(wishes["car"], wishes["car"])
    for turn in range(turns.max(initial=-1) + 1):
        wished = wishes[turns == turn]
        own = cars[wished["car"]]
        hold(wished["car"], np.zeros(len(wished)), wished["start_s"])
        hold(wished["car"], np.clip(wished["power_kw"], own["min_kw"], own["max_kw"]), wished["end_s"])
    everyone = np.arange(len(cars))
    hold(everyone, np.zeros(len(cars)), cars["departure_s"])
    draw(everyone, cars["max_kw"], cars["departure_s"])
    stretches = np.concatenate(parts)
    return joined(stretches[np.argsort(stretches["car"], kind="stable")])


def fits(stretches: Stretches, problem: Problem) -> bool:
    """Whether these keep to the room even if more newcomers come than expected, and all charge at once."""
    newcomers, room_kw = problem.newcomers, problem.room_kw
    full_s = newcomers["arrival_s"] + np.ceil(3600 * newcomers["hours"]).astype(np.int64)
    newcomers_kw = (newcomers["energy_kwh"] + newcomers["margin_kwh"]) / newcomers["hours"]
    power_kw = np.concatenate((stretches["power_kw"], newcomers_kw))
    if power_kw.sum() <= room_kw.values.min():
        return True
    moments_s = (stretches["start_s"], newcomers["arrival_s"], stretches["end_s"], full_s, room_kw.from_s)
    times_s, place = np.unique(np.concatenate(moments_s), return_inverse=True)
    changes_kw = np.concatenate((power_kw, -power_kw, np.zeros(len(room_kw.from_s))))
    return bool((np.cumsum(np.bincount(place, changes_kw)) <= room_kw.at(times_s) + 1e-9).all())
