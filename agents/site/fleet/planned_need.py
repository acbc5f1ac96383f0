"""What a depot's plan means for a van at a real plug. The depot charges and the console warns by it."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from fleetvpp.protocol.messages.charging_slots import Slot
from fleetvpp.protocol.messages.planning import Charge, Trip
from fleetvpp.protocol.quarters import HOUR, QUARTER

MATCH_WITHIN = 12 * HOUR


class PlannedNeed(NamedTuple):
    trip: Trip
    charges: list[Charge]


def guest_charges(slots: Iterable[Slot]) -> list[Charge]:
    return [
        Charge(**dict(stretch), vehicle_id="guest", plug_id=slot.plug_id)
        for slot in slots
        for stretch in slot.profile
    ]


def vehicle_expected_at(
    plug_id: str, arrival: datetime, trips: Sequence[Trip], charges: Sequence[Charge]
) -> str | None:
    """Without a card that names it, a van is taken to be the next that the plan has at its plug."""
    away = {trip.vehicle_id for trip in trips if trip.start <= arrival < trip.end - QUARTER}
    here = (
        charge
        for charge in charges
        if charge.plug_id == plug_id
        and arrival < charge.end
        and charge.start < arrival + MATCH_WITHIN
        and charge.vehicle_id not in away
    )
    first = min(here, key=lambda charge: charge.start, default=None)
    return first.vehicle_id if first else None


def planned_need(
    vehicle_id: str | None, arrival: datetime, trips: Sequence[Trip], charges: Sequence[Charge]
) -> PlannedNeed | None:
    """Its next trip, and every charge since its last: those planned before it came did not happen."""
    trips = [trip for trip in trips if trip.vehicle_id == vehicle_id]
    ahead = min((trip for trip in trips if trip.start > arrival), key=lambda trip: trip.start, default=None)
    if ahead is None:
        return None
    left = max((trip.start for trip in trips if trip.start <= arrival), default=None)
    own = (charge for charge in charges if charge.vehicle_id == vehicle_id and charge.start < ahead.start)
    return PlannedNeed(ahead, [charge for charge in own if left is None or charge.start > left])
