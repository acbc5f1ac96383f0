"""The lower level as a programme: the least cost of energy, peak and fees, less the reserve's revenue.

All that members buy in a step meets in one row, and all that they sell in another. The grid and the trade
among members balance both, so their duals are the buyer's and the seller's price.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.community.charging import add_assigned
from fleetvpp.optimizers.community.choices import Choices
from fleetvpp.optimizers.community.problem import Assignment, Participant, Store, Tariff, Unit
from fleetvpp.optimizers.community.programme import Power, Programme, Solution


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
        net_kw: Floats = np.vstack([self.units_kw, self.charge_kw, -self.discharge_kw, self.vehicles_kw]).sum(
            0
        )
        return net_kw


@dataclass(frozen=True)
class Plan:
    cost: float
    schedules: list[Schedule]
    prices_per_kwh: Floats
    reserve_kw: float


@dataclass(frozen=True)
class Opposites:
    """Pairs of columns of which only one may be used, such as a store's charging and its discharging."""

    member: int
    store: int | None  # None for the member's buying and selling.
    steps: Ints
    inward: Ints
    outward: Ints
    inward_kw: Floats  # The most of each.
    outward_kw: Floats
    round_trip: float = 1.0


@dataclass
class _Devices:
    net: Power
    units: list[Power] = field(default_factory=list)
    stores: list[Opposites] = field(default_factory=list)
    vehicles: list[Power] = field(default_factory=list)


