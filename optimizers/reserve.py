"""Tries a site's plan with other loads in some quarter-hours, to find the reserve that it can deliver."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.charging.network import HOUR_S, QUARTER_S
from fleetvpp.optimizers.charging.problem import CAR, DONE_KWH, SHORTFALL_KWH, Problem, Steps
from fleetvpp.optimizers.charging.scheduler import schedule
from fleetvpp.optimizers.load_profile import STEP_H, energy_by_step

# The sizes that an offer is tried at, as shares of the planned power.
OFFER_SHARES = (0.3, 0.1)
# Of a call that would do harm in full, these shares are tried.
CALL_SHARES = (1.0, 0.5)
# A called quarter-hour is made this much cheaper than any other, so that the cars fill it first.
DISCOUNT_PER_KWH = 0.001
# Less is rounding.
TOLERANCE_KW = 0.05


class Plan:
    """A priced problem's schedule, by quarter-hour. The present one counts from now on."""

    def __init__(self, problem: Problem) -> None:
        assert problem.prices is not None
        self.problem = problem
        self._prices = problem.prices
        self._result = schedule(problem)
        self._first = problem.now_s // QUARTER_S
        last = int(problem.cars["departure_s"].max(initial=problem.now_s)) // QUARTER_S
        quarters = np.arange(self._first, last + 1)
        self._starts_s = np.maximum(problem.now_s, quarters * QUARTER_S)
        self._hours = ((quarters + 1) * QUARTER_S - self._starts_s) / HOUR_S
        # A car that follows a plan of its own is no part of the reserve. An urgent one is held for a second.
        self._is_free = problem.cars["hold_s"] <= problem.now_s + 1
        self._free_kw = self._load_kw(self._is_free)
        self._held_kw = self._load_kw(~self._is_free)

    def _load_kw(self, is_counted: Flags) -> Floats:
        stretches = self._result.stretches
        stretches = stretches[is_counted[stretches["car"]] & (stretches["power_kw"] > 0)]
        start_h = (stretches["start_s"] - self._first * QUARTER_S) / HOUR_S
        end_h = (stretches["end_s"] - self._first * QUARTER_S) / HOUR_S
        kwh = energy_by_step(start_h, end_h, stretches["power_kw"], len(self._hours))
        return np.asarray(kwh / self._hours)

    @cached_property
    def expected(self) -> "Plan":
        """This plan with the load of the cars that have yet to come."""
        return Plan(_with_expected_cars(self.problem))

    def power_kw(self, quarter: int) -> float:
        """The mean of the cars that the tariff times."""
        place = quarter - self._first
        return float(self._free_kw[place]) if place < len(self._free_kw) else 0.0

    def following(self, targets_kw: Mapping[int, float]) -> "Plan":
        """The plan that comes nearest to these powers and does no harm. It may be this one."""
        for share in CALL_SHARES if targets_kw else ():
            trial = self._with(
                {q: share * kw + (1 - share) * self.power_kw(q) for q, kw in targets_kw.items()}
            )
            if self._is_unharmed_by(trial):
                return trial
        return self

    def offer_kw(
        self, quarter: int, sign: int, offered_kw: Mapping[int, float], price_per_kwh: float
    ) -> float:
        """What can be added to the plan in one quarter-hour, or with a negative `sign` taken off it.

        It must be harmless, and earn more than it costs, even if all that is already offered is called too.
        """
        cars = self.problem.cars
        if not self.power_kw(quarter):
            return 0.0
        # Cars that are only expected may not come, so no offer rests on them.
        is_here = self._is_free & (cars["arrival_s"] <= self.problem.now_s)
        planned_kw = float(self._load_kw(is_here)[quarter - self._first])
        # No charger could follow a call that leaves less than its minimum.
        spare_kw = planned_kw - cars["min_kw"].max()
        most_kw = self._sure_headroom_kw(quarter, is_here) if sign > 0 and spare_kw >= 0 else spare_kw
        for size_kw in (share * planned_kw for share in OFFER_SHARES):
            if not TOLERANCE_KW <= size_kw <= most_kw:
                continue
            calls_kw = {q: sign * kw for q, kw in {**offered_kw, quarter: size_kw}.items() if kw}
            targets_kw = {q: self.expected.power_kw(q) + kw for q, kw in calls_kw.items()}
            if self.expected._gains_by(targets_kw, quarter, price_per_kwh) and self._is_unharmed_by(
                self._with(targets_kw)
            ):
                return round(size_kw, 3)
        return 0.0

    def _gains_by(self, targets_kw: Mapping[int, float], quarter: int, price_per_kwh: float) -> bool:
        """Whether this quarter-hour's target can be met, and all of them together earn what they cost."""
        trial = self._with(targets_kw)
        called_kw = sum(abs(kw - self.power_kw(q)) for q, kw in targets_kw.items())
        missed_kw = sum(abs(kw - trial.power_kw(q)) for q, kw in targets_kw.items())
        return (
            abs(trial.power_kw(quarter) - targets_kw[quarter]) <= TOLERANCE_KW
            and self._is_unharmed_by(trial)
            and self._cost(trial) - self._cost(self) <= price_per_kwh * STEP_H * (called_kw - missed_kw)
        )

    def _sure_headroom_kw(self, quarter: int, is_counted: Flags) -> float:
        """What is left under the limit and the peak if the cars that charge then go to full power.

        They often do: a plan spreads a part-filled hour evenly, and a later plan fills it from its start.
        """
        stretches, start_s = self._result.stretches, quarter * QUARTER_S
        is_then = (stretches["start_s"] < start_s + QUARTER_S) & (stretches["end_s"] > start_s)
        charging = np.unique(stretches["car"][is_then & is_counted[stretches["car"]]])
        most_kw = float(self.problem.room_kw.at(start_s))
        if self._prices.peak:
            most_kw = min(most_kw, self._peak_kw(self) - float(self._prices.building_kw.at(start_s)))
        full_kw = self.problem.cars["max_kw"][charging].sum()
        return float(most_kw - full_kw - self._held_kw[quarter - self._first])

    def _with(self, targets_kw: Mapping[int, float]) -> "Plan":
        """Each of these quarter-hours becomes the cheapest, with room for its target and no more."""
        cars, prices, room_kw = self.problem.cars, self._prices, self.problem.room_kw
        must_stay_on = self._is_free & (cars["pauses_left"] <= 0) & (cars["drawn_kw"] > 0)
        awake_kw = cars["min_kw"][must_stay_on].sum()
        per_kwh = prices.import_per_kwh
        lowest_per_kwh = min(per_kwh.values.min(), prices.export_per_kwh.values.min()) - DISCOUNT_PER_KWH
        for quarter, target_kw in targets_kw.items():
            if (place := quarter - self._first) < len(self._hours):
                room_kw = _capped(room_kw, quarter, max(target_kw, awake_kw) + self._held_kw[place])
                per_kwh = _capped(per_kwh, quarter, lowest_per_kwh)
        return Plan(self.problem._replace(room_kw=room_kw, prices=prices._replace(import_per_kwh=per_kwh)))

    def _import_kw(self, plan: "Plan") -> Floats:
        return plan._free_kw + plan._held_kw + self._prices.building_kw.at(self._starts_s)

    def _cost(self, plan: "Plan") -> float:
        """Of its energy, at this plan's prices."""
        kwh = self._import_kw(plan) * self._hours
        import_per_kwh = self._prices.import_per_kwh.at(self._starts_s)
        return float(kwh @ np.where(kwh > 0, import_per_kwh, self._prices.export_per_kwh.at(self._starts_s)))

    def _peak_kw(self, plan: "Plan") -> float:
        """The highest mean of a metering period, or what is paid for anyway."""
        if (peak := self._prices.peak) is None:
            return 0.0
        periods = self._starts_s // peak.period_s
        kwh = np.bincount(periods - periods[0], self._import_kw(plan) * self._hours)
        kwh[0] += peak.imported_kwh
        return max(peak.free_kw, float(kwh.max()) * HOUR_S / peak.period_s)

    def _is_unharmed_by(self, trial: "Plan") -> bool:
        """Whether no driver, here or expected, lacks more, and the peak is no higher."""
        own, tried = self._result, trial._result
        return bool(
            (tried.short_kwh <= own.short_kwh + SHORTFALL_KWH).all()
            and tried.crowded_out_kwh <= own.crowded_out_kwh + SHORTFALL_KWH
            and self._peak_kw(trial) <= self._peak_kw(self) + TOLERANCE_KW
        )


