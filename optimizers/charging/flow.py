"""Maximum flow from cars to slots of time, by Dinic's algorithm.

An edge is one car in one slot, and its flow is the energy that the car takes there. To put more into a
slot, the search looks for a car that still wants energy. If the slot's own cars are all served, one of
them takes more here and less in another slot, and the search goes on from that slot. So no slot ever
loses load and no car loses energy, and filling the slots from the cheapest to the dearest is optimal.
"""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints, compiled

TINY_KWH = 1e-9


class Graph(NamedTuple):
    """Edges are in order of car, and then of time."""

    car: Ints
    slot: Ints
    first_of_car: Ints
    by_slot: Ints  # The edges in order of slot, and then of the cars' precedence.
    first_of_slot: Ints


class Flow(NamedTuple):
    kwh: Floats  # by edge, as are its bounds
    least_kwh: Floats
    most_kwh: Floats
    wanted_kwh: Floats  # by car: what has yet to be placed
    load_kwh: Floats  # by slot


@compiled
def fill(graph: Graph, flow: Flow, slots: Ints, levels_kwh: Floats, first_of_batch: Ints) -> None:
    """Raises each of the `slots` towards its level, one batch of them after another."""
    slot_count, car_count = len(flow.load_kwh), len(flow.wanted_kwh)
    lack_kwh = np.zeros(slot_count)
    is_cut_off = np.zeros(slot_count, np.bool_)
    slot_depth, car_depth = np.empty(slot_count, np.int64), np.empty(car_count, np.int64)
    slot_scratch, car_scratch = np.empty(slot_count, np.int64), np.empty(car_count, np.int64)
    path = np.empty(2 * slot_count + 2, np.int64)
    for batch in range(len(first_of_batch) - 1):
        if flow.wanted_kwh.max() <= TINY_KWH:
            return
        lack_kwh[:] = 0.0
        for index in range(first_of_batch[batch], first_of_batch[batch + 1]):
            lack_kwh[slots[index]] = levels_kwh[index] - flow.load_kwh[slots[index]]
        while _find_depths(
            graph, flow, lack_kwh, is_cut_off, slot_depth, car_depth, slot_scratch, car_scratch
        ):
            for slot in range(slot_count):
                slot_scratch[slot] = graph.first_of_slot[slot]
            for car in range(car_count):
                car_scratch[car] = graph.first_of_car[car + 1] - 1
            for slot in range(slot_count):
                while slot_depth[slot] == 0 and lack_kwh[slot] > TINY_KWH:
                    length = _find_path(
                        graph, flow, slot, slot_depth, car_depth, slot_scratch, car_scratch, path
                    )
                    if length:
                        lack_kwh[slot] -= _push(graph, flow, path, length, lack_kwh[slot])


@compiled(borrows=True)
def _find_depths(
    graph: Graph,
    flow: Flow,
    lack_kwh: Floats,
    is_cut_off: Flags,
    slot_depth: Ints,
    car_depth: Ints,
    slots: Ints,
    cars: Ints,
) -> bool:
    """Searches outwards from the slots that lack energy. Returns whether it met a car that wants some."""
    for car in range(len(car_depth)):
        car_depth[car] = -1
    slots_done = slots_found = 0
    for slot in range(len(slot_depth)):
        slot_depth[slot] = -1
        if lack_kwh[slot] > TINY_KWH and not is_cut_off[slot]:
            slot_depth[slot] = 0
            slots[slots_found] = slot
            slots_found += 1
    while slots_done < slots_found:
        depth, cars_found, is_met = slot_depth[slots[slots_done]], 0, False
        for index in range(slots_done, slots_found):
            for place in range(graph.first_of_slot[slots[index]], graph.first_of_slot[slots[index] + 1]):
                edge = graph.by_slot[place]
                car = graph.car[edge]
                if car_depth[car] < 0 and flow.most_kwh[edge] - flow.kwh[edge] > TINY_KWH:
                    car_depth[car] = depth
                    cars[cars_found] = car
                    cars_found += 1
                    is_met = is_met or flow.wanted_kwh[car] > TINY_KWH
        if is_met:
            return True
        slots_done = slots_found
        for index in range(cars_found):
            for edge in range(graph.first_of_car[cars[index]], graph.first_of_car[cars[index] + 1]):
                slot = graph.slot[edge]
                if (
                    slot_depth[slot] < 0
                    and flow.kwh[edge] - flow.least_kwh[edge] > TINY_KWH
                    and not is_cut_off[slot]
                ):
                    slot_depth[slot] = depth + 1
                    slots[slots_found] = slot
                    slots_found += 1
    # Later batches only use up more of the cars' energy, so they need not search these slots again.
    for index in range(slots_found):
        is_cut_off[slots[index]] = True
    return False


