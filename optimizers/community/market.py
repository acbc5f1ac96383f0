"""The lower level as a programme: the least cost of energy, peak and fees, less the reserve's revenue.

All that members buy in a step meets in one row, and all that they sell in another. The grid and the trade
among members balance both, so their duals are the buyer's and the seller's price.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.community.charging import DownwardReserve
from fleetvpp.optimizers.community.power import Power
from fleetvpp.optimizers.community.premises import Premises, Schedule
from fleetvpp.optimizers.community.problem import TINY, Assignment, Participant, Tariff
from fleetvpp.optimizers.community.programme import Programme, Solution


@dataclass(frozen=True)
class Plan:
    cost: float
    schedules: list[Schedule]
    prices_per_kwh: Floats
    reserve_kw: float


class Market:
    """With `reassign`, the assignments only say which requests to serve.

    Parked vehicles can draw far more than the reserve asks, yet saying so takes most of the rows. So a step's
    downward reserve enters the programme only once a solution has fallen short of it.
    """

    def __init__(
        self,
        tariff: Tariff,
        members: Sequence[Participant],
        assignments: Sequence[Assignment],
        reassign: bool = False,
    ) -> None:
        self.programme = programme = Programme()
        self._tariff, hours = tariff, tariff.hours
        with_reserve = tariff.reserve_per_kw > 0 and _can_raise_all_day(members)
        self.premises = [
            Premises(programme, tariff, member, assignment, reassign, with_reserve)
            for member, assignment in zip(members, assignments, strict=True)
        ]
        unbounded = np.full(len(hours), np.inf)
        imported = programme.columns(unbounded, tariff.import_per_kwh * hours)
        exported = programme.columns(unbounded, -tariff.export_per_kwh * hours)
        traded = programme.columns(np.inf if len(members) > 1 else 0, 2 * tariff.fee_per_kwh * hours)
        bought = Power.total((own.bought for own in self.premises), len(hours))
        sold = Power.total((own.sold for own in self.premises), len(hours))
        self._buying, self._selling = (
            programme.rows(side.constant, side.constant) for side in (bought, sold)
        )
        for side, rows, grid in ((bought, self._buying, imported), (sold, self._selling, exported)):
            side.put(programme, rows, -1)
            programme.put(rows, [grid, traded])
        under_peak = programme.rows(upper=0 * hours)
        programme.put(under_peak, [imported, exported], [[1], [-1]])
        programme.put(under_peak, programme.columns(np.inf, tariff.peak_per_kw), -1)

        self._reserve = programme.columns(np.inf if with_reserve else 0, -tariff.reserve_per_kw)
        self._downward: list[DownwardReserve] = [part for own in self.premises for part in own.downward]
        self._uncovered = np.full(len(hours), with_reserve)  # The steps that lack their downward row.
        if with_reserve:
            self._cover(self._uncovered, Power.total((own.upward() for own in self.premises), len(hours)))
            # Until the first vehicle is back, full batteries have no room, so those rows come at once.
            served = zip(members, assignments, strict=True)
            returns = [member.fleet.requests[n].returns for member, numbers in served for n in numbers]
            self._cover_downward(np.arange(len(hours)) < min(returns, default=len(hours)))

    def _cover(self, wanted: Flags, offered: Power) -> None:
        rows = self.programme.rows_during(wanted, lower=-offered.constant)
        offered.put(self.programme, rows)
        self.programme.put(rows[wanted], self._reserve, -1)

    def _cover_downward(self, wanted: Flags) -> None:
        if wanted.any():
            self._cover(wanted, Power.total((part.offer(wanted) for part in self._downward), len(wanted)))
            self._uncovered = self._uncovered & ~wanted

    def complete(self) -> None:
        """Enters the rest of the reserve's rows, which a search cannot do as it goes."""
        self._cover_downward(self._uncovered)

    def solve(self) -> Solution | None:
        while (solution := self.programme.solve()) and self._uncovered.any():
            spare_kw = sum(part.spare_kw(solution.values) for part in self._downward)
            short = self._uncovered & (spare_kw < solution.values[self._reserve] - TINY)
            if not short.any():
                break
            self._cover_downward(short)
        return solution

    def optimum(self) -> Solution:
        """For a market that is known to be feasible."""
        if (solution := self.solve()) is None:
            raise ArithmeticError("HiGHS found no feasible plan")
        return solution

    def schedules(self, values: Floats) -> list[Schedule]:
        return [own.schedule(values) for own in self.premises]

    def plan(self, solution: Solution) -> Plan:
        tariff, schedules = self._tariff, self.schedules(solution.values)
        net_kw = sum((schedule.net_kw for schedule in schedules), 0 * tariff.hours)
        # The two prices are two fees apart while members trade. Otherwise only the grid's side is firm.
        from_buyers = solution.duals[self._buying] / tariff.hours - tariff.fee_per_kwh
        from_sellers = -solution.duals[self._selling] / tariff.hours + tariff.fee_per_kwh
        prices = np.where(net_kw < -TINY, from_sellers, from_buyers)
        return Plan(solution.cost, schedules, prices, float(solution.values[self._reserve]))


def _can_raise_all_day(members: Sequence[Participant]) -> bool:
    """Vehicles give no upward reserve, and reserve that is missing in one step is worth nothing."""
    has_store = any(store.discharge_kw for member in members for store in member.stores)
    return has_store or bool(np.all(sum(unit.range_kw for member in members for unit in member.units)))
