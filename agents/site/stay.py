"""One vehicle at one charger: its need, what was metered, and what was ordered."""

from collections.abc import Iterable
from datetime import datetime

from fleetvpp.agents.open_session import OpenSession
from fleetvpp.optimizers.charging.problem import DONE_KWH
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.chargers import Booking, NeedSource
from fleetvpp.protocol.messages.devices import IntervalReading, Session, Stretch, clip
from fleetvpp.protocol.quarters import SECOND

# A meter that shows less than this shows a pause.
IDLE_KW = 0.05
# The priority of a car whose need is unknown or met, which may go on until it is full.
LAST_PRIORITY = 0.001


class Need(Model):
    source: NeedSource
    departure: datetime
    energy_kwh: float  # For the whole stay.
    is_exact: bool = False  # Charging stops once it is met. Otherwise the car may go on until it is full.
    priority: float = 1
    firm_kwh: float = 0.0  # The part that a trip depends on.
    due: datetime | None = None  # When it should be met, if that is before the departure.
    plan: list[Stretch] | None = None  # When it should charge, unless the market or the tariff decides.


class Stay(OpenSession):
    """Its `session` holds the need as it is being planned for."""

    rated_kw: float
    vehicle_id: str | None = None
    left_at: datetime | None = None  # Its last reading may yet come.
    # A stay that only ever has the need stated at its plug-in has none of these three.
    need: Need | None = None
    usual_need: Need | None = None  # Stated or guessed, for when nothing better is known.
    booking: Booking | None = None
    is_booked_by_vehicle: bool = False
    is_urgent: bool = False
    # What the meter and the charger say
    read_until: datetime | None = (
        None  # The end of the last reading in which it drew power, and its order then.
    )
    read_kw: float = 0.0
    peak_kw: float = 0.0
    takes_kw: float | None = None
    slowed_to_kw: float | None = None  # The last `takes_kw`, which a lower order hides.
    follows_limits: bool = True
    is_sated: bool = False
    yields: bool = False  # Its gateway gives it whatever the others leave.
    # Discharging takes from `metered_kwh` what the refill will add, so the need stays as it is.
    round_trip: float = 1.0
    depth_kwh: float = 0.0
    discharge: Stretch | None = None
    # What others know of it
    is_offered: bool = False
    offer: Session | None = None  # As last revised for the aggregator.
    untold_kwh: float = 0.0  # Metered before the aggregator last took it up.
    logged_kwh: float = 0.0  # Already in the depot's log.

    @property
    def is_planned(self) -> bool:
        """Whether a plan brought it here, rather than a driver whose habits can be learned."""
        return self.need is not None and self.need.source in ("plan", "guest", "parked", "rental")

    @property
    def has_exact_need_met(self) -> bool:
        need = self.need
        return need is not None and need.is_exact and self.metered_kwh >= need.energy_kwh - DONE_KWH

    def gain_kwh(self, stretches: Iterable[Stretch]) -> float:
        return sum(s.power_kw * s.hours / (1 if s.power_kw > 0 else self.round_trip) for s in stretches)

    def take_reading(self, reading: IntervalReading) -> None:
        ordered_kw = next(
            (s.power_kw for s in self.profile if s.start < reading.end <= s.end), reading.power_kw
        )
        self.metered_kwh += self.gain_kwh([reading])
        self.profile = clip(self.profile, since=reading.end)
        self.peak_kw = min(self.rated_kw, max(self.peak_kw, reading.power_kw))
        if reading.power_kw > IDLE_KW:
            self.pauses += self.read_until is not None and reading.start > self.read_until + SECOND
            self.read_until, self.read_kw = reading.end, ordered_kw

    def unmetered_kwh(self, now: datetime) -> float:
        if not self.profile:
            return 0.0
        room_kwh = max(0.0, self.session.energy_kwh - self.metered_kwh)
        return min(self.gain_kwh(clip(self.profile, until=now)), room_kwh)

    def drawn_kwh(self, now: datetime) -> float:
        return self.metered_kwh + self.unmetered_kwh(now)

    def pauses_and_power_kw(self, now: datetime) -> tuple[int, float]:
        """How often it has resumed, and what it drew just before now. Orders stand in for late readings."""
        pauses, until, power_kw = self.pauses, self.read_until, self.read_kw
        for stretch in (stretch for stretch in self.profile if stretch.start < now and stretch.power_kw > 0):
            pauses += until is not None and stretch.start > until + SECOND
            until, power_kw = stretch.end, stretch.power_kw
        return pauses, power_kw * (until is not None and until >= now)
