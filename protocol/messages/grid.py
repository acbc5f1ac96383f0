"""Expected load on its way up the hierarchy, and limits on their way down."""

from pydantic import Field

from fleetvpp.protocol.base import Identifier, Name, NonNegative, Period, Positive, PowerLimit, Time
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.payload import Payload


class LoadBlock(Period):
    """Energy that is wanted from `start` on and is of use until `end`."""

    energy_kwh: NonNegative
    max_power_kw: Positive


class DERGroupForecasts(Payload):
    """Replaces the expected load of each grid point named: a company's site, or a feeder's public plugs."""

    blocks: dict[Name, list[LoadBlock]]
    buildings: dict[Name, list[Stretch]] = Field(
        default={}, description="What the rest of each site is expected to draw; negative while it exports."
    )
    share_revision: int | None = Field(
        default=None, description="The `FeederShare` that a site now keeps to."
    )


class Restriction(PowerLimit):
    restriction_id: Identifier


class Restrictions(Payload):
    """The energy management system's caps on the plant's total load. A repeated id replaces its cap."""

    verb = "execute"
    imposed: list[Restriction] = []
    lifted: list[Identifier] = []


class GridLimits(Payload):
    """Replaces the temporary limits of each grid point named."""

    verb = "execute"
    limits: dict[Name, list[PowerLimit]]


class FeederShare(Payload):
    """What one site may draw from an oversubscribed feeder, building included. It replaces the one before.

    Outside these periods the site has its sure share, which follows from the scenario.
    """

    verb = "execute"
    site: Name
    revision: int
    periods: list[PowerLimit]


class LoadForecast(Payload):
    """A note of the load that the EVPP expects of the whole plant."""

    start: Time
    power_kw: list[float] = Field(description="For each quarter-hour from `start` on.")
