"""Between an energy community's operator and its members. Power is positive when a member consumes."""

from datetime import date

from pydantic import Field

from fleetvpp.protocol.base import Identifier, Model, Name, Time
from fleetvpp.protocol.community import Member
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.payload import Payload


class MemberDay(Payload):
    """A member's loads, generation, storage and rentals for a local day. It replaces an earlier one."""

    verb = "create"
    day: date
    member: Member


class MemberDayReceipt(Payload):
    """The answer to each `MemberDay`."""

    verb = "reply"
    day: date
    refusal: str | None = Field(default=None, description="Why it is left out; absent if it was accepted.")


class UnservedRequest(Model):
    request: Identifier
    reason: str


class MemberSchedule(Model):
    """Each profile has one number a step. Devices are in the order in which the member gave them."""

    name: Identifier
    cost: float = Field(description="If it keeps to the plan; negative when it earns.")
    standalone_cost: float
    net_kw: list[float] = Field(description="At its meter.")
    community_kw: list[float] = Field(description="The part of that which is traded with other members.")
    loads_kw: list[list[float]] = Field(description="After shedding.")
    generators_kw: list[list[float]] = Field(description="Output.")
    storage_kw: list[list[float]] = Field(description="Negative when discharging.")
    vehicles_kw: dict[Identifier, list[float]]
    assignment: dict[Identifier, Identifier] = Field(description="Request to vehicle.")
    unserved: list[UnservedRequest]


class MemberPlan(Payload):
    """A member's part of the cleared day."""

    verb = "execute"
    day: date
    start: Time
    step_minutes: float
    prices_per_kwh: list[float] = Field(description="The community's, before the operator's fee.")
    schedule: MemberSchedule


class MemberReadings(Payload):
    """Net power at a member's meter, idle periods included. A period that is sent again is corrected."""

    readings: list[Stretch]


class CommunityClearing(Payload):
    """A note of the cleared day as a whole."""

    day: date
    start: Time
    step_minutes: float
    prices_per_kwh: list[float]
    net_kw: list[float]
    peak_kw: float
    reserve_kw: float = Field(description="Held both upward and downward in every step.")
    total_cost: float
    standalone_cost: float
    gain_percent: float | None = Field(default=None, description="On each cost alone, unless all are zero.")
    gap_percent: float | None = Field(default=None, description="To the solver's bound, if it has one.")
    timed_out: bool = Field(description="The wall-clock cap stopped the solver, so a replay may differ.")
    left_out: dict[Name, str] = Field(description="Members that take no part in the day, and why.")


class Statement(Model):
    """One member's day in whole cents; what it earns is negative. The eight lines add up to `cost_cents`."""

    name: Identifier
    grid_bought_cents: int
    grid_sold_cents: int
    community_bought_cents: int
    community_sold_cents: int
    fee_cents: int
    own_cents: int = Field(description="Fuel, shed load and wear, which the member bears itself.")
    share_cents: int = Field(description="Its share of the peak charge, the reserve's revenue and the gain.")
    deviation_cents: int = Field(description="What its departures from the plan added to the total.")
    cost_cents: int
    payable_cents: int = Field(description="The cost without `own_cents`.")
    standalone_cents: int = Field(description="Its planned cost outside the community.")
    deviation_kwh: float = Field(default=0, description="Metered against planned, summed without sign.")
    remark: str = Field(default="", description="Such as that it was left out, or that readings are missing.")

    @property
    def grid_cents(self) -> int:
        return self.grid_bought_cents + self.grid_sold_cents

    @property
    def community_cents(self) -> int:
        return self.community_bought_cents + self.community_sold_cents


class MemberStatement(Payload):
    """A member's day, settled from the meters. A higher revision replaces a lower."""

    day: date
    revision: int
    statement: Statement


class CommunitySettlement(Payload):
    """A note of all the statements of a day. A higher revision replaces a lower."""

    day: date
    revision: int
    total_cents: int = Field(description="Exactly the sum of the statements' costs.")
    peak_kw: float = Field(description="As metered.")
    statements: list[Statement]
