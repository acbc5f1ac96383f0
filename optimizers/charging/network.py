"""Poses a site's cars, newcomers and slots of time as a flow network."""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.charging.flow import Flow, Graph, fill
from fleetvpp.optimizers.charging.problem import DONE_KWH, Problem, Stretches

QUARTER_S = 900
HOUR_S = 3600
# Slots are an hour long at most for this far ahead, and after that end only where something changes.
HOURLY_FOR_S = 48 * HOUR_S
# The nearest arrivals, departures and wishes each begin a slot. Later ones fall inside one.
MOST_EXACT_EDGES = 120


class Network:
    """Its suppliers are the cars, and after them the newcomers. The present is this quarter-hour."""

    def __init__(self, problem: Problem, wishes: Stretches) -> None:
        cars, now_s = problem.cars, problem.now_s
        self.present_until_s = (now_s // QUARTER_S + 1) * QUARTER_S
        last_s = max(int(cars["departure_s"].max()), self.present_until_s)
        newcomers = self.newcomers = problem.newcomers[problem.newcomers["arrival_s"] < last_s]
        # Should one come sooner, the site plans again.
        newcomers_from_s = np.maximum(newcomers["arrival_s"], self.present_until_s)
        from_s = np.concatenate((np.maximum(cars["arrival_s"], now_s), newcomers_from_s))
        until_s = np.maximum(from_s, np.concatenate((cars["departure_s"], newcomers["departure_s"])))

        self.until_s = until_s
        self.edges_s = _slot_edges_s(problem, wishes, self.present_until_s, int(until_s.max()))
        self.hours = np.diff(self.edges_s) / HOUR_S
        self.room_kwh = np.maximum(0, problem.room_kw.at(self.edges_s[:-1])) * self.hours
        self.is_present: Flags = self.edges_s[:-1] < self.present_until_s

        spare_h = (cars["due_s"] - now_s) / HOUR_S - cars["left_kwh"] / cars["max_kw"]
        # Power goes first to cars that cannot wait, then to those that are charging, then by least slack.
        self.precedence = np.lexsort((spare_h, cars["drawn_kw"] <= 0, spare_h > 0))
        self.graph = _graph(self.edges_s, from_s, until_s, self.precedence)
        car, slot = self.graph.car, self.graph.slot
        self.start_s = np.maximum(self.edges_s[slot], from_s[car])  # by edge
        self.end_s = np.minimum(self.edges_s[slot + 1], until_s[car])
        self.flow = self.empty_flow()

    def empty_flow(self) -> Flow:
        kwh, least_kwh, most_kwh = np.zeros((3, len(self.graph.car)))
        return Flow(kwh, least_kwh, most_kwh, np.zeros(len(self.graph.first_of_car) - 1), 0 * self.hours)

    def most_kwh(self, power_kw: Floats, until_s: Ints) -> Floats:
        """By edge: what it carries at its supplier's power, up to its supplier's time."""
        seconds = np.minimum(self.end_s, until_s[self.graph.car]) - self.start_s
        return np.asarray(power_kw[self.graph.car] * np.maximum(0, seconds) / HOUR_S)

    def wished_kwh(self, wishes: Stretches) -> Floats:
        """By edge."""
        first = np.searchsorted(self.edges_s, wishes["start_s"], side="right") - 1
        wish, slot = _runs(first, np.searchsorted(self.edges_s, wishes["end_s"]) - first)
        start_s = np.maximum(self.edges_s[slot], wishes["start_s"][wish])
        seconds = np.minimum(self.edges_s[slot + 1], wishes["end_s"][wish]) - start_s
        first_edge = self.graph.first_of_car[wishes["car"][wish]]
        edge = first_edge + slot - self.graph.slot[first_edge]
        kwh = np.bincount(edge, wishes["power_kw"][wish] * seconds / HOUR_S, len(self.graph.car))
        return kwh.astype(np.float64)

    def fill_in_turn(self, slots: Ints, levels_kwh: Floats) -> None:
        fill(self.graph, self.flow, slots, levels_kwh, np.arange(len(slots) + 1))

    def fill_at_once(self, levels_kwh: Floats) -> None:
        """Quicker, where it does not matter which slots get the energy."""
        fill(self.graph, self.flow, np.arange(len(levels_kwh)), levels_kwh, np.array([0, len(levels_kwh)]))

    @property
    def is_served(self) -> bool:
        return bool(self.flow.wanted_kwh.max() <= DONE_KWH)


def _slot_edges_s(problem: Problem, wishes: Stretches, present_until_s: int, last_s: int) -> Ints:
    cars, now_s = problem.cars, problem.now_s
    moments_s = np.concatenate(
        (
            cars["arrival_s"],
            cars["due_s"][cars["hold_s"] > now_s],
            cars["departure_s"],
            cars["hold_s"],
            wishes["start_s"],
            wishes["end_s"],
        )
    )
    last_newcomer_s = problem.newcomers["departure_s"].max(initial=0)
    parts = [
        np.unique(moments_s[moments_s > now_s])[:MOST_EXACT_EDGES],
        np.arange(now_s // HOUR_S * HOUR_S, min(last_s, max(now_s + HOURLY_FOR_S, last_newcomer_s)), HOUR_S),
        problem.room_kw.changes_s,
        np.array([now_s, present_until_s, max(last_s, present_until_s)]),
    ]
    if prices := problem.prices:
        parts += [
            steps.changes_s for steps in (prices.import_per_kwh, prices.export_per_kwh, prices.building_kw)
        ]
        if prices.peak:
            parts.append(np.array([(now_s // prices.peak.period_s + 1) * prices.peak.period_s]))
    return np.unique(np.clip(np.concatenate(parts), now_s, max(last_s, present_until_s)))


def _runs(first: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Lays runs of consecutive numbers end to end. Returns each number's run, and the number."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) + (first - (np.cumsum(counts) - counts))[run]


def _graph(edges_s: Ints, from_s: Ints, until_s: Ints, precedence: Ints) -> Graph:
    first = np.searchsorted(edges_s, from_s, side="right") - 1
    counts = (np.searchsorted(edges_s, until_s) - first) * (until_s > from_s)
    car, slot = _runs(first, counts)
    first_of_car = np.append(0, np.cumsum(counts))
    suppliers = np.append(precedence, np.arange(len(precedence), len(counts)))
    in_precedence = _runs(first_of_car[suppliers], counts[suppliers])[1]
    # numpy sorts small integers in linear time.
    keys = slot[in_precedence].astype(np.min_scalar_type(len(edges_s)))
    by_slot = in_precedence[np.argsort(keys, kind="stable")]
    first_of_slot = np.append(0, np.cumsum(np.bincount(slot, None, len(edges_s) - 1)))
    return Graph(car, slot, first_of_car, by_slot, car[by_slot], first_of_slot)
