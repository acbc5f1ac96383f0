"""Random energy communities, and a second model of their market that shares no code with the product's."""

from zoneinfo import ZoneInfo

import highspy
import numpy as np

from fleetvpp.agents.community.cleared_day import clear_day
from fleetvpp.protocol.community import Community, DaySteps


def steps_of(community):
    return DaySteps(community.step_minutes, None, ZoneInfo("UTC"))


def cleared(community, optimal=False, effort=None):
    return clear_day(community.prices, community.members, steps_of(community), optimal, effort)


def random_community(seed):
    """Small, with every kind of device, prices below zero or upside down, and requests that do not fit."""
    rng = np.random.default_rng(seed)
    step_minutes = int(rng.choice([180, 200, 240]))
    steps = DaySteps(step_minutes, None, ZoneInfo("UTC"))

    def pick(*options):
        return options[rng.integers(len(options))]

    def profile(low, high):
        return rng.uniform(low, high, pick(1, steps.count, steps.count)).round(3).tolist()

    def some(make, most):
        return [make(number) for number in range(rng.integers(most + 1))]

    def load(_):
        return {"kw": profile(0, 6)} | pick(
            {}, {"sheddable_share": 0.4, "shed_cost_per_kwh": profile(0, 0.3)}
        )

    def generator(_):
        return {pick("kw", "max_kw"): profile(0, 7), "cost_per_kwh": pick(0, profile(0, 0.2))}

    def store(_):
        sizes = {"battery_kwh": pick(5, 30), "max_charge_kw": pick(2, 8), "max_discharge_kw": pick(0, 3, 8)}
        return (
            sizes | {"efficiency": pick(0.8, 1), "cost_per_kwh": pick(0, 0.01)} | pick({}, {"final_kwh": 5})
        )

    def vehicle(number):
        odd = {"battery_kwh": 25}, {"initial_kwh": 20}, {"max_charge_kw": 2}
        return {"id": f"v{number}", "battery_kwh": 40, "max_charge_kw": 5} | pick({}, {}, {}, {}, *odd)

    def request(number):
        leaves = int(rng.integers(steps.count))
        returns = min(steps.count, leaves + pick(1, 1, 2))
        times = {"leaves": steps.clock(leaves), "returns": steps.clock(returns)}
        return times | {"id": f"r{number}", "energy_kwh": pick(0, 8, 15, 22, 30)}

    members = []
    for number in range(rng.integers(1, 5)):
        member = {"name": f"m{number}", "loads": some(load, 2), "generators": some(generator, 2)}
        member |= {"storage": some(store, 1)}
        if rng.random() < 0.5:
            same = pick({}, {"final_kwh": 10}) | {"efficiency": pick(0.9, 1)}
            member = pick(member, {"name": member["name"]}) | pick({}, {}, {"charging_limit_kw": 4})
            member |= {
                "vehicles": [vehicle(n) | same for n in range(pick(0, 1, 2, 2, 3, 3))],
                "requests": some(request, 5),
            }
        members.append(member)
    buying = profile(pick(0.05, -0.3), 0.3)
    prices = {
        "import_per_kwh": buying,
        "export_per_kwh": pick(0.04, [price / 4 for price in buying], buying),
        "peak_per_kw": pick(0, 0.5, 2),
        "reserve_per_kw": pick(0, 0.3, 3),
        "community_fee_per_kwh": pick(0, 0.01, 0.06),
    }
    return Community(step_minutes=step_minutes, prices=prices, members=members)


