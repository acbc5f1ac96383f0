"""A scenario with its data files read in, and the first line of a recording."""

from datetime import datetime
from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Model, Name, Period, Time
from fleetvpp.protocol.community import Community
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.outside import DayAheadPrices, OutsideEvent, ReserveCall
from fleetvpp.protocol.scenario import Scenario


class BuildingLoad(Period):
    """What a site draws beside its chargers, and what its solar panels give."""

    load_kw: float
    solar_kw: float = 0.0

    @property
    def net_kw(self) -> float:
        return round(self.load_kw - self.solar_kw, 6)


class Setup(Model):
    """Everything that the agents of one run start from."""

    version: Literal[1] = 1
    plant: str = Field(description="The run's level in the topic tree.")
    scenario: Scenario
    depots: dict[Name, Depot] = {}
    session_logs: dict[Name, list[Session]] = {}
    buildings: dict[Name, list[BuildingLoad]] = Field(default={}, description="By company, in order of time.")
    given_prices: list[DayAheadPrices] = Field(default=[], description="From the scenario's file of prices.")
    given_calls: list[ReserveCall] | None = Field(default=None, description="From its file of activations.")
    community_days: list[Community] = Field(default=[], description="From the start on, or one for all days.")
    recorded_events: list[OutsideEvent] | None = Field(
        default=None, description="Played in place of the scenario's own events, in a replay."
    )
    recorded_until: Time | None = Field(default=None, description="Where that recording ends.")
    recorded_days: int | None = Field(default=None, description="Its scenario's, if the replay has fewer.")
    assumptions: list[str] = []

    @property
    def ends_at(self) -> datetime | None:
        return min(filter(None, (self.scenario.ends_at, self.recorded_until)), default=None)

    def listed_chargers(self) -> dict[tuple[str, str], str]:
        """By owner and id, each one's grid point. A simulated fleet's appear only as they are used."""
        scenario = self.scenario
        points = {(name, plug.plug_id): name for name, depot in self.depots.items() for plug in depot.plugs}
        for dvpp, config in scenario.dvpp.items():
            points |= {(dvpp, plug.plug_id): name for name, f in config.feeders.items() for plug in f.plugs}
        for gateway in scenario.gateway.values():
            for name, site in gateway.sites.items():
                points |= {(scenario.owner_of(name), charger_id): name for charger_id in site.chargers}
        return points


class RecordingHeader(Model):
    format: Literal["fleetvpp-recording"] = "fleetvpp-recording"
    version: Literal[1] = 1
    release: str
    setup: Setup