class Market:
    """With `reassign`, the assignments only say which requests to serve, and `choices` holds the binaries."""

    def __init__(
        self,
        tariff: Tariff,
        members: Sequence[Participant],
        assignments: Sequence[Assignment],
        reassign: bool = False,
    ) -> None:
        self.programme = programme = Programme()
        self.choices: dict[int, Choices] = {}
        self.stores: list[Opposites] = []
        self.meters: list[Opposites] = []
        self._tariff, self._members, self._assignments = tariff, members, assignments
        hours = tariff.hours
        self._steps = np.arange(len(hours))
        self._up, self._down = Power(len(hours)), Power(len(hours))
        self._with_reserve = tariff.reserve_per_kw > 0 and _can_raise_all_day(members)
        self._devices = [self._add_devices(number, reassign) for number in range(len(members))]

        bought, sold = Power(len(hours)), Power(len(hours))
        for number in range(len(members)):
            self._add_meter(number, bought, sold)
        unbounded = np.full(len(hours), np.inf)
        imported = programme.columns(unbounded, tariff.import_per_kwh * hours)
        exported = programme.columns(unbounded, -tariff.export_per_kwh * hours)
        traded = programme.columns(
            unbounded if len(members) > 1 else 0 * hours, 2 * tariff.fee_per_kwh * hours
        )
        self._buying, self._selling = (
            programme.rows(side.constant, side.constant) for side in (bought, sold)
        )
        for side, rows, grid in ((bought, self._buying, imported), (sold, self._selling, exported)):
            side.put(programme, rows, -1)
            programme.put(rows, [grid, traded])
        under_peak = programme.rows(upper=0 * hours)
        programme.put(under_peak, [imported, exported], [[1], [-1]])
        programme.put(under_peak, programme.columns(np.inf, tariff.peak_per_kw), -1)
        self._reserve = programme.columns(np.inf if self._with_reserve else 0, -tariff.reserve_per_kw)
        if self._with_reserve:
            for direction in (self._up, self._down):
                covered = programme.rows(lower=-direction.constant)
                direction.put(programme, covered)
                programme.put(covered, self._reserve, -1)

    def _add_devices(self, number: int, reassign: bool) -> _Devices:
        member, assignment, hours = self._members[number], self._assignments[number], self._tariff.hours
        devices = _Devices(Power(len(hours)))
        for unit in member.units:
            self._add_unit(unit, devices)
        for store in member.stores:
            self._add_store(number, store, devices)
        if reassign and assignment and len(member.fleet.vehicles) > 1:
            self.choices[number] = Choices(
                self.programme, member.fleet, list(assignment), hours, self._with_reserve
            )
            charging = self.choices[number].charging
        else:
            charging = add_assigned(self.programme, member.fleet, assignment, hours, self._with_reserve)
        devices.vehicles = charging.vehicles
        self._down.include(charging.reach)
        for vehicle in charging.vehicles:
            devices.net.include(vehicle)
            self._down.include(vehicle, -1)
        return devices

    def _add_unit(self, unit: Unit, devices: _Devices) -> None:
        steps, drawn = np.flatnonzero(unit.range_kw), Power(len(self._steps))
        relief = self.programme.columns(unit.range_kw[steps], (unit.cost_per_kwh * self._tariff.hours)[steps])
        self.programme.constant += unit.base_cost
        drawn.constant += unit.base_kw
        drawn.add(steps, relief, -1)
        devices.units.append(drawn)
        devices.net.include(drawn)
        self._up.constant += unit.range_kw
        self._up.add(steps, relief, -1)
        self._down.add(steps, relief)

    def _add_store(self, number: int, store: Store, devices: _Devices) -> None:
        programme, hours, steps = self.programme, self._tariff.hours, self._steps
        charge_kw, discharge_kw = (
            np.full(len(hours), store.charge_kw),
            np.full(len(hours), store.discharge_kw),
        )
        charge, discharge = (
            programme.columns(charge_kw),
            programme.columns(discharge_kw, store.cost_per_kwh * hours),
        )
        level = programme.columns(store.capacity_kwh, lower=(steps == steps[-1]) * store.final_kwh)
        initial_kwh = (steps == 0) * store.initial_kwh
        balance = programme.rows(initial_kwh, initial_kwh)
        stored_h, taken_h = hours * store.efficiency, hours / store.discharge_efficiency
        programme.put(balance, [level, charge, discharge], [np.ones(len(hours)), -stored_h, taken_h])
        programme.put(balance[1:], level[:-1], -1)
        devices.net.add(steps, charge)
        devices.net.add(steps, discharge, -1)
        round_trip = store.efficiency * store.discharge_efficiency
        pair = Opposites(
            number, len(devices.stores), steps, charge, discharge, charge_kw, discharge_kw, round_trip
        )
        devices.stores.append(pair)
        self.stores.append(pair)
        if not self._with_reserve:
            return
        # Reserve is the power that is not in use, as far as the level or the room lasts for one step.
        for direction, used, most_kw, kwh_per_kw, sign, most_kwh in (
            (self._up, discharge, discharge_kw, taken_h, -1, 0.0),
            (self._down, charge, charge_kw, stored_h, 1, store.capacity_kwh),
        ):
            reach, lasts = programme.columns(most_kw), programme.rows(upper=np.full(len(hours), most_kwh))
            programme.put(lasts, [reach, used], [kwh_per_kw, -kwh_per_kw])
            programme.put(lasts, level, sign)
            direction.add(steps, reach)
            direction.add(steps, used, -1)

    def _add_meter(self, number: int, bought: Power, sold: Power) -> None:
        """Only in steps where the member could go either way does it need columns for buying and selling."""
        programme, tariff, net = self.programme, self._tariff, self._devices[number].net
        least_kw, most_kw = _net_range_kw(self._members[number], len(self._steps))
        buys, sells = least_kw >= 0, (least_kw < 0) & (most_kw <= 0)
        bought.include(net.during(buys))
        sold.include(net.during(sells), -1)
        steps = np.flatnonzero(~buys & ~sells)
        # Where selling pays more than buying costs, only a binary keeps a meter from doing both.
        inverted = (tariff.export_per_kwh > tariff.import_per_kwh)[steps]
        most_in_kw, most_out_kw = most_kw[steps], -least_kw[steps]
        inward, outward = programme.columns(np.where(inverted, [most_in_kw, most_out_kw], np.inf))
        balance = np.zeros(len(self._steps), np.int64)
        balance[steps] = programme.rows(net.constant[steps], net.constant[steps])
        programme.put(balance[steps], [inward, outward], [[1], [-1]])
        net.during(~buys & ~sells).put(programme, balance, -1)
        bought.add(steps, inward)
        sold.add(steps, outward)
        if inverted.any():
            parts = (part[inverted] for part in (steps, inward, outward, most_in_kw, most_out_kw))
            self.meters.append(Opposites(number, None, *parts))

    def plan(self, solution: Solution) -> Plan:
        schedules = self.schedules(solution.values)
        tariff, net_kw = self._tariff, sum(schedule.net_kw for schedule in schedules)
        # The two prices are two fees apart while members trade. Otherwise only the grid's side is firm.
        from_buyers = solution.duals[self._buying] / tariff.hours - tariff.fee_per_kwh
        from_sellers = -solution.duals[self._selling] / tariff.hours + tariff.fee_per_kwh
        prices = np.where(np.round(net_kw, 6) < 0, from_sellers, from_buyers)
        return Plan(solution.cost, schedules, prices, float(solution.values[self._reserve]))

    def schedules(self, values: Floats) -> list[Schedule]:
        return [self._schedule(number, values) for number in range(len(self._members))]

    def _schedule(self, number: int, values: Floats) -> Schedule:
        member, devices, hours = self._members[number], self._devices[number], self._tariff.hours

        def table(rows: list[Floats]) -> Floats:
            return np.reshape(rows, (len(rows), len(hours)))

        units_kw = table([unit.value(values) for unit in devices.units])
        discharge_kw = table([values[store.outward] for store in devices.stores])
        costs = [
            unit.base_cost + (unit.base_kw - kw) @ (unit.cost_per_kwh * hours)
            for unit, kw in zip(member.units, units_kw, strict=True)
        ]
        costs += [
            store.cost_per_kwh * kw @ hours for store, kw in zip(member.stores, discharge_kw, strict=True)
        ]
        return Schedule(
            assignment=self._assignments[number],
            units_kw=units_kw,
            charge_kw=table([values[store.inward] for store in devices.stores]),
            discharge_kw=discharge_kw,
            vehicles_kw=table([vehicle.value(values) for vehicle in devices.vehicles]),
            own_cost=float(sum(costs)),
        )


def _can_raise_all_day(members: Sequence[Participant]) -> bool:
    """Vehicles give no upward reserve, and reserve that is missing in one step is worth nothing."""
    has_store = any(store.discharge_kw for member in members for store in member.stores)
    return has_store or bool(np.all(sum(unit.range_kw for member in members for unit in member.units)))


def _net_range_kw(member: Participant, steps: int) -> tuple[Floats, Floats]:
    base_kw = sum((unit.base_kw for unit in member.units), np.zeros(steps))
    relief_kw = sum(unit.range_kw for unit in member.units) + sum(
        store.discharge_kw for store in member.stores
    )
    return base_kw - relief_kw, base_kw + sum(b.charge_kw for b in (*member.stores, *member.fleet.vehicles))
