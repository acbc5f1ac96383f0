"""Between the chargers' owners and the aggregator."""

from pydantic import Field

from fleetvpp.protocol.base import Identifier, Model, NonNegative, Time
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.payload import Payload


class SessionHistory(Payload):
    """Past sessions as they really were, for the forecasts."""

    sessions: list[Session]
    until: Time = Field(description="With the earlier histories, it holds all that arrived before then.")


class FlexibleSessions(Payload):
    """Sessions whose timing the aggregator may choose, and those that have ended."""

    verb = "changed"
    opened: list[Session] = []
    guessed: list[Session] = Field(default=[], description="Opened or revised, with a need that is a guess.")
    closed: list[Identifier] = []
    resumed: list[Session] = Field(default=[], description="After a discharge, with what they now need.")
    planned: list[Session] | None = Field(
        default=None,
        description="All that a route plan has at the plugs, now or later. It replaces the last.",
    )


class DERGroupDispatches(Payload):
    """How sessions should charge. It replaces the dispatch before it."""

    verb = "execute"
    starts: dict[Identifier, Time] = Field(description="Full power from then on.")
    powers_kw: dict[Identifier, NonNegative] = Field(
        default={}, description="This power until the hold ends."
    )
    hold_until: Time = Field(description="Other sessions wait until then, or as long as their need allows.")


class FlexibilityPoint(Model):
    """One quarter-hour. The last two are at its end."""

    time: Time
    on_arrival_kwh: NonNegative
    most_charge_kwh: NonNegative
    most_discharge_kwh: NonNegative
    most_backlog_kwh: NonNegative = Field(description="How far charging may lag charging on arrival.")
    most_lent_kwh: NonNegative = Field(description="How much further discharging may take that.")


class FlexibilityForecast(Payload):
    """What a company expects its sessions to need and allow. It replaces the one before."""

    points: list[FlexibilityPoint]


class DischargeRequest(Payload):
    """Asks a company to discharge for one quarter-hour, which has just begun."""

    verb = "execute"
    time: Time
    power_kw: NonNegative


class DischargeAnswer(Payload):
    """What the company's vehicles can spare of that, and now give."""

    verb = "reply"
    time: Time
    power_kw: NonNegative


class ReserveBaseline(Payload):
    """What a site on a tariff would have drawn in a quarter-hour, had it not been called for reserve."""

    verb = "reply"
    time: Time
    power_kw: NonNegative


class RegulationStatus(Payload):
    """A company's parked vehicles, as a quarter-hour begins."""

    time: Time
    vehicles: dict[Identifier, Identifier] = Field(description="By the charger at which each stands.")
    available_kw: NonNegative
    basepoint_kw: float = Field(ge=-1e9, le=1e9, description="What they would draw without a signal.")
