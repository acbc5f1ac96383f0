"""Cars that compete for room, or for cheap hours."""

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.charging.costs import Costs
from fleetvpp.optimizers.charging.network import Network
from fleetvpp.optimizers.charging.problem import (
    AWAKE_SHARE,
    PeakCharge,
    Problem,
    Schedule,
    Stretches,
    reachable_kwh,
)
from fleetvpp.optimizers.charging.profiles import stretches_of
from fleetvpp.optimizers.charging.shortfall import fair_amounts_kwh

# A car is not paused to save less than this on a kWh, since each pause uses up one of the few it may have.
WORTH_A_PAUSE_PER_KWH = 0.005


class Sharing:
    def __init__(self, problem: Problem, alone: Stretches) -> None:
        self._problem = problem
        cars = self._cars = problem.cars.copy()
        # One that cannot be done when it is due should be done as soon as it can.
        soonest_s = np.maximum(problem.now_s, cars["arrival_s"]) + np.ceil(
            3600 * cars["left_kwh"] / cars["max_kw"]
        )
        cars["due_s"] = np.minimum(cars["departure_s"], np.maximum(cars["due_s"], soonest_s))
        problem = problem._replace(cars=cars)
        wishes = alone[alone["start_s"] < cars["hold_s"][alone["car"]]]
        wishes["end_s"] = np.minimum(wishes["end_s"], cars["hold_s"][wishes["car"]])
        network = self._network = Network(problem, wishes)
        prices = problem.prices
        if prices and prices.peak:  # Any car that charges at all draws its minimum.
            free_kw = max(prices.peak.free_kw, cars["min_kw"].max() + prices.building_kw.values.min())
            prices = prices._replace(peak=prices.peak._replace(free_kw=float(free_kw)))
        self._costs = Costs(network, prices)
        newcomers, supplier = network.newcomers, network.graph.car

        def with_newcomers(of_cars: Floats | float, of_newcomers: Floats | float) -> Floats:
            return np.concatenate((of_cars + np.zeros(len(cars)), of_newcomers + np.zeros(len(newcomers))))

        power_kw = with_newcomers(cars["max_kw"], newcomers["energy_kwh"] / newcomers["hours"])
        margin_kw = with_newcomers(0, newcomers["margin_kwh"] / newcomers["hours"])
        due_s = np.append(cars["due_s"], newcomers["departure_s"])
        hold_s = np.append(cars["hold_s"], 0 * newcomers["departure_s"])
        # By edge
        self._until_departure_kwh = network.most_kwh(power_kw, network.until_s)
        self._until_due_kwh = network.most_kwh(power_kw, due_s)
        self._margin_most_kwh = network.most_kwh(margin_kw, due_s)
        # A car that the room slows down goes on with its wish past the time when it would be full alone.
        self._wished_kwh = np.maximum(network.wished_kwh(wishes), network.wished_kwh(_within_holds(problem)))
        self._is_held = network.start_s < hold_s[supplier]
        self._is_present = network.is_present[network.graph.slot]
        # By supplier
        self._needs_kwh = with_newcomers(reachable_kwh(cars, problem.now_s), 0)
        self._firm_kwh = np.minimum(self._needs_kwh, with_newcomers(cars["firm_kwh"], 0))
        self._spare_kwh = np.minimum(self._needs_kwh, with_newcomers(cars["spare_kwh"], 0))
        self._claim_kwh = with_newcomers(np.maximum(cars["claim_kwh"], 1e-3), 1)
        self._drawn_kw = with_newcomers(cars["drawn_kw"], 0)
        self._min_kw = with_newcomers(np.maximum(cars["min_kw"], AWAKE_SHARE * cars["max_kw"]), 0)
        open_h = np.minimum(
            np.bincount(supplier, network.end_s - network.start_s, len(power_kw)) / 3600,
            with_newcomers(0, newcomers["hours"]),
        )
        self._expected_kwh = power_kw * open_h
        self._margin_kwh = margin_kw * open_h

    def lowest_peak_kw(self) -> float:
        wanted_kwh = self._needs_kwh + self._expected_kwh
        return self._costs.lowest_peak_kw(
            PeakCharge(per_kw=1, free_kw=0), self._until_departure_kwh, wanted_kwh
        )

    def solve(self) -> Schedule:
        network, cars = self._network, self._cars
        asked_kwh = self._needs_kwh - self._spare_kwh + self._expected_kwh
        ceiling_kwh = self._costs.ceiling_kwh(self._until_due_kwh, asked_kwh)
        if self._spare_kwh.any() and (ceiling_kwh < network.room_kwh).any():
            self._needs_kwh -= self._spare_beyond_kwh(ceiling_kwh, asked_kwh)
        amounts_kwh = self._needs_kwh
        is_free = (cars["drawn_kw"] > 0) & (cars["hold_s"] <= self._problem.now_s)
        keeps_on = is_free & (cars["pauses_left"] <= 0)
        if not self._place_cars(amounts_kwh, keeps_on, ceiling_kwh):
            tiers_kwh = [self._firm_kwh, self._needs_kwh - self._firm_kwh]
            amounts_kwh = fair_amounts_kwh(network, self._until_departure_kwh, tiers_kwh, self._claim_kwh)
            self._place_cars(amounts_kwh, keeps_on, ceiling_kwh)
        kwh, crowded_out_kwh = self._make_room_for_newcomers(ceiling_kwh)
        if (needless := is_free & ~keeps_on & self._pause_is_needless(kwh)).any():
            allowed_kwh = np.maximum(ceiling_kwh, np.bincount(network.graph.slot, kwh, len(ceiling_kwh)))
            self._place_cars(amounts_kwh, keeps_on | needless, ceiling_kwh)
            # Sparing a car a pause is not worth a higher peak.
            if (network.flow.load_kwh <= allowed_kwh + 1e-6).all():
                kwh, crowded_out_kwh = self._make_room_for_newcomers(ceiling_kwh)
        stretches = stretches_of(network, cars, kwh, ceiling_kwh, self._costs.surplus_kwh)
        sooner_kwh = max(0.0, float((kwh - self._wished_kwh)[self._is_present & self._is_held].sum()))
        return Schedule(stretches, (self._needs_kwh - amounts_kwh)[: len(cars)], crowded_out_kwh, sooner_kwh)

    def _spare_beyond_kwh(self, ceiling_kwh: Floats, asked_kwh: Floats) -> Floats:
        """By supplier: the spare energy that finds no place under the ceiling, after what is asked for."""
        flow = self._network.flow = self._network.empty_flow()
        flow.most_kwh[:] = self._until_due_kwh
        for wanted_kwh in (asked_kwh, self._spare_kwh):
            flow.wanted_kwh[:] = wanted_kwh
            self._network.fill_at_once(ceiling_kwh)
        return flow.wanted_kwh.copy()

    def _place_cars(self, amounts_kwh: Floats, keeps_on: Flags, ceiling_kwh: Floats) -> bool:
        """Places the wishes first, and then the free cars by cost. Returns whether all found a place.

        For what is left it gives up, in turn: the holds, the wishes, the due times, the ceiling, and keeping
        cars awake.
        """
        network = self._network
        flow = network.flow = network.empty_flow()
        flow.wanted_kwh[:] = amounts_kwh
        least_kw = self._min_kw.copy()
        least_kw[: len(keeps_on)] *= keeps_on
        awake_kwh = network.most_kwh(least_kw, np.full(len(least_kw), network.present_until_s))
        flow.most_kwh[:] = np.maximum(self._wished_kwh, awake_kwh)
        wished_slots = np.unique(network.graph.slot[flow.most_kwh > 0])
        network.fill_in_turn(wished_slots, network.room_kwh[wished_slots])
        flow.least_kwh[:] = flow.kwh

        flow.most_kwh[:] = np.maximum(flow.most_kwh, self._until_due_kwh * ~self._is_held)
        network.fill_in_turn(*self._costs.order(ceiling_kwh))
        if not network.is_served:
            flow.most_kwh[:] = np.maximum(flow.most_kwh, self._until_due_kwh)
            self._fill_present_last(ceiling_kwh)
        if not network.is_served:
            kept_kwh = flow.least_kwh.copy()
            flow.least_kwh[:] = np.minimum(kept_kwh, awake_kwh)
            self._fill_present_last(ceiling_kwh)
            flow.most_kwh[:] = self._until_departure_kwh
            self._fill_present_last(ceiling_kwh)
            self._fill_present_last(network.room_kwh)
            flow.least_kwh[:] = 0
            self._fill_present_last(network.room_kwh)
            flow.least_kwh[:] = np.minimum(kept_kwh, flow.kwh)
        is_served = network.is_served
        flow.wanted_kwh[:] = 0
        return is_served

    def _fill_present_last(self, ceiling_kwh: Floats) -> None:
        """What must be added now comes at the quarter-hour's end, where it joins what follows."""
        network = self._network
        slots, levels_kwh = self._costs.order(ceiling_kwh)
        is_later = ~network.is_present[slots]
        # A held car is to wait as long as it can.
        order = np.flatnonzero(is_later)[:: 1 if self._problem.prices else -1]
        network.fill_in_turn(slots[order], levels_kwh[order])
        present = np.flatnonzero(network.is_present)[::-1].copy()
        network.fill_in_turn(present, ceiling_kwh[present])

    def _make_room_for_newcomers(self, ceiling_kwh: Floats) -> tuple[Floats, float]:
        """Returns the energy by edge, and what the newcomers would lack with their whole margin."""
        network, flow = self._network, self._network.flow
        flow.wanted_kwh[:] = self._expected_kwh
        if self._problem.prices:  # They compete for the cheap hours too.
            network.fill_in_turn(*self._costs.order(ceiling_kwh))
            self._steady()
        planned_kwh, least_kwh = flow.kwh.copy(), flow.least_kwh.copy()

        flow.wanted_kwh[:] += self._margin_kwh
        most_kwh = np.maximum(flow.most_kwh, self._until_due_kwh) + self._margin_most_kwh
        flow.least_kwh[:] = np.where(self._is_present, flow.kwh, least_kwh)
        flow.most_kwh[:] = np.where(self._is_present, flow.kwh, most_kwh)
        network.fill_at_once(ceiling_kwh)
        if network.is_served:
            return planned_kwh, 0.0
        lack_kwh = flow.wanted_kwh.sum()
        flow.least_kwh[:], flow.most_kwh[:] = least_kwh, most_kwh
        self._fill_present_last(ceiling_kwh)
        has_helped = flow.wanted_kwh.sum() < lack_kwh - 1e-6
        return (flow.kwh if has_helped else planned_kwh), float(flow.wanted_kwh.sum())

    def _steady(self) -> None:
        """Deals the slots' loads out again, first to the cars that are charging, at their present power."""
        network, flow, supplier = self._network, self._network.flow, self._network.graph.car
        loads_kwh, unplaced_kwh, least_kwh = (
            flow.load_kwh.copy(),
            flow.wanted_kwh.copy(),
            flow.least_kwh.copy(),
        )
        most_kwh = np.maximum(flow.kwh, self._until_due_kwh * ~self._is_held)
        flow.wanted_kwh[:] = np.bincount(supplier, flow.kwh - least_kwh, len(unplaced_kwh))
        flow.kwh[:] = least_kwh
        flow.load_kwh[:] = np.bincount(network.graph.slot, least_kwh, len(loads_kwh))
        slots = np.flatnonzero(loads_kwh > flow.load_kwh)
        for power_kw in (self._min_kw * (self._drawn_kw > 0), self._drawn_kw):
            as_now_kwh = network.most_kwh(power_kw, np.full(len(power_kw), network.present_until_s))
            flow.most_kwh[:] = np.clip(as_now_kwh, flow.kwh, most_kwh)
            network.fill_at_once(loads_kwh)
        flow.most_kwh[:] = most_kwh
        flow.least_kwh[:] = flow.kwh
        network.fill_in_turn(slots, loads_kwh[slots])
        flow.least_kwh[:] = least_kwh
        network.fill_at_once(loads_kwh)
        flow.wanted_kwh[:] = unplaced_kwh

    def _pause_is_needless(self, kwh: Floats) -> Flags:
        """By car: it gets nothing now, though now is hardly dearer than the dearest slot that it uses."""
        graph, count = self._network.graph, len(self._cars)
        load_kwh = np.bincount(graph.slot, kwh, len(self._network.hours)).astype(np.float64)
        price_per_kwh = self._costs.marginal_per_kwh(load_kwh)[graph.slot]
        used = kwh > 1e-6
        dearest_per_kwh = np.full(len(self._claim_kwh), -np.inf)
        np.maximum.at(dearest_per_kwh, graph.car[used], price_per_kwh[used])
        now_per_kwh = self._costs.marginal_per_kwh(load_kwh + 1e-3)[0]
        is_paused = np.bincount(graph.car, self._is_present & ~used, count)[:count] > 0
        return np.asarray(is_paused & (now_per_kwh <= dearest_per_kwh[:count] + WORTH_A_PAUSE_PER_KWH))


def _within_holds(problem: Problem) -> Stretches:
    wishes, cars = problem.wishes.copy(), problem.cars[problem.wishes["car"]]
    wishes["start_s"] = np.maximum(wishes["start_s"], np.maximum(problem.now_s, cars["arrival_s"]))
    wishes["end_s"] = np.minimum(wishes["end_s"], np.minimum(cars["hold_s"], cars["departure_s"]))
    wishes["power_kw"] = np.clip(wishes["power_kw"], cars["min_kw"], cars["max_kw"])
    return np.asarray(wishes[wishes["end_s"] > wishes["start_s"]])
