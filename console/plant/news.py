"""The events worth telling, in words. The terminal and the console's log show the same."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from fleetvpp.console.wording import clock_time
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import Bookings, ChargeNow
from fleetvpp.protocol.messages.charging_slots import ChargingSlots
from fleetvpp.protocol.messages.community import CommunityClearing, CommunitySettlement
from fleetvpp.protocol.messages.devices import energy_of
from fleetvpp.protocol.messages.feeds import FeedHealth
from fleetvpp.protocol.messages.grid import GridLimits, Restrictions
from fleetvpp.protocol.messages.market import Schedule, Settlement
from fleetvpp.protocol.messages.planning import DepotChanges, DepotPlan
from fleetvpp.protocol.quarters import QUARTER_H
from fleetvpp.protocol.scenario import Scenario

MOST_OF_A_KIND = 5


def news_of(message: Message[Any], scenario: Scenario) -> Iterator[str]:
    source, destination, payload = message.header.source, message.header.destination, message.payload

    def clock(moment: datetime) -> str:
        told_on = message.header.timestamp.astimezone(scenario.zone).date()
        return clock_time(moment.astimezone(scenario.zone), told_on)

    def span(start: datetime, end: datetime) -> str:
        return f"{clock(start)} to {clock(end)}"

    match payload:
        case Schedule() if kwh := sum(point.power_kw for point in payload.points) * QUARTER_H:
            yield f"aggregator bought {kwh:,.0f} kWh for {payload.day:%d %b}"
        case Settlement():
            yield f"aggregator settled {payload.day:%d %b}: {payload.energy_kwh:,.0f} kWh metered"
        case Restrictions():
            for cap in payload.imposed:
                yield f"the grid restricts the plant to {cap.limit_kw:g} kW from {span(cap.start, cap.end)}"
            yield from (f"{restriction_id} is lifted" for restriction_id in payload.lifted)
        case GridLimits() if source in scenario.dvpp and (limits := payload.limits.get(destination)):
            lowest, highest = min(x.limit_kw for x in limits), max(x.limit_kw for x in limits)
            band = f"between {lowest:.0f} and " if round(lowest) != round(highest) else ""
            yield f"{source} limits {destination} to {band}{highest:.0f} kW"
        case DepotPlan():
            work = f"{len(payload.trips)} routes and {energy_of(payload.charges):.0f} kWh"
            left_out = f", with {len(payload.unserved)} left out for now" if payload.unserved else ""
            if payload.trips or payload.unserved:
                yield f"{source} planned {work}{left_out}"
        case ChargingSlots() if source in scenario.dvpp:
            for slot in payload.slots:
                customer = slot.request.customer
                yield (
                    f"{source} holds {slot.plug_id} for {customer} from {span(slot.start, slot.end)},"
                    f" with {scenario.rvpp_of(customer)}'s consent"
                )
            for refusal in payload.refusals:
                yield f"{source} refused {refusal.request_id}: {refusal.reason}"
        case ChargeNow():
            for charger_id in payload.charger_ids[:MOST_OF_A_KIND]:
                yield f"{destination} is told to charge now at {charger_id}"
        case Bookings():
            for booking in payload.bookings[:MOST_OF_A_KIND]:
                car = booking.vehicle_id or f"the car at {booking.charger_id}"
                yield f"{destination} hears that {car} leaves at {clock(booking.departure)}"
        case DepotChanges():
            for out in payload.unavailable[:MOST_OF_A_KIND]:
                yield f"{destination} is without {out.resource_id} from {span(out.start, out.end)}"
            for resource_id, back_at in list(payload.back_in_service.items())[:MOST_OF_A_KIND]:
                yield f"{destination} has {resource_id} back from {clock(back_at)}"
            for route in payload.routes[:MOST_OF_A_KIND]:
                window = span(route.earliest_start, route.latest_end)
                yield f"{destination} is to drive {route.route_id} within {window}"
        case FeedHealth():
            yield f"{source} fails: {payload.fault}" if payload.fault else f"{source} works again"
        case CommunityClearing():
            yield f"{source} cleared {payload.day:%d %b} at a cost of {payload.total_cost:,.2f}"
        case CommunitySettlement():
            yield f"{source} settled {payload.day:%d %b} with {len(payload.statements)} members"
