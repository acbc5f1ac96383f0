"""Batteries inside a programme: vehicles under a given assignment (the paper's Eq. 9 to 16), and stores.

A vehicle is tracked by its room: the kWh that it could still draw at the plug. A trip adds to the room as it
begins, so the bound on the room also says that the vehicle leaves with enough (Eq. 13).
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.community.power import Power
from fleetvpp.optimizers.community.problem import Assignment, Battery, Fleet, Request, Store
from fleetvpp.optimizers.community.programme import Programme


class DownwardReserve(Protocol):
    def spare_kw(self, values: Floats) -> Floats:
        """How much more it could draw for one step, in each step of a solution."""

    def offer(self, wanted: Flags) -> Power:
        """The same as part of the programme, for some steps."""


class _Vehicle:
    def __init__(self, programme: Programme, vehicle: Battery, trips: list[Request], hours: Floats) -> None:
        self._programme, self._charge_kw, self._hours = programme, vehicle.charge_kw, hours
        parked, used_kwh = np.ones(len(hours), np.bool_), np.zeros(len(hours))
        used_kwh[0] = vehicle.capacity_kwh - vehicle.initial_kwh
        for trip in trips:
            parked[trip.leaves : trip.returns] = False
            used_kwh[trip.leaves] += trip.energy_kwh
        used_kwh = np.cumsum(used_kwh) / vehicle.efficiency
        self.steps = steps = np.flatnonzero(parked & (used_kwh > 0))
        self._power = programme.columns(np.full(len(steps), vehicle.charge_kw))
        self.drawn = Power(len(hours))
        self.drawn.add(steps, self._power)

        # The room only shrinks during a stay, so it need only be known at the stay's end.
        begins = np.diff(steps, prepend=-2) > 1
        self._stay = np.cumsum(begins) - 1
        added_kwh = np.diff(used_kwh[steps[begins]], prepend=0, append=used_kwh[-1])
        most_kwh = np.full(len(added_kwh) - 1, vehicle.capacity_kwh / vehicle.efficiency)
        most_kwh[-1:] -= vehicle.final_kwh / vehicle.efficiency
        self._room = programme.columns(np.maximum(0, most_kwh - added_kwh[1:]))
        balance = programme.rows(added_kwh[:-1], added_kwh[:-1])
        programme.put(balance, self._room)
        programme.put(balance[1:], self._room[:-1], -1)
        programme.put(balance[self._stay], self._power, hours[steps])

    def spare_kw(self, values: Floats) -> Floats:
        hours, power_kw, spare_kw = self._hours[self.steps], values[self._power], np.zeros(len(self._hours))
        drawn_kwh, ends = np.cumsum(power_kw * hours), np.searchsorted(self._stay, self._stay, "right") - 1
        room_kwh = values[self._room[self._stay]] + drawn_kwh[ends] - drawn_kwh
        spare_kw[self.steps] = np.minimum(self._charge_kw - power_kw, room_kwh / hours)
        return spare_kw

    def offer(self, wanted: Flags) -> Power:
        """Charging and reserve together fit the charger, and the room that is left as the step begins."""
        programme, hours = self._programme, self._hours[self.steps]
        places = np.flatnonzero(wanted[self.steps])
        reach = programme.columns(np.full(len(places), self._charge_kw))  # Charging and reserve together.
        fits = programme.rows(upper=0 * places)
        programme.put(fits, reach, hours[places])
        programme.put(fits, self._room[self._stay[places]], -1)
        # That room is what is left at the stay's end, and all that the stay draws from the step on.
        row, later = np.nonzero(
            (self._stay == self._stay[places, None]) & (self.steps >= self.steps[places, None])
        )
        programme.put(fits[row], self._power[later], -hours[later])
        offered = Power(len(wanted))
        offered.add(self.steps[places], reach)
        offered.add(self.steps[places], self._power[places], -1)
        return offered


class FleetCharging:
    """Vehicles under their shared limit. `drawn` has each one's power, and `parts` give their reserve."""

    def __init__(
        self,
        programme: Programme,
        drawn: list[Power],
        parts: Sequence[DownwardReserve],
        limit_kw: Floats | None,
        steps: int,
    ) -> None:
        self._programme, self._parts, self._limit_kw = programme, parts, limit_kw
        self.drawn, self.total = drawn, Power.total(drawn, steps)
        if limit_kw is not None:
            self.total.put(programme, programme.rows(upper=limit_kw))

    def spare_kw(self, values: Floats) -> Floats:
        spare_kw = sum((part.spare_kw(values) for part in self._parts), 0 * self.total.constant)
        if self._limit_kw is None:
            return spare_kw
        return np.minimum(spare_kw, self._limit_kw - self.total.value(values))

    def offer(self, wanted: Flags) -> Power:
        offered = Power.total((part.offer(wanted) for part in self._parts), len(wanted))
        if self._limit_kw is not None:
            rows = self._programme.rows_during(wanted, upper=self._limit_kw)
            offered.put(self._programme, rows)
            self.total.during(wanted).put(self._programme, rows)
        return offered


