"""A depot in OR-Tools CP-SAT, one day after another, as a yardstick for the prioritisers.

Tracking battery levels with reservoir constraints left it with under a third of the routes after a
minute, so here each vehicle starts full and refills at full power before its next route. That rules
some plans out. `batteries=False` drops charging altogether, which gives it an easier problem than ours.
"""

import math
from collections import defaultdict
from itertools import groupby

from ortools.sat.python import cp_model

from fleetvpp.agents.minute_grid import MINUTE
from fleetvpp.agents.site.planning.planner import Schedule
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.messages.planning import Charge, Trip

DAY_MIN = 1440


def plan_with_cp_sat(depot: Depot, seconds: float, batteries: bool = True) -> Schedule:
    schedule, routes = Schedule(), sorted(depot.routes, key=lambda route: route.earliest_start)
    days = [list(day) for _, day in groupby(routes, lambda route: route.earliest_start.date())]
    for day in days:
        _Day(depot, day, batteries).solve(seconds / len(days), schedule)
    return schedule


class _Day:
    def __init__(self, depot: Depot, routes: list, batteries: bool) -> None:
        self.depot, self.batteries = depot, batteries
        self.origin = routes[0].earliest_start.replace(hour=0, minute=0)
        self.model = model = cp_model.CpModel()
        self.busy, self.draws, self.trips, self.charges = defaultdict(list), [], [], []
        closed = defaultdict(list)
        for closure in sorted(depot.unavailable, key=lambda closure: closure.start):
            # Two that overlap would make the model infeasible.
            spans = closed[closure.resource_id]
            if spans and closure.start <= spans[-1].end:
                spans[-1].end = max(spans[-1].end, closure.end)
            else:
                spans.append(closure.model_copy())
        for name, spans in closed.items():
            self.busy[name] += [interval for span in spans if (interval := self.fixed(span))]
        model.maximize(sum(self.add_route(route) for route in routes))
        for intervals in self.busy.values():
            model.add_no_overlap(intervals)
        most_kw = int(sum(plug.power_kw for plug in depot.plugs))
        self.draws += [
            (span, max(0, most_kw - int(x.limit_kw))) for x in depot.limits if (span := self.fixed(x))
        ]
        model.add_cumulative([span for span, _ in self.draws], [kw for _, kw in self.draws], most_kw)

    def minute(self, moment) -> int:
        return min(max(0, (moment - self.origin) // MINUTE), DAY_MIN)

    def fixed(self, period):
        start, end = self.minute(period.start), self.minute(period.end)
        return self.model.new_fixed_size_interval_var(start, end - start, "") if end > start else None

    def add_route(self, route):
        model, length = self.model, math.ceil(route.duration_min)
        start = model.new_int_var(
            self.minute(route.earliest_start), self.minute(route.latest_end) - length, ""
        )
        served, rest = model.new_bool_var(""), int(self.depot.settings.rest_between_routes_min)
        able = [vehicle for vehicle in self.depot.vehicles if vehicle.usable_kwh >= route.energy_kwh]
        vehicles = {vehicle.vehicle_id: model.new_bool_var("") for vehicle in able}
        drivers = {driver.driver_id: model.new_bool_var("") for driver in self.depot.drivers}
        model.add(sum(vehicles.values()) == served)
        model.add(sum(drivers.values()) == served)
        for name, chosen in drivers.items():  # Rest may overlap time off duty, so it has a line of its own.
            for line, minutes in ((name, length), ((name, "rest"), length + rest)):
                self.busy[line].append(model.new_optional_fixed_size_interval_var(start, minutes, chosen, ""))
        back = self.add_charge(route, start + length, able, vehicles) if self.batteries else start + length
        away = model.new_int_var(length, DAY_MIN, "")
        for name, chosen in vehicles.items():
            self.busy[name].append(model.new_optional_interval_var(start, away, back, chosen, ""))
        self.trips.append((route, start, vehicles, drivers))
        return served

    def add_charge(self, route, after, able, vehicles):
        """Returns when the vehicle is full again."""
        model, settings = self.model, self.depot.settings
        start, end = model.new_int_var(0, DAY_MIN, ""), model.new_int_var(0, DAY_MIN, "")
        model.add(start >= after)
        for connector in sorted({vehicle.connector for vehicle in able}):
            fitting = [vehicle for vehicle in able if vehicle.connector == connector]
            plugs = {p.plug_id: model.new_bool_var("") for p in self.depot.plugs if p.connector == connector}
            model.add(sum(plugs.values()) == sum(vehicles[vehicle.vehicle_id] for vehicle in fitting))
            for plug in (plug for plug in self.depot.plugs if plug.plug_id in plugs):
                power_kw = min(plug.power_kw, *(vehicle.max_charge_kw for vehicle in fitting))
                kwh, chosen = route.energy_kwh / settings.charge_efficiency, plugs[plug.plug_id]
                minutes = math.ceil(60 * kwh / power_kw)
                self.draws.append(
                    (model.new_optional_interval_var(start, minutes, end, chosen, ""), int(power_kw))
                )
                taken = minutes + int(settings.plug_changeover_min)
                self.busy[plug.plug_id].append(
                    model.new_optional_fixed_size_interval_var(start, taken, chosen, "")
                )
                self.charges.append((vehicles, plug.plug_id, chosen, start, minutes, 60 * kwh / minutes))
        return end

    def solve(self, seconds: float, schedule: Schedule) -> None:
        solver = cp_model.CpSolver()
        solver.parameters.max_time_in_seconds, solver.parameters.num_workers = seconds, 8
        if solver.solve(self.model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return

        def picked(choice):
            return next((name for name, chosen in choice.items() if solver.value(chosen)), None)

        def span(start, minutes):
            begin = self.origin + solver.value(start) * MINUTE
            return {"start": begin, "end": begin + minutes * MINUTE}

        for route, start, vehicles, drivers in self.trips:
            if vehicle_id := picked(vehicles):
                who = {"route_id": route.route_id, "vehicle_id": vehicle_id, "driver_id": picked(drivers)}
                schedule.trips.append(
                    Trip(**who, **span(start, math.ceil(route.duration_min)), energy_kwh=route.energy_kwh)
                )
        for vehicles, plug_id, chosen, start, minutes, power_kw in self.charges:
            if solver.value(chosen):
                where = {"vehicle_id": picked(vehicles), "plug_id": plug_id, "power_kw": power_kw}
                schedule.charges.append(Charge(**where, **span(start, minutes)))
