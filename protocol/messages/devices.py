"""Between chargers and their owner."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Literal, Self, TypeVar

from pydantic import Field, model_validator

from fleetvpp.protocol.base import Identifier, Model, Name, NonNegative, Period, Positive, Time
from fleetvpp.protocol.payload import Payload


class Stretch(Period):
    """A period of constant power."""

    power_kw: float = Field(ge=-1e6, le=1e6)


P = TypeVar("P", bound=Period)


def clip(periods: Iterable[P], since: datetime | None = None, until: datetime | None = None) -> list[P]:
    """The parts of the periods that lie between two times."""
    parts = []
    for period in periods:
        start, end = max(period.start, since or period.start), min(period.end, until or period.end)
        if (start, end) == (period.start, period.end):
            parts.append(period)
        elif start < end:
            parts.append(period.model_copy(update={"start": start, "end": end}))
    return parts


def energy_of(stretches: Iterable[Stretch]) -> float:
    return sum(stretch.power_kw * stretch.hours for stretch in stretches)


class Session(Model):
    """One stay at a charger. Energy is measured at the plug."""

    session_id: Identifier
    charger_id: Identifier
    arrival: Time
    departure: Time
    energy_kwh: NonNegative
    max_power_kw: Positive
    priority: Positive = Field(default=1, description="At twice the priority, half the share of a shortfall.")

    @model_validator(mode="after")
    def _departs_after_arrival(self) -> Self:
        if self.departure <= self.arrival:
            raise ValueError("departure must be after arrival")
        return self

    @property
    def full_on_arrival_at(self) -> datetime:
        """When charging that starts on arrival would end."""
        stay_h = (self.departure - self.arrival).total_seconds() / 3600
        return self.arrival + timedelta(hours=min(stay_h, self.energy_kwh / self.max_power_kw))

    @property
    def reachable_kwh(self) -> float:
        """What charging on arrival would deliver."""
        stay_h = (self.departure - self.arrival).total_seconds() / 3600
        return min(self.energy_kwh, self.max_power_kw * stay_h)


class EndDeviceEvent(Model):
    kind: Literal["plugged", "unplugged"]
    time: Time
    charger_id: Identifier
    session_id: Identifier
    vehicle_id: Identifier | None = None
    need: Session | None = Field(default=None, description="What the driver states at plug-in, if anything.")
    max_power_kw: Positive | None = Field(default=None, description="The charger's, where there is no need.")


class EndDeviceEvents(Payload):
    """Plug-ins and plug-outs, in the order in which they happened."""

    events: list[EndDeviceEvent]


class EndDeviceControl(Model):
    charger_id: Identifier
    session_id: Identifier | None = Field(default=None, description="If given, it ends with that session.")
    profile: list[Stretch]
    yields: bool | None = Field(default=None, description="A gateway gives it only what the others leave.")
    is_met: bool | None = Field(default=None, description="Its need is met, so a stop counts as no pause.")


class EndDeviceControls(Payload):
    """Each control replaces its charger's power profile. Outside the profile a charger delivers nothing."""

    verb = "create"
    controls: list[EndDeviceControl]


class IntervalReading(Stretch):
    charger_id: Identifier
    session_id: Identifier


class MeterReadings(Payload):
    """Metered power. No interval is reported twice, and idle ones may be left out."""

    readings: list[IntervalReading]


class BuildingReadings(Payload):
    """What a site draws beside its chargers, net of its solar: negative while it exports."""

    site: Name
    power_kw: float = Field(ge=-1e6, le=1e6, description="At the time of this message.")
    readings: list[Stretch] = Field(default=[], description="Mean power since the last message, or history.")
