"""A depot's timeline, and what its dispatcher can change."""

from collections import defaultdict
from datetime import date
from typing import get_args

from fleetvpp.console.drawing.charts import Values, timeline
from fleetvpp.console.drawing.depot import KINDS, Resource, depot_rows
from fleetvpp.console.drawing.markup import Html, card, table, tag
from fleetvpp.console.pages import parts
from fleetvpp.console.pages.frame import page
from fleetvpp.console.pages.grid import site_chart
from fleetvpp.console.views.depots import DepotDay, depot_day
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import grid_day
from fleetvpp.console.wording import counted, sentence
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, energy_by_quarter, next_quarter_start

ROWS_A_PAGE = 40


def depot_page(moment: Moment, name: str | None, day: date | None, by: Resource, offset: int) -> Html:
    depot = depot_day(moment, name or next(iter(moment.plant.depots), ""), day)
    name, ids = depot.name, getattr(depot, by)
    rows = depot_rows(
        ids[offset : offset + ROWS_A_PAGE],
        depot.trips,
        depot.charges,
        depot.out_of_service,
        moment.zone,
        lambda own_id: None if by == "drivers" else parts.why_url(own_id, name),
    )
    views = [
        (x.capitalize(), parts.url("/depots", name=name, day=day, by=x), x == by) for x in get_args(Resource)
    ]
    depots = [
        (other, parts.url("/depots", name=other, day=day), other == name) for other in moment.plant.depots
    ]
    unserved = [
        (tag("a", route_id, href=parts.why_url(route_id, name)), sentence(why))
        for route_id, why in depot.unserved.items()
    ]
    site = next(site for site in grid_day(moment, day).sites if site.name == name)
    routes = counted(len({trip.route_id for trip in depot.trips}), "route")
    return page(
        moment,
        name,
        "/depots",
        parts.heading(
            "Depots", parts.tabs("Depots", depots), parts.day_picker(moment, "/depots", depot.day, name=name)
        ),
        card("Unserved routes", table(("Route", "Why"), unserved)) if unserved else None,
        card(
            "Routes and charging",
            timeline(
                f"The day of {name}'s {by}",
                parts.day_axis(moment, depot.day),
                rows,
                KINDS,
                moment.now.timestamp(),
            ),
            parts.pager("/depots", len(ids), offset, ROWS_A_PAGE, name=name, day=day, by=by),
            note=f"{routes}. What is still to come is paler.",
            aside=parts.tabs("Rows", views),
        ),
        card("Load", site_chart(moment, depot.day, site, _planned_kw(moment, depot))),
        None if moment.obstacle else tag("div.columns", _actions(moment, depot)),
    )


def _planned_kw(moment: Moment, depot: DepotDay) -> Values:
    kwh: dict[int, float] = defaultdict(float)
    for charge in depot.charges:
        for quarter, energy_kwh in energy_by_quarter(charge.start, charge.end, charge.power_kw):
            kwh[quarter] += energy_kwh
    return [None if moment.is_metered(q) else kwh[q] / QUARTER_H for q in moment.quarters(depot.day)]


def _actions(moment: Moment, depot: DepotDay) -> list[Html]:
    close = parts.action(
        moment,
        "out-of-service",
        "Take out of service",
        parts.choice(
            "Plug, driver or vehicle", "resource_id", [*depot.plugs, *depot.drivers, *depot.vehicles]
        ),
        parts.field("Hours", "hours", "number", min=0.25, step=0.25, value=4, required=True),
        owner=depot.name,
    )
    move = parts.action(
        moment,
        "departure",
        "Change the departure",
        parts.choice("Route", "route_id", depot.movable_routes),
        parts.time_field(moment, "Leaves at", "departure", next_quarter_start(moment.now) + 2 * HOUR),
        owner=depot.name,
    )
    absent = [
        (
            resource_id,
            parts.when(moment, until),
            parts.action(
                moment, "out-of-service", "Put back", owner=depot.name, resource_id=resource_id, hours="0"
            ),
        )
        for resource_id, until in moment.diary(depot.name).absent_after(moment.now).items()
    ]
    return [
        card(
            "Take out of service",
            close,
            table(("Out of service", "Until", "Action"), absent) if absent else None,
            note="From now on. The depot plans again at once.",
        ),
        card(
            "Change a departure",
            move if depot.movable_routes else tag("p.empty", "Every route of this day has begun."),
            note="The route's window is narrowed to this time.",
        ),
    ]
