"""A vehicle at a real charger, which says neither what it needs nor when it leaves."""

from datetime import datetime
from typing import Literal

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.chargers import Booking

Mode = Literal["planned", "yielding", "urgent", "stopped"]


class Need(Model):
    source: Literal["plan", "booking", "learned"]
    departure: datetime
    energy_kwh: float
    is_exact: bool = False  # It then stops, where others go on with whatever room is left.
    priority: float = 1
    preferred_start: datetime | None = None


class Stay(Model):
    charger_id: str
    vehicle_id: str | None
    planned_vehicle_id: str | None = None  # At a depot: the one that it is taken to be.
    arrival: datetime
    rated_kw: float
    booking: Booking | None = None
    learned: Need | None = None
    need: Need | None = None
    mode: Mode | None = None  # As last commanded.
    peak_kw: float = 0.0
    takes_kw: float | None = None
    follows_limits: bool = True

    def booked_need(self) -> Need | None:
        if (booking := self.booking) is None:
            return None
        reachable_kwh = self.rated_kw * max(0.0, (booking.departure - self.arrival).total_seconds() / 3600)
        guess_kwh = self.learned.energy_kwh if self.learned else reachable_kwh
        return Need(
            source="booking",
            departure=booking.departure,
            energy_kwh=guess_kwh if booking.energy_kwh is None else booking.energy_kwh,
            is_exact=booking.energy_kwh is not None,
            priority=booking.priority,
        )
