"""Small problems for the scheduler."""

import numpy as np

from fleetvpp.optimizers.charging.problem import CAR


def car(kwh, hours, kw=7.0, **more):
    times = {"due_s": round(3600 * hours), "departure_s": round(3600 * hours)}
    return {"left_kwh": kwh, "claim_kwh": kwh, "max_kw": kw, "round_trip": 1, "pauses_left": 3} | times | more


def cars_of(*cars):
    return np.array([tuple(own.get(field, 0) for field in CAR.names) for own in cars], CAR)


def profiles_of(result, count):
    return [[row[1:] for row in result.stretches.tolist() if row[0] == number] for number in range(count)]


def energy_kwh(profile, until_s=np.inf):
    return sum(max(0, min(end, until_s) - start) * kw for start, end, kw in profile) / 3600
