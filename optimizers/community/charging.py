"""A fleet's charging inside a programme: the paper's Eq. 6 to 16.

A battery is tracked by its room: the kWh that it could still draw at the plug. A trip adds to the room as it
begins, so that the bound on the room also says that the vehicle leaves with enough (Eq. 13). A vehicle's
reach is its charging plus its downward reserve, which turns two of the reserve's three rows into a bound.
"""

from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.community.problem import Assignment, Battery, Fleet, Request
from fleetvpp.optimizers.community.programme import Power, Programme


@dataclass
class Charging:
    vehicles: list[Power]
    reach: Power  # Empty unless reserve is wanted.

    def keep_under(self, programme: Programme, limit_kw: Floats | None) -> None:
        if limit_kw is not None:
            drawn = programme.rows(upper=limit_kw)
            for vehicle in self.vehicles:
                vehicle.put(programme, drawn)
            self.reach.put(programme, programme.rows(upper=limit_kw))


def add_assigned(
    programme: Programme, fleet: Fleet, assignment: Assignment, hours: Floats, with_reserve: bool
) -> Charging:
    trips: list[list[Request]] = [[] for _ in fleet.vehicles]
    for request, vehicle in assignment.items():
        trips[vehicle].append(fleet.requests[request])
    reach = Power(len(hours))
    vehicles = [
        _add_vehicle(programme, vehicle, own_trips, hours, reach if with_reserve else None)
        for vehicle, own_trips in zip(fleet.vehicles, trips, strict=True)
    ]
    charging = Charging(vehicles, reach)
    charging.keep_under(programme, fleet.limit_kw)
    return charging


def _add_vehicle(
    programme: Programme, vehicle: Battery, trips: list[Request], hours: Floats, reach: Power | None
) -> Power:
    drawn, may_charge, used_kwh = Power(len(hours)), np.ones(len(hours), np.bool_), np.zeros(len(hours))
    used_kwh[0] = vehicle.capacity_kwh - vehicle.initial_kwh
    for trip in trips:
        may_charge[trip.leaves : trip.returns] = False
        used_kwh[trip.leaves] += trip.energy_kwh
    used_kwh = np.cumsum(used_kwh) / vehicle.efficiency
    steps = np.flatnonzero(may_charge & (used_kwh > 0))
    if not len(steps):
        return drawn
    power = programme.columns(np.full(len(steps), vehicle.charge_kw))
    drawn.add(steps, power)

    # The room only shrinks during a stay, so without reserve it need only be known at the stay's end.
    begins = np.diff(steps, prepend=-2) > 1 if reach is None else np.ones(len(steps), np.bool_)
    added_kwh = np.diff(used_kwh[steps[begins]], prepend=0, append=used_kwh[-1])
    most_kwh = np.full(len(added_kwh) - 1, vehicle.capacity_kwh / vehicle.efficiency)
    most_kwh[-1] -= vehicle.final_kwh / vehicle.efficiency
    room = programme.columns(np.maximum(0, most_kwh - added_kwh[1:]))
    balance = programme.rows(added_kwh[:-1], added_kwh[:-1])
    programme.put(balance, room)
    programme.put(balance[1:], room[:-1], -1)
    programme.put(balance[np.cumsum(begins) - 1], power, hours[steps])
    if reach is not None:
        own_reach = programme.columns(np.full(len(steps), vehicle.charge_kw))
        fits = programme.rows(upper=added_kwh[:-1])
        programme.put(fits, own_reach, hours[steps])
        programme.put(fits[1:], room[:-1], -1)
        reach.add(steps, own_reach)
    return drawn


def add_unassigned(
    programme: Programme, fleet: Fleet, choices: Ints, requests: list[int], hours: Floats, with_reserve: bool
) -> Charging:
    """`choices` holds a binary column for each of the requests and each vehicle."""
    count, wanted = len(hours), [fleet.requests[request] for request in requests]
    charge_kw, efficiency, capacity_kwh, initial_kwh, final_kwh = np.array(
        [(v.charge_kw, v.efficiency, v.capacity_kwh, v.initial_kwh, v.final_kwh) for v in fleet.vehicles]
    ).T
    everywhere = np.ones((count, 1))
    power = programme.columns(everywhere * charge_kw)
    most_kwh, added_kwh = everywhere * capacity_kwh, np.zeros(power.shape)
    most_kwh[-1] -= final_kwh
    added_kwh[0] = (capacity_kwh - initial_kwh) / efficiency
    room = programme.columns(most_kwh / efficiency)
    balance = programme.rows(added_kwh, added_kwh)
    programme.put(balance, room)
    programme.put(balance[1:], room[:-1], -1)
    programme.put(balance, power, hours[:, None])
    # Nothing is drawn or offered while away, and so no vehicle is away twice at once.
    parked = programme.rows(upper=everywhere * charge_kw)
    programme.put(parked, power)
    for request, choice in zip(wanted, choices, strict=True):
        programme.put(balance[request.leaves], choice, -request.energy_kwh / efficiency)
        programme.put(parked[request.leaves : request.returns], choice, charge_kw)

    steps = np.arange(count)
    charging = Charging([Power(count) for _ in fleet.vehicles], Power(count))
    for drawn, columns in zip(charging.vehicles, power.T, strict=True):
        drawn.add(steps, columns)
    if with_reserve:
        reserve = programme.columns(everywhere * charge_kw)
        programme.put(parked, reserve)
        fits = programme.rows(upper=np.zeros(power.shape))
        programme.put(fits, reserve, hours[:, None])
        programme.put(fits, room, -1)
        for columns in (*power.T, *reserve.T):
            charging.reach.add(steps, columns)
    charging.keep_under(programme, fleet.limit_kw)
    return charging
