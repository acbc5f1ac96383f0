"""The scenario's [simulator] table: the world that is played."""

from typing import Self

from pydantic import Field, model_validator

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Positive, Section, Time
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.scenario.cars import SimulatedCars
from fleetvpp.protocol.scenario.files import ActivationFile, PriceFile
from fleetvpp.protocol.scenario.markets import SimulatedCurves, SimulatedRegulation


class SimulatedFleet(Section):
    carsharing_vehicles: int | None = Field(default=None, ge=1, le=1_000_000)
    sessions: str | None = Field(default=None, description="A log of charging sessions.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.carsharing_vehicles is None) == (self.sessions is None):
            raise ValueError("give either carsharing_vehicles or sessions")
        return self


class SimulatedBuilding(Section):
    file: str = Field(description="A table of time, load_kw and, if there are panels, solar_kw.")


class Announced(Section):
    """Something that becomes known at `announced` and lasts from `start` to `end`."""

    announced: Time
    start: Time
    end: Time


class SimulatedRestriction(Announced):
    limit_kw: NonNegative


class SimulatedPrivateEv(Announced):
    vehicle_id: Identifier
    energy_kwh: Positive
    max_power_kw: Positive
    connector: Identifier


class SimulatedIncident(DepotChanges, Section):
    company: Name
    announced: Time


class SimulatorConfig(Section):
    enabled: bool = True
    history_days: int = Field(default=14, ge=0, le=60)
    patience_s: Positive = Field(default=300, description="How long simulated time waits for an agent.")
    hourly_prices_per_mwh: list[float] = Field(default=[50.0] * 24, min_length=24, max_length=24)
    prices: PriceFile | None = None
    activations: ActivationFile | None = None
    route_energy_spread: float = Field(default=0.05, ge=0, le=0.9)
    curves: SimulatedCurves | None = None
    regulation: SimulatedRegulation | None = None
    fleets: dict[Name, SimulatedFleet] = {}
    restrictions: list[SimulatedRestriction] = []
    private_evs: list[SimulatedPrivateEv] = []
    incidents: list[SimulatedIncident] = []
    buildings: dict[Name, SimulatedBuilding] = {}
    cars: SimulatedCars = SimulatedCars()
