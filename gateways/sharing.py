"""Shares a site's capacity among its chargers, in whole amps."""

from typing import NamedTuple

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.protocol.scenario.gateway import NO_LIMIT, SiteConfig

SLACK = 1e-9


class Loads(NamedTuple):
    """A current counts in nine budgets: four for the moment when leases have run out, which may be a
    different one for each charger; the same four now; and the grid's restriction.
    """

    per_amp: Floats  # For each charger: kW, and amps on each phase.
    fallback_a: Ints
    is_plugged: Flags

    def at(self, current_a: Ints, chargers: Ints | slice = slice(None)) -> Floats:
        per_amp = self.per_amp[chargers]
        now = current_a[:, None] * per_amp
        later = np.maximum(current_a, self.fallback_a[chargers])[:, None] * per_amp
        return np.hstack((later, now, now[:, :1] * self.is_plugged[chargers, None]))


def room_left(capacity: Floats, loads: Loads, current_a: Ints) -> Floats:
    return np.asarray(np.maximum(0, capacity - loads.at(current_a).sum(axis=0)))


def power_left_kw(room: Floats, voltage_v: float) -> float:
    """The least that the site's limit or its three fuses leave, now or later."""
    later, now = room[:4], room[4:8]
    return float(min(min(own[0], own[1:].sum() * voltage_v / 1000) for own in (later, now)))


def fitting(costs: Floats, room: Floats) -> Flags:
    """Which rows fit, taken in turn. They use up `room`."""
    if ((total := costs.sum(axis=0)) <= room + SLACK).all():
        room -= total
        return np.ones(len(costs), np.bool_)
    fits = np.asarray(~costs.any(axis=1))
    for index in np.flatnonzero(~fits & (costs <= room + SLACK).all(axis=1)).tolist():
        if (costs[index] <= room + SLACK).all():
            room -= costs[index]
            fits[index] = True
    return fits


def fill(loads: Loads, room: Floats, given_a: Ints, wanted_a: Ints, min_a: Ints, queue: Ints) -> None:
    """Raises `given_a` towards `wanted_a`, using up `room`: first to each minimum in turn, then evenly."""

    def costs(chargers: Ints, to_a: Ints) -> Floats:
        return loads.at(to_a, chargers) - loads.at(given_a[chargers], chargers)

    def step(chargers: Ints, to_a: Ints) -> None:
        fits = fitting(costs(chargers, to_a), room)
        given_a[chargers[fits]] = to_a[fits]

    queue = queue[wanted_a[queue] > given_a[queue]]
    if fitting(costs(queue, wanted_a[queue]).sum(axis=0, keepdims=True), room)[0]:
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


def default_currents_a(site: SiteConfig, limit_kw: float) -> dict[str, int]:
    """Those not configured share what is left of the defaults' part, in the scenario's order."""
    chargers = list(site.chargers.values())
    nothing = np.zeros(len(chargers), np.int64)
    loads = Loads(np.array([site.load(key) for key in site.chargers]), nothing, nothing > 0)
    given_a = np.array([charger.default_current_a or 0 for charger in chargers])
    wanted_a = np.array([c.max_current_a if c.default_current_a is None else 0 for c in chargers])
    min_a, queue = np.array([charger.min_current_a for charger in chargers]), np.arange(len(chargers))
    room = room_left(capacity_of(site, limit_kw) * site.default_share, loads, given_a)
    fill(loads, room, given_a, np.minimum(wanted_a, min_a), min_a, queue)
    # A default is held back even while it is unused, so none gets more while another has nothing.
    if given_a[wanted_a > 0].all():
        fill(loads, room, given_a, wanted_a, min_a, queue)
    return dict(zip(site.chargers, given_a.tolist(), strict=True))


def capacity_of(
    site: SiteConfig, limit_kw: float, building_kw: float = 0, restriction_kw: float = NO_LIMIT
) -> Floats:
    """The building is taken to load the phases evenly."""
    building = np.array([building_kw, *[building_kw * 1000 / (3 * site.voltage_v)] * 3])
    physical = np.array(site.capacity(limit_kw)) - building
    return np.array([*physical, *physical, restriction_kw])
