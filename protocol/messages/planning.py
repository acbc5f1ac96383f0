"""Depot plans, and what vehicles are told and report."""

from typing import Literal

from pydantic import Field, JsonValue

from fleetvpp.protocol.base import Identifier, Model, Name, NonNegative, Period, Time
from fleetvpp.protocol.depot import MOST_MINUTES, Route, Unavailability
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.payload import Payload

Algorithm = Literal["ga", "gaec", "pso"]
# The one reason in a plan's `unserved` that is no failure yet.
WAITING = "it waits for an outside charging slot"


class PlugStay(Period):
    owner: Name
    plug_id: Identifier
    energy_kwh: NonNegative


class Trip(Period):
    route_id: Identifier
    vehicle_id: Identifier
    driver_id: Identifier
    energy_kwh: float = Field(description="What it is expected to take from the battery, net of any stop.")
    part: int = Field(default=1, ge=1, description="Of a route that several vehicles drive in turn.")
    parts: int = Field(default=1, ge=1)
    stop: PlugStay | None = Field(default=None, description="A stop at an outside plug, half-way.")

    @property
    def key(self) -> str:
        return f"{self.route_id}/{self.part}"


class Charge(Stretch):
    vehicle_id: Identifier
    plug_id: Identifier


class DepotPlan(Payload):
    """Tells drivers and vehicles what to do. It replaces everything that has not begun."""

    verb = "execute"
    trips: list[Trip]
    charges: list[Charge]
    unserved: dict[Identifier, str] = Field(description="The reason for each route left out.")


class RouteExtension(Model):
    """An added stop, a detour or a late return. It applies whether or not the route has begun."""

    route_id: Identifier
    minutes: float = Field(default=0, ge=0, le=MOST_MINUTES)
    energy_kwh: NonNegative = 0


class DepotChanges(Payload):
    """News from a depot's dispatcher. The plan is revised at once."""

    verb = "changed"
    settings: dict[str, bool | float | None] = Field(
        default={}, description="Keys of depot.toml, weather too."
    )
    routes: list[Route] = Field(default=[], description="New ones, or replacements by id.")
    cancelled_routes: list[Identifier] = []
    extensions: list[RouteExtension] = []
    unavailable: list[Unavailability] = []
    back_in_service: dict[Identifier, Time] = Field(
        default={}, description="Ends there whatever absence earlier messages gave a vehicle, driver or plug."
    )


class Record(Model):
    entity: str
    id: str
    planned: dict[str, JsonValue] = {}
    actual: dict[str, JsonValue] = {}


class Records(Payload):
    """A note of what an agent has added to its records."""

    records: list[Record]


class VehicleReport(Model):
    vehicle_id: Identifier
    time: Time
    battery_kwh: float = Field(ge=0, le=1e6)
    event: Literal["departed", "returned", "stranded"] | None = None
    route_id: Identifier | None = None
    outside_kwh: float = Field(default=0, description="On return: what its battery gained along the way.")


class VehicleReports(Payload):
    """Telematics: battery levels, and the start and end of each trip."""

    reports: list[VehicleReport]


class Prioritisation(Payload):
    """A note of one run of a level's prioritiser."""

    algorithm: Algorithm
    decision: str
    requests: int
    evaluations: int
    best_fitness: list[float] = Field(description="After each generation, within [-1, 1].")
