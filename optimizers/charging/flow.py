"""Maximum flow from cars to slots of time, along shortest paths.

An edge is one car in one slot, and its flow is the energy that the car takes there. To put more into a
slot, the search looks for a car that still wants energy. If the slot's own cars are all served, one of
them takes more here and less in another slot, and the search goes on from that slot. So no slot ever
loses load and no car loses energy, and filling the slots from the cheapest to the dearest is optimal.

Paths only get longer as cars are served, whichever slot is being filled. So each slot and car keeps its
depth, the least length that its paths can have, and no edge is searched twice at one depth.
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
    car_by_slot: Ints  # Their cars, since looking these up by edge would jump about in memory.
    first_of_slot: Ints


class Flow(NamedTuple):
    kwh: Floats  # by edge, as are its bounds
    least_kwh: Floats
    most_kwh: Floats
    wanted_kwh: Floats  # by car: what has yet to be placed
    load_kwh: Floats  # by slot


class Search(NamedTuple):
    """What the search knows so far. A depth is never more than the moves between slots that a path needs."""

    slot_depth: Ints  # For a slot that no path can serve, the number of slots.
    car_depth: Ints
    slots_by_depth: Ints  # how many
    next_of_slot: Ints  # The edges before these lead nowhere at the present depth.
    next_of_car: Ints


@compiled
def fill(graph: Graph, flow: Flow, slots: Ints, levels_kwh: Floats, first_of_batch: Ints) -> None:
    """Raises each of the `slots` towards its level, one batch of them after another."""
    slot_count = len(flow.load_kwh)
    is_served = flow.wanted_kwh <= TINY_KWH
    unserved = len(is_served) - is_served.sum()
    search = Search(
        slot_depth=np.zeros(slot_count, np.int64),
        car_depth=is_served.astype(np.int64),
        slots_by_depth=np.zeros(slot_count + 1, np.int64),
        next_of_slot=graph.first_of_slot[:-1].copy(),
        next_of_car=graph.first_of_car[1:] - 1,
    )
    search.slots_by_depth[0] = slot_count
    path = np.empty(2 * slot_count + 2, np.int64)
    for batch in range(len(first_of_batch) - 1):
        # All of a batch's slots use their short paths before any uses a longer one.
        for depth in range(slot_count):
            is_lacking = False
            for index in range(first_of_batch[batch], first_of_batch[batch + 1]):
                slot = slots[index]
                if unserved and search.slot_depth[slot] == depth:
                    unserved = _fill_slot(graph, flow, search, slot, levels_kwh[index], unserved, path)
                if depth < search.slot_depth[slot] < slot_count:
                    is_lacking |= levels_kwh[index] - flow.load_kwh[slot] > TINY_KWH
            if not (unserved and is_lacking):
                break


@compiled(borrows=True)
def _fill_slot(
    graph: Graph, flow: Flow, search: Search, slot: int, level_kwh: float, unserved: int, path: Ints
) -> int:
    """Uses the paths of the slot's present depth. Returns how many cars then still want energy."""
    lack_kwh = level_kwh - flow.load_kwh[slot]
    while unserved and lack_kwh > TINY_KWH:
        length = _find_path(graph, flow, search, slot, path)
        if length == 0:
            break
        lack_kwh -= _push(graph, flow, path, length, lack_kwh)
        last_car = graph.car[path[length - 1]]
        if flow.wanted_kwh[last_car] <= TINY_KWH:
            search.car_depth[last_car] = 1
            unserved -= 1
    return unserved


@compiled(borrows=True)
def _find_path(graph: Graph, flow: Flow, search: Search, first_slot: int, path: Ints) -> int:
    """Writes edges to `path` that gain and lose energy in turn, and returns how many.

    Returns 0 if the first slot has no path at its present depth.
    """
    length = 0
    while True:
        if length % 2 == 0:
            slot = graph.slot[path[length - 1]] if length else first_slot
            edge = _gaining_edge(graph, flow, search, slot)
            if edge < 0 and (not _deepen_slot(graph, search, slot) or length == 0):
                return 0
        else:
            car = graph.car[path[length - 1]]
            if search.car_depth[car] == 0:
                return length
            edge = _losing_edge(graph, flow, search, car)
            if edge < 0:
                search.car_depth[car] += 1
                search.next_of_car[car] = graph.first_of_car[car + 1] - 1
        if edge < 0:
            length -= 1
        else:
            path[length] = edge
            length += 1


@compiled(borrows=True)
def _gaining_edge(graph: Graph, flow: Flow, search: Search, slot: int) -> int:
    """The slot's first edge that can take more, to a car of the slot's depth; or -1."""
    for place in range(search.next_of_slot[slot], graph.first_of_slot[slot + 1]):
        edge = graph.by_slot[place]
        if (
            search.car_depth[graph.car_by_slot[place]] == search.slot_depth[slot]
            and flow.most_kwh[edge] - flow.kwh[edge] > TINY_KWH
        ):
            search.next_of_slot[slot] = place
            return int(edge)
    return -1


@compiled(borrows=True)
def _losing_edge(graph: Graph, flow: Flow, search: Search, car: int) -> int:
    """The car's last edge that can take less, in a slot one less deep; or -1.

    A car gives up its latest slots first, so that what it does now stays as it is.
    """
    for edge in range(search.next_of_car[car], graph.first_of_car[car] - 1, -1):
        if (
            search.slot_depth[graph.slot[edge]] == search.car_depth[car] - 1
            and flow.kwh[edge] - flow.least_kwh[edge] > TINY_KWH
        ):
            search.next_of_car[car] = edge
            return edge
    return -1


@compiled(borrows=True)
def _deepen_slot(graph: Graph, search: Search, slot: int) -> bool:
    """Returns whether the slot may still have a path.

    A path passes through every depth below its first. So if one depth is left empty, no deeper slot has any.
    """
    depth = search.slot_depth[slot]
    search.next_of_slot[slot] = graph.first_of_slot[slot]
    search.slot_depth[slot] += 1
    search.slots_by_depth[depth] -= 1
    search.slots_by_depth[depth + 1] += 1
    if search.slots_by_depth[depth]:
        return True
    for other in range(len(search.slot_depth)):
        if search.slot_depth[other] > depth:
            search.slots_by_depth[search.slot_depth[other]] = 0
            search.slot_depth[other] = len(search.slot_depth)
    return False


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
            for place in range(graph.first_of_slot[slot], graph.first_of_slot[slot + 1]):
                rival = graph.car_by_slot[place]
                other = graph.by_slot[place]
                if not has_car[rival] and flow.kwh[other] - flow.least_kwh[other] > TINY_KWH:
                    has_car[rival] = True
                    waiting.append(rival)
    return has_car, has_slot
