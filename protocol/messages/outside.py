"""What happens to a simulated plant whatever its agents decide. A replay plays these again."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from fleetvpp.protocol.base import Identifier, Model, Name, Positive, Time
from fleetvpp.protocol.messages.actions import TimedAction
from fleetvpp.protocol.messages.charging_slots import ChargingRequest
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.grid import Restriction
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.payload import Payload


class Arrival(Model):
    kind: Literal["arrival"] = "arrival"
    time: Time
    owner: Name
    session: Session


class RouteConditions(Model):
    """Traffic, load and weather, as a factor on a route's stated energy."""

    kind: Literal["route_conditions"] = "route_conditions"
    time: Time
    owner: Name
    route_id: Identifier
    energy_factor: Positive


class PrivateRequest(Model):
    kind: Literal["private_request"] = "private_request"
    time: Time
    request: ChargingRequest


class DayAheadPrices(Model):
    kind: Literal["prices"] = "prices"
    time: Time
    day: date
    prices_per_mwh: list[float] = Field(description="One for each quarter-hour of the local day.")


class ReserveCall(Model):
    """What the system operator wants in the quarter-hour after `time`, before it is cut to the offer."""

    kind: Literal["reserve_call"] = "reserve_call"
    time: Time
    share_of_mean_power: float


class RegulationCall(Model):
    """What the system operator wants from `time` to `end`, as a share of the awarded capacity."""

    kind: Literal["regulation_call"] = "regulation_call"
    time: Time
    end: Time
    share: float = Field(ge=-1, le=1)


class RestrictionOrder(Model):
    kind: Literal["restriction"] = "restriction"
    time: Time
    restriction: Restriction


class Incident(Model):
    kind: Literal["incident"] = "incident"
    time: Time
    owner: Name
    changes: DepotChanges


OutsideEvent = Annotated[
    Arrival
    | Incident
    | RouteConditions
    | PrivateRequest
    | DayAheadPrices
    | ReserveCall
    | RegulationCall
    | RestrictionOrder
    | TimedAction,
    Field(discriminator="kind"),
]


class OutsideEvents(Payload):
    """A note of the events that the simulator has just played."""

    events: list[OutsideEvent]
