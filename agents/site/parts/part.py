"""What the site asks of each source of needs, room or wishes."""

from collections.abc import Sequence
from datetime import datetime

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import Need, Stay
from fleetvpp.protocol.messages.devices import IntervalReading
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.messages.planning import DepotPlan, VehicleReport
from fleetvpp.protocol.scenario import Scenario


class Part:
    """Its handlers take in facts, and `wake` decides. The site's one timer is cleared before each wake."""

    def __init__(self, site: Role[SiteState], scenario: Scenario) -> None:
        self.site = site
        self.scenario = scenario
        self.config = scenario.sbvpp[site.name]

    @property
    def now(self) -> datetime:
        return self.site.now

    def reschedule(self, moment: datetime | None = None) -> None:
        """Asks for a new schedule, at once or by that time."""
        state, moment = self.site.state, moment or self.now
        state.schedule_at = min(moment, state.schedule_at or moment)
        self.site.wake_by(moment)

    def adapt(self) -> None:
        """Fits its state to a changed scenario."""

    def wake(self) -> None:
        """Runs before the needs are revised."""

    def take_readings(self, readings: Sequence[IntervalReading]) -> None:
        """Runs after the stays have taken them."""

    def take_room(self) -> None:
        """A restriction or the site's share of its feeder has changed."""

    def take_report(self, report: VehicleReport) -> bool:
        """Returns whether the vehicle is one of its own."""
        return False

    def take_shortfall(self) -> None:
        """The room cannot give a vehicle what its trip depends on."""

    def end_stay(self, stay: Stay) -> None:
        """The vehicle has left, and its last reading has come."""

    def need_of(self, stay: Stay) -> Need | None:
        """What its plan has for this vehicle, if anything."""
        return None

    def upcoming(self) -> list[Stay]:
        """The stays that its plan has yet to bring."""
        return []

    def load_blocks(self) -> list[LoadBlock]:
        """Its part of the forecast for the DVPP."""
        return []

    def add_to(self, plan: DepotPlan) -> None:
        """Adds what its vehicles and drivers must be told."""
