"""Moves a finished plan's charges to cheaper minutes. The trips stay as they are, so no route suffers."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.depot.problem import DepotProblem, Plan
from fleetvpp.optimizers.plug_time import book_stay

# A charge ends this long before its trip where it had that margin, in case it runs slow.
MARGIN_MIN = 30


def move_to_cheap_hours(depot: DepotProblem, plan: Plan, price_per_kwh: Floats) -> None:
    stays, gap = plan.booked_stays(), depot.rules.changeover_min
    ends = plan.trips["start"] + depot.routes["duration"]
    # The last first: they have most room behind them, and leave theirs to the earlier ones.
    for index in np.argsort(-stays["start"], kind="stable"):
        vehicle, plug, start, end, energy_kwh = stays[index].tolist()
        own = plan.trips["vehicle"] == vehicle
        idle_from = max(depot.vehicles["ready"][vehicle], depot.plug_opens[vehicle, plug])
        idle_from = ends[own & (ends <= start)].max(initial=idle_from)
        idle_until = plan.trips["start"][own & (plan.trips["start"] >= end)].min(initial=len(price_per_kwh))
        idle = slice(idle_from, max(end, idle_until - MARGIN_MIN))

        free = depot.plug_free[plug] & depot.vehicle_free[vehicle]
        for other in np.flatnonzero(stays["plug"] == plug):
            if other != index:
                free[max(0, stays["start"][other] - gap) : stays["end"][other] + gap] = False
        headroom_kw = plan.headroom_kw.copy()
        headroom_kw[start:end] += plan.drawn_kw[plug, start:end]
        power_kw = depot.charge_kw[vehicle, plug]
        gain_kwh = np.clip(headroom_kw[idle], 0, power_kw) / 60
        energy, cost, blocked = (
            np.append(0, np.cumsum(x)) for x in (gain_kwh, gain_kwh * price_per_kwh[idle], ~free[idle])
        )

        # Every start at once: where it would end, and what it would cost.
        begins = np.flatnonzero(gain_kwh > 0)
        untils = np.searchsorted(energy, energy[begins] + energy_kwh - 1e-9)
        begins, untils = begins[untils < len(energy)], untils[untils < len(energy)]
        unused_kwh = energy[untils] - energy[begins] - energy_kwh
        costs = cost[untils] - cost[begins] - unused_kwh * price_per_kwh[idle][untils - 1]
        costs[blocked[untils] > blocked[begins]] = np.inf
        present_cost = plan.drawn_kw[plug, start:end] @ price_per_kwh[start:end] / 60
        if len(costs) and costs.min() < present_cost - 1e-6:
            best = int(np.argmax(costs <= costs.min() + 1e-7))
            stay = (int(idle.start + begins[best]), int(idle.start + untils[best]), energy_kwh)
            book_stay(free, headroom_kw, plan.drawn_kw[plug], power_kw, stay, gap)
            plan.headroom_kw[:] = headroom_kw
            stays["start"][index], stays["end"][index] = stay[:2]
