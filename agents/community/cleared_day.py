"""Clears a community's day, and says the result in its members' own names."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fleetvpp.agents.community.day_problem import participant_of, tariff_of
from fleetvpp.agents.community.statements import planned_statements
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community import sharing
from fleetvpp.optimizers.community.assignment import Obstacle, able_vehicles
from fleetvpp.optimizers.community.clearing import clear
from fleetvpp.optimizers.community.premises import Schedule
from fleetvpp.optimizers.community.problem import Fleet
from fleetvpp.optimizers.community.programme import Effort, is_near
from fleetvpp.protocol.community import CommunityPrices, DaySteps, Member
from fleetvpp.protocol.messages.community import MemberSchedule, Statement, UnservedRequest

# Where an answer must repeat, each search stops after this many nodes.
MOST_NODES = 200

_REASONS = {
    Obstacle.NO_VEHICLES: "the member has no vehicles",
    Obstacle.BATTERY: "it needs {kwh:g} kWh, more than any vehicle's battery can give",
    Obstacle.AWAY: "every vehicle that is large enough is away during some of {span}",
    Obstacle.CHARGE: "no vehicle free from {span} can be charged in time for it and its other requests",
    Obstacle.RECHARGE: "after it, no vehicle could be back at its final_kwh (by default, full) by 24:00",
    Obstacle.LIMIT: "charging_limit_kw leaves too little power for it beside the other requests",
}


@dataclass(frozen=True)
class ClearedDay:
    total_cost: float
    standalone_cost: float
    gain_percent: float | None
    lower_bound: float | None
    gap_percent: float | None
    timed_out: bool
    prices_per_kwh: list[float]
    net_kw: list[float]
    peak_kw: float
    reserve_kw: float
    schedules: list[MemberSchedule]
    statements: list[Statement]


def _rounded(values: Floats) -> list[float]:
    return [float(value) for value in np.round(values, 6) + 0.0]


def _amount(value: float) -> float:
    return round(float(value), 9) + 0.0


def clear_day(
    prices: CommunityPrices,
    members: Sequence[Member],
    steps: DaySteps,
    optimal: bool = False,
    effort: Effort | None = None,
    on_stage: Callable[[str], None] = lambda stage: None,
) -> ClearedDay:
    tariff, effort = tariff_of(prices, steps), effort or Effort()
    participants = [participant_of(member, steps) for member in members]
    clearing = clear(tariff, participants, optimal, effort, on_stage)
    plan, bound = clearing.plan, clearing.lower_bound
    alone = np.array([own.cost for own in clearing.alone])
    costs, gain = sharing.share_gain(plan.cost, alone)
    net_kw = np.reshape([schedule.net_kw for schedule in plan.schedules], (len(members), steps.count))
    community_kw = sharing.community_kw(tariff, net_kw)
    schedules = [
        MemberSchedule(
            name=member.name,
            cost=_amount(costs[n]),
            standalone_cost=_amount(alone[n]),
            net_kw=_rounded(net_kw[n]),
            community_kw=_rounded(community_kw[n]),
            unserved=_unserved(member, participants[n].fleet, clearing.unserved[n], steps, optimal),
            **_devices(member, plan.schedules[n]),
        )
        for n, member in enumerate(members)
    ]
    names, own_costs = [m.name for m in members], np.array([schedule.own_cost for schedule in plan.schedules])
    # The heuristic has no bound of its own; one that it falls short of comes from the stores' binaries.
    has_bound = math.isfinite(bound) and (optimal or not is_near(plan.cost, bound))
    return ClearedDay(
        total_cost=_amount(plan.cost),
        standalone_cost=_amount(alone.sum()),
        gain_percent=None if gain is None else round(100 * gain, 6),
        lower_bound=_amount(bound) if has_bound else None,
        gap_percent=round(100 * (plan.cost - bound) / max(abs(plan.cost), 0.01), 4) if has_bound else None,
        timed_out=effort.timed_out,
        prices_per_kwh=_rounded(plan.prices_per_kwh),
        net_kw=_rounded(net_kw.sum(0)),
        peak_kw=round(sharing.peak_kw(net_kw), 6),
        reserve_kw=round(plan.reserve_kw, 6) + 0.0,
        schedules=schedules,
        statements=planned_statements(names, tariff, plan.prices_per_kwh, net_kw, own_costs, costs, alone),
    )


def _devices(member: Member, schedule: Schedule) -> dict[str, Any]:
    loads, vehicle_ids = len(member.loads), [vehicle.id for vehicle in member.vehicles]
    return {
        "loads_kw": [_rounded(kw) for kw in schedule.units_kw[:loads]],
        "generators_kw": [_rounded(-kw) for kw in schedule.units_kw[loads:]],
        "storage_kw": [_rounded(kw) for kw in schedule.charge_kw - schedule.discharge_kw],
        "vehicles_kw": dict(zip(vehicle_ids, map(_rounded, schedule.vehicles_kw), strict=True)),
        "assignment": {member.requests[r].id: vehicle_ids[v] for r, v in sorted(schedule.assignment.items())},
    }


def _unserved(
    member: Member, fleet: Fleet, obstacles: dict[int, Obstacle], steps: DaySteps, optimal: bool
) -> list[UnservedRequest]:
    unserved = []
    for number, obstacle in obstacles.items():
        request = fleet.requests[number]
        span = f"{steps.clock(request.leaves)} to {steps.clock(request.returns)}"
        reason = _REASONS[obstacle].format(kwh=request.energy_kwh, span=span)
        if obstacle is Obstacle.LIMIT and fleet.limit_kw is None:
            reason = "the search for the most requests stopped before it found room for it"
        elif not optimal and any(able_vehicles(fleet, request, np.array(steps.hours))):
            reason += ", as the heuristic assigned the others"
        unserved.append(UnservedRequest(request=member.requests[number].id, reason=reason))
    return unserved