def _with_expected_cars(problem: Problem) -> Problem:
    """Makes a car of each group that is expected, so that its load shows. Its margin stays a forecast."""
    last_s = problem.cars["departure_s"].max(initial=0)
    newcomers = problem.newcomers.copy()
    is_made = (newcomers["energy_kwh"] > DONE_KWH) & (newcomers["arrival_s"] < last_s)
    groups = newcomers[is_made]
    newcomers["energy_kwh"][is_made] = 0
    cars = np.zeros(len(groups), CAR)
    cars["arrival_s"] = np.maximum(groups["arrival_s"], (problem.now_s // QUARTER_S + 1) * QUARTER_S)
    cars["due_s"] = cars["departure_s"] = np.maximum(groups["departure_s"], cars["arrival_s"])
    cars["left_kwh"] = cars["claim_kwh"] = groups["energy_kwh"]
    cars["max_kw"] = groups["energy_kwh"] / groups["hours"]
    cars["round_trip"] = 1
    return problem._replace(cars=np.concatenate((problem.cars, cars)), newcomers=newcomers)


def _capped(steps: Steps, quarter: int, most: float) -> Steps:
    start_s, end_s = quarter * QUARTER_S, (quarter + 1) * QUARTER_S
    from_s = np.union1d(steps.from_s, [start_s, end_s])
    values = steps.at(from_s)
    return Steps(from_s, np.where((start_s <= from_s) & (from_s < end_s), np.minimum(values, most), values))
