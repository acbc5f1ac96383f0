"""One member inside the market's programme: its devices, and its meter."""

from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats, Ints
from fleetvpp.optimizers.community.charging import DownwardReserve, StandingOffer, Storing, add_assigned
from fleetvpp.optimizers.community.choices import Choices
from fleetvpp.optimizers.community.power import Power
from fleetvpp.optimizers.community.problem import TINY, Assignment, Participant, Tariff
from fleetvpp.optimizers.community.programme import Programme


@dataclass(frozen=True)
class Schedule:
    """One member's plan. Each table has a row for each device and a column for each step."""

    assignment: Assignment
    units_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    vehicles_kw: Floats
    own_cost: float  # Generation, shedding and wear.

    @property
    def net_kw(self) -> Floats:
        devices_kw = np.vstack([self.units_kw, self.charge_kw, -self.discharge_kw, self.vehicles_kw])
        net_kw: Floats = devices_kw.sum(0)
        return net_kw


@dataclass(frozen=True)
class Opposites:
    """Columns of which only one may be used in a step: a store's two ways, or a meter's."""

    store: int | None  # None for the meter.
    steps: Ints
    inward: Ints
    outward: Ints
    inward_kw: Floats  # The most of each.
    outward_kw: Floats
    round_trip: float = 1.0


def has_choice(member: Participant, assignment: Assignment) -> bool:
    return bool(assignment) and len(member.fleet.vehicles) > 1