@compiled(borrows=True)
def _find_path(
    graph: Graph,
    flow: Flow,
    first_slot: int,
    slot_depth: Ints,
    car_depth: Ints,
    next_of_slot: Ints,
    next_of_car: Ints,
    path: Ints,
) -> int:
    """Writes edges to `path` that gain and lose energy in turn, and returns how many; 0 if there is none."""
    length = 0
    while True:
        if length % 2 == 0:
            slot = graph.slot[path[length - 1]] if length else first_slot
            if next_of_slot[slot] == graph.first_of_slot[slot + 1]:
                slot_depth[slot] = -1
                if length == 0:
                    return 0
                length -= 1
                continue
            edge = graph.by_slot[next_of_slot[slot]]
            if (
                car_depth[graph.car[edge]] == slot_depth[slot]
                and flow.most_kwh[edge] - flow.kwh[edge] > TINY_KWH
            ):
                path[length] = edge
                length += 1
            else:
                next_of_slot[slot] += 1
            continue
        car = graph.car[path[length - 1]]
        if flow.wanted_kwh[car] > TINY_KWH:
            return length
        # A car gives up its latest slots first, so that what it does now stays as it is.
        edge = next_of_car[car]
        if edge < graph.first_of_car[car]:
            car_depth[car] = -1
            length -= 1
        elif (
            slot_depth[graph.slot[edge]] == car_depth[car] + 1
            and flow.kwh[edge] - flow.least_kwh[edge] > TINY_KWH
        ):
            path[length] = edge
            length += 1
        else:
            next_of_car[car] -= 1


@compiled(borrows=True)
def _push(graph: Graph, flow: Flow, path: Ints, length: int, most_kwh: float) -> float:
    """Moves as much as the path allows, and returns that."""
    last_car = graph.car[path[length - 1]]
    kwh = min(most_kwh, flow.wanted_kwh[last_car])
    for step in range(length):
        edge = path[step]
        kwh = min(
            kwh, flow.kwh[edge] - flow.least_kwh[edge] if step % 2 else flow.most_kwh[edge] - flow.kwh[edge]
        )
    for step in range(length):
        flow.kwh[path[step]] += -kwh if step % 2 else kwh
    flow.wanted_kwh[last_car] -= kwh
    flow.load_kwh[graph.slot[path[0]]] += kwh
    return float(kwh)


@compiled
def bottleneck(graph: Graph, flow: Flow) -> tuple[Flags, Flags]:
    """The cars that compete with those still unserved, and the slots for which they compete."""
    has_car = flow.wanted_kwh > 1e3 * TINY_KWH
    has_slot = np.zeros(len(flow.load_kwh), np.bool_)
    waiting = list(np.flatnonzero(has_car))
    while waiting:
        car = waiting.pop()
        for edge in range(graph.first_of_car[car], graph.first_of_car[car + 1]):
            slot = graph.slot[edge]
            if has_slot[slot] or flow.most_kwh[edge] - flow.kwh[edge] <= TINY_KWH:
                continue
            has_slot[slot] = True
            for other in graph.by_slot[graph.first_of_slot[slot] : graph.first_of_slot[slot + 1]]:
                if not has_car[graph.car[other]] and flow.kwh[other] - flow.least_kwh[other] > TINY_KWH:
                    has_car[graph.car[other]] = True
                    waiting.append(graph.car[other])
    return has_car, has_slot