def add_assigned(programme: Programme, fleet: Fleet, assignment: Assignment, hours: Floats) -> FleetCharging:
    trips = zip(fleet.vehicles, fleet.trips(assignment), strict=True)
    vehicles = [_Vehicle(programme, vehicle, own_trips, hours) for vehicle, own_trips in trips]
    drawn = [vehicle.drawn for vehicle in vehicles]
    return FleetCharging(programme, drawn, vehicles, fleet.limit_kw, len(hours))


class Storing:
    """A store's reserve is the power that it does not use, as far as its level or room lasts for one step."""

    def __init__(self, programme: Programme, store: Store, hours: Floats) -> None:
        self._programme, self.store, steps = programme, store, np.arange(len(hours))
        self._stored_h, self._taken_h = hours * store.efficiency, hours / store.discharge_efficiency
        self.charge = programme.columns(np.full(len(hours), store.charge_kw))
        self.discharge = programme.columns(store.discharge_kw, store.cost_per_kwh * hours)
        self._level = programme.columns(store.capacity_kwh, lower=(steps == steps[-1]) * store.final_kwh)
        initial_kwh = (steps == 0) * store.initial_kwh
        balance = programme.rows(initial_kwh, initial_kwh)
        programme.put(balance, self._level)
        programme.put(balance[1:], self._level[:-1], -1)
        programme.put(balance, [self.charge, self.discharge], [-self._stored_h, self._taken_h])
        self.drawn = Power(len(hours))
        self.drawn.add(steps, self.charge)
        self.drawn.add(steps, self.discharge, -1)

    def spare_kw(self, values: Floats) -> Floats:
        room_kwh = self.store.capacity_kwh - values[self._level]
        return np.minimum(self.store.charge_kw - values[self.charge], room_kwh / self._stored_h)

    def offer(self, wanted: Flags) -> Power:
        return self._reserve(wanted, upward=False)

    def offer_upward(self) -> Power:
        return self._reserve(np.ones(len(self._level), np.bool_), upward=True)

    def _reserve(self, wanted: Flags, upward: bool) -> Power:
        programme, store, steps = self._programme, self.store, np.flatnonzero(wanted)
        used, kwh_per_kw = (self.discharge, self._taken_h) if upward else (self.charge, self._stored_h)
        reach = programme.columns(np.full(len(steps), store.discharge_kw if upward else store.charge_kw))
        lasts = programme.rows(upper=np.full(len(steps), 0 if upward else store.capacity_kwh))
        programme.put(lasts, [reach, used[steps]], [kwh_per_kw[steps], -kwh_per_kw[steps]])
        programme.put(lasts, self._level[steps], -1 if upward else 1)
        offered = Power(len(wanted))
        offered.add(steps, reach)
        offered.add(steps, used[steps], -1)
        return offered


class StandingOffer:
    """Reserve that is in the programme for every step from the start."""

    def __init__(self, offered: Power) -> None:
        self._offered = offered

    def spare_kw(self, values: Floats) -> Floats:
        return self._offered.value(values)

    def offer(self, wanted: Flags) -> Power:
        return self._offered.during(wanted)
