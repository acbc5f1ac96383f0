"""Turns each car's energy by slot into powers that a charger can follow: none, or at least its minimum."""

import math

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints, compiled
from fleetvpp.optimizers.charging.flow import Graph
from fleetvpp.optimizers.charging.network import Network
from fleetvpp.optimizers.charging.problem import DONE_KWH, Cars, Stretches, joined, stretches_from

TINY_KW = 1e-7
# A car with less time to spare is not left to make up later what is too little to give now.
PRESSED_S = 3600


def stretches_of(
    network: Network, cars: Cars, kwh: Floats, ceiling_kwh: Floats, sun_kwh: Floats
) -> Stretches:
    """By car and then by time. `kwh` is by edge; the ceiling and the surplus of solar are by slot."""
    edges = network.graph.first_of_car[len(cars)]
    power_kw, end_s = np.zeros(edges), network.end_s[:edges].copy()
    # Wishes and needs may have gone above a ceiling that is only the peak's.
    cars_kwh = np.bincount(network.graph.slot[:edges], kwh[:edges], len(ceiling_kwh))
    ceiling_kwh = np.maximum(ceiling_kwh, cars_kwh)
    ceiling_kw, room_kw = ceiling_kwh / network.hours, network.room_kwh / network.hours
    # Hurrying beyond a surplus would import now, and export later in the slot.
    hurry_kw = np.where(sun_kwh > 0, np.minimum(ceiling_kw, sun_kwh / network.hours), ceiling_kw)
    _set_powers(network.graph, cars, kwh, network.start_s, end_s, ceiling_kw, room_kw, hurry_kw, power_kw)
    return joined(stretches_from(network.graph.car[:edges], network.start_s[:edges], end_s, power_kw))


@compiled
def _set_powers(
    graph: Graph,
    cars: Cars,
    kwh: Floats,
    start_s: Ints,
    end_s: Ints,
    ceiling_kw: Floats,
    room_kw: Floats,
    hurry_kw: Floats,
    power_kw: Floats,
) -> None:
    left_kwh, later_kwh = np.empty(len(cars)), np.empty(len(cars))
    last_kw = np.empty(len(cars))
    for number in range(len(cars)):
        left_kwh[number] = cars[number].left_kwh
        later_kwh[number] = kwh[graph.first_of_car[number] : graph.first_of_car[number + 1]].sum()
        last_kw[number] = cars[number].drawn_kw
    for slot in range(len(room_kw)):
        edges = graph.by_slot[graph.first_of_slot[slot] : graph.first_of_slot[slot + 1]]
        edges = edges[edges < len(power_kw)]
        numbers = graph.car[edges]
        hours = (end_s[edges] - start_s[edges]) / 3600
        later_kwh[numbers] -= kwh[edges]
        planned_kw = np.minimum(kwh[edges], np.maximum(0.0, left_kwh[numbers])) / hours
        planned_kw[planned_kw * hours < DONE_KWH / 2] = 0.0
        is_last = later_kwh[numbers] < DONE_KWH
        spare_s = np.empty(len(edges))
        for index, number in enumerate(numbers):
            charge_s = 3600 * left_kwh[number] / cars[number].max_kw
            spare_s[index] = cars[number].due_s - end_s[edges[index]] - charge_s
        goes_on = is_last | (last_kw[numbers] > 0) | (spare_s < PRESSED_S)
        given_kw = _rounded(cars, numbers, planned_kw, goes_on, spare_s < 0, ceiling_kw[slot], room_kw[slot])
        spare_kw = hurry_kw[slot] - given_kw.sum()
        for index in range(len(edges)):
            edge, number, kw = edges[index], numbers[index], given_kw[index]
            if kw > 0 and is_last[index]:
                # It finishes at the power that it had, or else at its best, and makes up any rounding.
                steady_kw = last_kw[number] if last_kw[number] > 0 else cars[number].max_kw
                wanted_kw = min(cars[number].max_kw, max(kw, steady_kw, left_kwh[number] / hours[index]))
                if wanted_kw - kw <= spare_kw + TINY_KW:
                    spare_kw -= wanted_kw - kw
                    kw = wanted_kw
            kw = kw if kw > TINY_KW else 0.0
            if kw > 0:
                for round_kw in (last_kw[number], cars[number].max_kw):
                    kw = round_kw if abs(kw - round_kw) < TINY_KW else kw
                seconds = math.ceil(3600 * (left_kwh[number] - DONE_KWH / 2) / kw)
                end_s[edge] = min(end_s[edge], start_s[edge] + seconds)
                left_kwh[number] -= kw * (end_s[edge] - start_s[edge]) / 3600
            power_kw[edge] = last_kw[number] = kw


@compiled
def _rounded(
    cars: Cars,
    numbers: Ints,
    planned_kw: Floats,
    goes_on: Flags,
    is_due: Flags,
    ceiling_kw: float,
    room_kw: float,
) -> Floats:
    """One slot's powers. A car below its minimum is raised to it if it `goes_on`, and otherwise waits.

    One that `is_due` could not make up later what it misses now.
    """
    given_kw = np.zeros(len(numbers))
    spare_kw = ceiling_kw
    for index in range(len(numbers)):
        kw = min(planned_kw[index], spare_kw)
        if kw > 0 and kw >= cars[numbers[index]].min_kw - TINY_KW:
            given_kw[index] = max(kw, cars[numbers[index]].min_kw)
            spare_kw -= kw
    owed_kw = planned_kw.sum() - given_kw.sum()
    is_any_given = bool(given_kw.any())
    donor = len(numbers) - 1
    for index in range(len(numbers)):
        min_kw = cars[numbers[index]].min_kw
        is_wanted = goes_on[index] or owed_kw >= min_kw / 2
        if given_kw[index] > 0 or planned_kw[index] == 0 or not is_wanted:
            continue
        # Those with the most time to spare give way, down to their own minimum.
        while donor >= 0 and spare_kw < min_kw:
            surplus_kw = 0.0 if is_due[donor] else max(0.0, given_kw[donor] - cars[numbers[donor]].min_kw)
            taken_kw = min(min_kw - spare_kw, surplus_kw)
            given_kw[donor] -= taken_kw
            spare_kw += taken_kw
            owed_kw += taken_kw
            if taken_kw < surplus_kw:
                break
            donor -= 1
        # A driver's need outranks a ceiling that is only the peak's.
        may_pass = is_due[index] or not is_any_given
        if spare_kw + may_pass * (room_kw - ceiling_kw) >= min_kw - TINY_KW:
            given_kw[index] = min_kw
            spare_kw -= min_kw
            owed_kw -= min_kw
            is_any_given = True
    unused_kw = min(spare_kw, owed_kw)
    for index in range(len(numbers)):
        if given_kw[index] > 0 and unused_kw > TINY_KW:
            added_kw = min(unused_kw, cars[numbers[index]].max_kw - given_kw[index])
            given_kw[index] += added_kw
            unused_kw -= added_kw
    return given_kw
