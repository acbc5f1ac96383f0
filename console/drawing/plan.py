"""Draws the answer of `plan`."""

import math
from datetime import timedelta
from pathlib import Path

import numpy as np

from fleetvpp.agents.quarter_limits import limit_by_quarter
from fleetvpp.agents.site.planning.planner import Schedule
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.console.drawing.axes import time_axis
from fleetvpp.console.drawing.charts import Series, chart, finite, timeline
from fleetvpp.console.drawing.depot import KINDS, depot_rows
from fleetvpp.console.drawing.document import write_document
from fleetvpp.console.drawing.markup import card, figures, number, table, tag
from fleetvpp.console.wording import counted, dated, sentence
from fleetvpp.optimizers.load_profile import energy_by_step
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, local_time, quarter_start, quarters_touched

MOST_DAYS_DRAWN = 14


def draw_plan(path: Path, situation: Situation, schedule: Schedule) -> None:
    depot, zone = situation.depot, situation.zone
    periods = [*schedule.trips, *schedule.charges]
    start = min((period.start for period in periods), default=situation.now)
    end = max((period.end for period in periods), default=start + HOUR)
    quarters = quarters_touched(start, end)
    start, end = quarter_start(quarters.start), quarter_start(quarters.stop)
    rows = [((c.start - start) / HOUR, (c.end - start) / HOUR, c.power_kw) for c in schedule.charges]
    start_h, end_h, power_kw = np.array(rows).reshape(-1, 3).T
    load_kw = energy_by_step(start_h, end_h, power_kw, len(quarters)) / QUARTER_H
    limit_kw = limit_by_quarter(quarters, math.inf, depot.limits)
    load = [
        Series("Charging", load_kw.tolist(), "teal", "area"),
        Series("The site's limit", finite(limit_kw.tolist()), "red"),
    ]
    days = sorted({period.start.astimezone(zone).date() for period in periods})
    vehicles = [vehicle.vehicle_id for vehicle in depot.vehicles]
    bars = depot_rows(vehicles, schedule.trips, schedule.charges, situation.closures(start, end), zone)
    timelines = [
        card(
            f"{day:%A} {dated(day)}",
            timeline(
                "Routes and charging",
                time_axis(local_time(day, zone), local_time(day + timedelta(1), zone), zone),
                bars,
                KINDS,
            ),
        )
        for day in days[:MOST_DAYS_DRAWN]
    ]
    unserved = [(route_id, sentence(reason)) for route_id, reason in schedule.unserved.items()]
    write_document(
        path,
        "A depot's plan",
        f"{counted(len(vehicles), 'vehicle')}, {counted(len(depot.drivers), 'driver')}"
        f" and {counted(len(depot.plugs), 'plug')}.",
        figures(
            (
                "Routes served",
                f"{len(depot.routes) - len(unserved):,} of {len(depot.routes):,}",
                f"{len(unserved):,} unserved",
            ),
            ("Charging", number(energy_of(schedule.charges), 0, "kWh"), "at the plugs"),
            ("Peak load", number(float(load_kw.max()), 0, "kW"), "as a quarter-hour's mean"),
        ),
        card("Unserved routes", table(("Route", "Why"), unserved)) if unserved else None,
        card("Load", chart("The depot's load", "kW", time_axis(start, end, zone), load)),
        timelines,
        tag("p.note", f"The first {MOST_DAYS_DRAWN} of {len(days)} days.")
        if len(days) > MOST_DAYS_DRAWN
        else None,
    )