class Premises:
    """Offers the market what it has `bought` and `sold`. A unit's relief is what it sheds or makes."""

    def __init__(
        self,
        programme: Programme,
        tariff: Tariff,
        member: Participant,
        assignment: Assignment,
        reassign: bool,
        with_reserve: bool,
    ) -> None:
        self._programme, self._member, self._assignment = programme, member, assignment
        self._hours, count = tariff.hours, len(tariff.hours)
        self._base_kw = self._table([unit.base_kw for unit in member.units])
        self._range_kw = self._table([unit.range_kw for unit in member.units])
        self._cost_per_kwh = self._table([unit.cost_per_kwh for unit in member.units])
        programme.constant += sum(unit.base_cost for unit in member.units)
        # Where selling pays more than buying costs, only a binary keeps a meter from doing both.
        inverted = tariff.export_per_kwh > tariff.import_per_kwh
        plain = ~inverted & (not member.stores and not member.fleet.vehicles)
        self._reliefs, self.sold = self._add_units(plain)
        self._relief = Power.total(self._reliefs, count)
        self._stores = [Storing(programme, store, tariff.hours) for store in member.stores]
        self.choices = None
        if reassign and has_choice(member, assignment):
            self.choices = Choices(programme, member.fleet, list(assignment), tariff.hours, with_reserve)
            self._fleet = self.choices.charging
        else:
            self._fleet = add_assigned(programme, member.fleet, assignment, tariff.hours)
        self.downward: list[DownwardReserve] = [StandingOffer(self._relief), self._fleet, *self._stores]
        self.opposites = [self._ways_of(number, storing) for number, storing in enumerate(self._stores)]

        net = Power.total([self._fleet.total, *(storing.drawn for storing in self._stores)], count)
        net.constant += self._base_kw.sum(0)
        net.include(self._relief, -1)
        self.bought = Power.total([net.during(plain), self.sold], count)
        if not plain.all():
            self._add_meter(net, ~plain, inverted)

    def _table(self, rows: list[Floats]) -> Floats:
        return np.reshape(rows, (len(rows), len(self._hours)))

    def _add_units(self, plain: Flags) -> tuple[list[Power], Power]:
        """What each unit sheds or generates, and what the member sells in the `plain` steps.

        With no battery behind it, a meter needs no row: the cheapest units cover the member's own load, and
        the rest of their range, as columns of its own, can only be sold.
        """
        order, before_kw = np.argsort(self._cost_per_kwh, 0, kind="stable"), np.zeros(self._range_kw.shape)
        sorted_kw, load_kw = np.take_along_axis(self._range_kw, order, 0), self._base_kw.sum(0)
        np.put_along_axis(before_kw, order, np.cumsum(sorted_kw, 0) - sorted_kw, 0)
        for_sale_kw = plain * (self._range_kw - np.clip(load_kw - before_kw, 0, self._range_kw))
        reliefs, sold = [Power(len(plain)) for _ in self._member.units], Power(len(plain))
        sold.constant += plain * np.maximum(0, -load_kw)
        for number, relief in enumerate(reliefs):
            for most_kw, takers in (
                (self._range_kw[number] - for_sale_kw[number], [relief]),
                (for_sale_kw[number], [relief, sold]),
            ):
                if len(steps := np.flatnonzero(most_kw)):
                    columns = self._programme.columns(
                        most_kw[steps], (self._cost_per_kwh[number] * self._hours)[steps]
                    )
                    for power in takers:
                        power.add(steps, columns)
        return reliefs, sold

    def _ways_of(self, number: int, storing: Storing) -> Opposites:
        store, steps = storing.store, np.arange(len(self._hours))
        most_kw = np.full(len(steps), store.charge_kw), np.full(len(steps), store.discharge_kw)
        round_trip = store.efficiency * store.discharge_efficiency
        return Opposites(number, steps, storing.charge, storing.discharge, *most_kw, round_trip)

    def _add_meter(self, net: Power, wanted: Flags, inverted: Flags) -> None:
        """Splits net power into bought and sold, with columns only in steps that could go either way."""
        programme, member = self._programme, self._member
        most_in_kw = net.constant + sum(b.charge_kw for b in (*member.stores, *member.fleet.vehicles))
        most_out_kw = (
            self._range_kw.sum(0) + sum(store.discharge_kw for store in member.stores) - net.constant
        )
        only_buys = wanted & (most_out_kw <= TINY)
        only_sells = wanted & ~only_buys & (most_in_kw <= TINY)
        self.bought.include(net.during(only_buys))
        self.sold.include(net.during(only_sells), -1)
        either = wanted & ~only_buys & ~only_sells
        steps = np.flatnonzero(either)
        inward, outward = programme.columns(np.where(inverted, [most_in_kw, most_out_kw], np.inf)[:, steps])
        balance = programme.rows_during(either, net.constant, net.constant)
        programme.put(balance[steps], [inward, outward], [[1], [-1]])
        net.during(either).put(programme, balance, -1)
        self.bought.add(steps, inward)
        self.sold.add(steps, outward)
        if (tempted := inverted[steps]).any():
            most_kw = most_in_kw[steps[tempted]], most_out_kw[steps[tempted]]
            # As near as a linear row comes to that binary.
            one_way = programme.rows(upper=most_kw[0])
            programme.put(one_way, inward[tempted])
            programme.put(one_way, outward[tempted], most_kw[0] / most_kw[1])
            self.opposites.append(
                Opposites(None, steps[tempted], inward[tempted], outward[tempted], *most_kw)
            )

    def upward(self) -> Power:
        """Adds the reserve that comes from drawing less or feeding in more."""
        offered = Power.total([storing.offer_upward() for storing in self._stores], len(self._hours))
        offered.constant += self._range_kw.sum(0)
        offered.include(self._relief, -1)
        return offered

    def schedule(self, values: Floats) -> Schedule:
        """After a reassignment, only its net power and its stores mean anything."""
        member, relief_kw = self._member, self._table([relief.value(values) for relief in self._reliefs])
        discharge_kw = self._table([values[storing.discharge] for storing in self._stores])
        wear_per_h = [store.cost_per_kwh for store in member.stores] @ discharge_kw
        cost_per_h = (relief_kw * self._cost_per_kwh).sum(0) + wear_per_h
        return Schedule(
            assignment=self._assignment,
            units_kw=self._base_kw - relief_kw,
            charge_kw=self._table([values[storing.charge] for storing in self._stores]),
            discharge_kw=discharge_kw,
            vehicles_kw=self._table([vehicle.value(values) for vehicle in self._fleet.drawn]),
            own_cost=float(cost_per_h @ self._hours) + sum(unit.base_cost for unit in member.units),
        )
