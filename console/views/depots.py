"""A depot's day: its routes and its charging."""

from datetime import date, datetime
from typing import TypeVar

from pydantic import Field

from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.base import Model, Period
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import quarter_start

P = TypeVar("P", bound=Period)


class DepotDay(Model):
    name: str
    day: date
    start: datetime
    end: datetime
    vehicles: list[str]
    drivers: list[str]
    plugs: list[str]
    trips: list[Trip] = Field(description="Past and planned, in order of departure.")
    charges: list[Charge]
    out_of_service: list[Unavailability]
    unserved: dict[str, str] = Field(description="The reason for each route that the plan leaves out.")
    movable_routes: list[str] = Field(
        description="Those that have not begun, whose departure can be changed."
    )


def movable_routes(moment: Moment, name: str) -> list[str]:
    diary = moment.plant.depots[name]
    begun = {trip.route_id for trip in diary.trips if trip.start <= moment.now}
    return [
        route.route_id
        for route in diary.depot.routes
        if route.route_id not in begun and (route.latest_end > moment.now or route.route_id in diary.unserved)
    ]


def depot_day(moment: Moment, name: str, day: date | None = None) -> DepotDay:
    diary, quarters = moment.diary(name), moment.quarters(day)
    start, end, depot = quarter_start(quarters.start), quarter_start(quarters.stop), diary.depot

    def local(period: P) -> P:
        return period.model_copy(
            update={"start": moment.local(period.start), "end": moment.local(period.end)}
        )

    def of_the_day(periods: list[P]) -> list[P]:
        return [local(x) for x in sorted(periods, key=lambda x: x.start) if x.start < end and x.end > start]

    trips = of_the_day(diary.trips)
    for trip in trips:
        trip.stop = trip.stop and local(trip.stop)
    due = {
        route.route_id for route in depot.routes if route.earliest_start < end and route.latest_end > start
    }
    return DepotDay(
        name=name,
        day=day or moment.today,
        start=moment.local(start),
        end=moment.local(end),
        vehicles=[vehicle.vehicle_id for vehicle in depot.vehicles],
        drivers=[driver.driver_id for driver in depot.drivers],
        plugs=[plug.plug_id for plug in depot.plugs],
        trips=trips,
        charges=of_the_day(diary.charges),
        out_of_service=of_the_day(moment.closures(name, start, end)),
        unserved={route_id: reason for route_id, reason in diary.unserved.items() if route_id in due},
        movable_routes=[route_id for route_id in movable_routes(moment, name) if route_id in due],
    )
