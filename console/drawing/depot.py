"""A depot's routes and charging, as the console, the report and `plan` draw them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Literal
from zoneinfo import ZoneInfo

from fleetvpp.console.drawing.charts import Bar, Colour, Row
from fleetvpp.protocol.base import Period
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.messages.planning import Charge, Trip

Resource = Literal["vehicles", "drivers", "plugs"]
KINDS: dict[str, Colour] = {
    "Route": "blue",
    "Charging": "teal",
    "Stop at a public plug": "amber",
    "Out of service or off duty": "grey",
}
ROUTE, CHARGING, STOP, CLOSED = KINDS


def _stays(charges: Iterable[Charge]) -> list[list[Charge]]:
    """Charges that differ only in power are one bar."""
    stays: list[list[Charge]] = []
    for charge in sorted(
        (c for c in charges if c.power_kw > 0), key=lambda c: (c.plug_id, c.start.timestamp())
    ):
        last = stays[-1][-1] if stays else None
        if last and (last.plug_id, last.vehicle_id, last.end) == (
            charge.plug_id,
            charge.vehicle_id,
            charge.start,
        ):
            stays[-1].append(charge)
        else:
            stays.append([charge])
    return stays


def depot_rows(
    ids: Sequence[str],
    trips: Iterable[Trip],
    charges: Iterable[Charge],
    closures: Iterable[Unavailability],
    zone: ZoneInfo,
    link: Callable[[str], str | None] = lambda _: None,
) -> list[Row]:
    """A row for each id, be it of a vehicle, a driver or a plug."""
    bars: dict[str, list[Bar]] = defaultdict(list)

    def add(owners: Iterable[str], period: Period, kind: str, label: str, detail: str) -> None:
        span = f"{period.start.astimezone(zone):%H:%M} to {period.end.astimezone(zone):%H:%M}"
        bar = Bar(period.start.timestamp(), period.end.timestamp(), kind, label, f"{span}: {detail}")
        for owner in set(owners):
            bars[owner].append(bar)

    for closure in closures:
        add([closure.resource_id], closure, CLOSED, "", f"{closure.resource_id} is not available")
    for trip in trips:
        detail = f"{trip.route_id}, {trip.driver_id} in {trip.vehicle_id}, {trip.energy_kwh:,.1f} kWh"
        add([trip.vehicle_id, trip.driver_id], trip, ROUTE, "" if trip.stop else trip.route_id, detail)
        if stop := trip.stop:
            add([trip.vehicle_id], stop, STOP, "", f"{stop.energy_kwh:,.1f} kWh at {stop.plug_id}")
    for stay in _stays(charges):
        detail = f"{stay[0].vehicle_id} at {stay[0].plug_id}, {energy_of(stay):,.1f} kWh"
        period = Period(start=stay[0].start, end=stay[-1].end)
        add([stay[0].vehicle_id, stay[0].plug_id], period, CHARGING, "", detail)
    return [Row(own_id, bars[own_id], link(own_id)) for own_id in ids]
