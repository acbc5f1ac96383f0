"""Shares a site's capacity among its chargers, in whole amps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.protocol.scenario.gateway import NO_LIMIT, SiteConfig

SLACK = 1e-9
# A current counts in nine budgets. Each four are the power, and the current on each phase.
LATER = slice(0, 4)  # Once leases have run out, which may be at a different moment for each charger.
NOW = slice(4, 8)
PHYSICAL = slice(0, 8)  # The ninth is the grid's restriction.


class Loads(NamedTuple):
    per_amp: Floats  # For each charger: kW, and amps on each phase.
    supply: Ints  # Its row in `Room.supplies`.
    fallback_a: Ints
    is_plugged: Flags

    def at(self, current_a: Ints, chargers: Ints | slice = slice(None)) -> Floats:
        """What those currents cost in each budget."""
        per_amp = self.per_amp[chargers]
        now = current_a[:, None] * per_amp
        later = np.maximum(current_a, self.fallback_a[chargers])[:, None] * per_amp
        return np.hstack((later, now, now[:, :1] * self.is_plugged[chargers, None]))


@dataclass
class Room:
    """What is left in each budget of a site, and in the physical ones of each supply."""

    site: Floats
    supplies: Floats  # The first row has no limit, and is for the chargers that share no supply.

    def copy(self) -> "Room":
        return Room(self.site.copy(), self.supplies.copy())

    def left_by(self, loads: Loads, current_a: Ints) -> "Room":
        costs = loads.at(current_a)
        supplies = self.supplies - self._by_supply(costs, loads.supply)
        return Room(np.maximum(0, self.site - costs.sum(axis=0)), np.maximum(0, supplies))

    def overdrawn_by(self, loads: Loads, current_a: Ints) -> Flags:
        """Which chargers load a present budget that those currents pass."""
        costs = loads.at(current_a)
        is_passed = costs[:, NOW].sum(axis=0) > self.site[NOW] + SLACK
        in_supply = self._by_supply(costs, loads.supply)[:, NOW] > self.supplies[:, NOW] + SLACK
        return np.asarray(((is_passed | in_supply[loads.supply]) & (loads.per_amp > 0)).any(axis=1))

    def power_kw(self, voltage_v: float) -> float:
        """The least that the site's limit or its three fuses leave, now or later."""
        budgets = (self.site[LATER], self.site[NOW])
        return float(min(min(own[0], own[1:].sum() * voltage_v / 1000) for own in budgets))

    def take_all(self, costs: Floats, supply: Ints) -> bool:
        """Takes all the rows or none."""
        total = costs.sum(axis=0)
        if (total > self.site + SLACK).any():
            return False
        if supply.any():
            by_supply = self._by_supply(costs, supply)
            if (by_supply > self.supplies + SLACK).any():
                return False
            self.supplies -= by_supply
        self.site -= total
        return True

    def take_in_turn(self, costs: Floats, supply: Ints) -> Flags:
        """Takes each row that still fits, and returns which did."""
        if self.take_all(costs, supply):
            return np.ones(len(costs), np.bool_)
        fits = np.asarray(~costs.any(axis=1))
        for index in np.flatnonzero(~fits & (costs <= self.site + SLACK).all(axis=1)).tolist():
            cost, own = costs[index], supply[index]
            if (cost > self.site + SLACK).any():
                continue
            if own:
                if (cost[PHYSICAL] > self.supplies[own] + SLACK).any():
                    continue
                self.supplies[own] -= cost[PHYSICAL]
            self.site -= cost
            fits[index] = True
        return fits

    def _by_supply(self, costs: Floats, supply: Ints) -> Floats:
        totals = np.zeros_like(self.supplies)
        shared = np.flatnonzero(supply)
        np.add.at(totals, supply[shared], costs[shared, PHYSICAL])
        return totals


def fill(loads: Loads, room: Room, given_a: Ints, wanted_a: Ints, min_a: Ints, queue: Ints) -> None:
    """Raises `given_a` towards `wanted_a`, using up `room`: first to each minimum in turn, then evenly."""

    def costs(chargers: Ints, to_a: Ints) -> Floats:
        return loads.at(to_a, chargers) - loads.at(given_a[chargers], chargers)

    def step(chargers: Ints, to_a: Ints) -> None:
        fits = room.take_in_turn(costs(chargers, to_a), loads.supply[chargers])
        given_a[chargers[fits]] = to_a[fits]

    queue = queue[wanted_a[queue] > given_a[queue]]
    if room.take_all(costs(queue, wanted_a[queue]), loads.supply[queue]):
        given_a[queue] = wanted_a[queue]
        return
    starting = queue[given_a[queue] < min_a[queue]]
    step(starting, min_a[starting])
    queue = queue[given_a[queue] >= min_a[queue]]
    while len(queue := queue[given_a[queue] < wanted_a[queue]]):
        level_a = given_a[queue].min()
        lowest = queue[given_a[queue] == level_a]
        step(lowest, given_a[lowest] + 1)
        queue = queue[given_a[queue] > level_a]


def idle_loads(site: SiteConfig) -> Loads:
    rows = {name: row for row, name in enumerate([None, *site.supplies])}
    nothing = np.zeros(len(site.chargers), np.int64)
    return Loads(
        per_amp=np.array([site.load(key) for key in site.chargers]),
        supply=np.array([rows[charger.supply] for charger in site.chargers.values()]),
        fallback_a=nothing,
        is_plugged=nothing > 0,
    )


def default_currents_a(site: SiteConfig, limit_kw: float) -> dict[str, int]:
    """Those not configured share what is left of the defaults' part, in the scenario's order."""
    chargers = list(site.chargers.values())
    loads = idle_loads(site)
    given_a = np.array([charger.default_current_a or 0 for charger in chargers])
    wanted_a = np.array([c.max_current_a if c.default_current_a is None else 0 for c in chargers])
    min_a, queue = np.array([charger.min_current_a for charger in chargers]), np.arange(len(chargers))
    whole = capacity_of(site, limit_kw)
    room = Room(whole.site * site.default_share, whole.supplies * site.default_share).left_by(loads, given_a)
    fill(loads, room, given_a, np.minimum(wanted_a, min_a), min_a, queue)
    # A default is held back even while it is unused, so none gets more while another has nothing.
    if given_a[wanted_a > 0].all():
        fill(loads, room, given_a, wanted_a, min_a, queue)
    return dict(zip(site.chargers, given_a.tolist(), strict=True))


def capacity_of(
    site: SiteConfig, limit_kw: float, building_kw: float = 0, restriction_kw: float = NO_LIMIT
) -> Room:
    """The building is taken to load the phases evenly."""
    building = np.array([building_kw, *[building_kw * 1000 / (3 * site.voltage_v)] * 3])
    physical = np.array(site.capacity(limit_kw)) - building
    supplies = [(NO_LIMIT,) * 4, *(supply.capacity for supply in site.supplies.values())]
    return Room(np.array([*physical, *physical, restriction_kw]), np.tile(supplies, 2))