def least_cost(community, members, vehicles_of):
    """The paper's model as printed, with every binary from the start.

    `vehicles_of` gives, by member and request, the vehicles that may take it; other requests are not served.
    """
    steps, prices, model = steps_of(community), community.prices, highspy.Highs()
    model.silent()
    model.setOptionValue("mip_rel_gap", 0)
    model.setOptionValue("threads", 1)
    hours, times, new, rule = steps.hours, range(steps.count), model.addVariable, model.addConstr
    peak, reserve = new(), new()
    cost = prices.peak_per_kw * peak - prices.reserve_per_kw * reserve

    def sums():
        return [0 * peak for _ in times]

    up, down, grid, pool = sums(), sums(), sums(), sums()
    for member in members:
        net, charging = sums(), sums()
        units = [(x.kw, 1, x.kw, x.sheddable_share, x.shed_cost_per_kwh) for x in member.loads]
        units += [(x.kw, -1, x.max_kw, 1, x.cost_per_kwh) for x in member.generators]
        for fixed, sign, free, share, price in units:
            fixed, free, price = (steps.spread(profile or [0]) for profile in (fixed, free, price))
            for t in times:
                relief = new(0, free[t] * share)
                net[t] += sign * fixed[t] - relief
                up[t] += free[t] * share - relief
                down[t] += relief
                cost += price[t] * hours[t] * (relief + (sign < 0) * fixed[t])
        for s in member.storage:
            before = s.battery_kwh / 2
            for t in times:
                level, way = new(0, s.battery_kwh), model.addBinary()
                charge, discharge, more, less = new(), new(), new(), new()
                rule(level == before + hours[t] * (s.efficiency * charge - discharge / s.efficiency))
                rule(charge <= s.max_charge_kw * way)
                rule(discharge <= s.max_discharge_kw * (1 - way))
                rule(more + charge <= s.max_charge_kw)
                rule(less + discharge <= s.max_discharge_kw)
                rule(more * hours[t] * s.efficiency + level <= s.battery_kwh)
                rule(less * hours[t] <= level * s.efficiency)
                net[t] += charge - discharge
                up[t] += less
                down[t] += more
                cost += s.cost_per_kwh * hours[t] * discharge
                before = level
            rule(before >= (s.final_kwh or s.battery_kwh / 2))
        allowed = vehicles_of[member.name]
        served = [r for r in member.requests if r.id in allowed]
        takes = {(r.id, v): model.addBinary() for r in served for v in allowed[r.id]}
        for r in served:
            rule(sum(takes[r.id, v] for v in allowed[r.id]) == 1)
        for v in member.vehicles:
            trips = [
                (away_steps(steps, r), r.energy_kwh, takes[r.id, v.id])
                for r in served
                if (r.id, v.id) in takes
            ]
            level = v.starts_with_kwh + 0 * peak
            for t in times:
                charge, more = new(), new()
                rule(level >= sum(kwh * z for span, kwh, z in trips if span[0] == t))
                rule(
                    charge + more + v.max_charge_kw * sum(z for span, _, z in trips if t in span)
                    <= v.max_charge_kw
                )
                level = (
                    level
                    + v.efficiency * hours[t] * charge
                    - sum(kwh * z for span, kwh, z in trips if span[-1] == t)
                )
                rule(level + more * v.efficiency * hours[t] <= v.battery_kwh)
                net[t] += charge
                down[t] += more
                charging[t] += charge + more
            rule(level >= (v.final_kwh or v.starts_with_kwh))
        for t in times:
            if member.charging_limit_kw and member.vehicles:
                rule(charging[t] <= member.charging_limit_kw[0])
            imported, exported, bought, sold = new(), new(), new(), new()
            buying, selling = (steps.spread(p)[t] for p in (prices.import_per_kwh, prices.export_per_kwh))
            if selling > buying:
                way = model.addBinary()
                rule(imported + bought <= 50 * way)
                rule(exported + sold <= 50 * (1 - way))
            rule(net[t] == imported + bought - exported - sold)
            cost += hours[t] * (
                buying * imported - selling * exported + prices.community_fee_per_kwh * (bought + sold)
            )
            grid[t] += imported - exported
            pool[t] += bought - sold
    for t in times:
        rule(pool[t] == 0)
        rule(grid[t] <= peak)
        rule(reserve <= up[t])
        rule(reserve <= down[t])
    model.minimize(cost)
    return model.getObjectiveValue() if model.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


def away_steps(steps, request):
    return steps.touched(steps.moment(request.leaves), steps.moment(request.returns))
