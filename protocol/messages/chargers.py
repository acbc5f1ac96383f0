"""What people ask of a site's chargers, and how a gateway says that its real ones are doing."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fleetvpp.protocol.base import Identifier, Model, Name, NonNegative, Positive, Time
from fleetvpp.protocol.payload import Payload


class Booking(Model):
    """For the session under way at that charger or of that vehicle, or else for its next."""

    charger_id: Identifier | None = None
    vehicle_id: Identifier | None = None
    departure: Time
    energy_kwh: NonNegative | None = Field(
        default=None, description="For the whole stay; by default as it was."
    )
    priority: Positive = 1

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.charger_id is None) == (self.vehicle_id is None):
            raise ValueError("give either charger_id or vehicle_id")
        return self


class Bookings(Payload):
    """When vehicles leave and what they need."""

    verb = "create"
    bookings: list[Booking]


class ChargeNow(Payload):
    """The sessions at these chargers no longer wait for the market. Limits still hold."""

    verb = "execute"
    charger_ids: list[Identifier]


Condition = Literal[
    "unseen", "silent", "faulted", "uncontrolled", "idle", "not_drawing", "waiting", "paused", "charging"
]


class ChargerState(Model):
    charger_id: Identifier
    condition: Condition
    reason: str = Field(description="The condition in plain words.")
    session_id: Identifier | None = None
    limit_kw: NonNegative = Field(description="The most that it may be drawing.")
    takes_kw: Positive | None = Field(
        default=None, description="Set while the vehicle wants less than it may have."
    )
    soc_percent: float | None = None


class ChargerStates(Payload):
    """The chargers of one site whose state has changed."""

    verb = "changed"
    site: Name
    headroom_kw: NonNegative = Field(description="What the sessions that obey may draw together.")
    building_kw: NonNegative = 0
    chargers: list[ChargerState] = []


Timing = Literal["market", "tariff", "plan"]
NeedSource = Literal["plan", "guest", "parked", "rental", "booking", "stated", "learned", "unknown"]


class StayState(Model):
    session_id: Identifier
    charger_id: Identifier
    vehicle_id: Identifier | None = None
    arrival: Time
    departure: Time
    energy_kwh: float = Field(description="Its need over the whole stay, at the plug.")
    max_power_kw: Positive
    source: NeedSource
    timing: Timing
    left_at: Time | None = None


class Stays(Payload):
    """A note of the needs that a site has found or revised. One stated at plug-in may be left out."""

    stays: list[StayState]


CommandName = Literal[
    "start",
    "stop",
    "unlock",
    "reset",
    "take_out_of_service",
    "put_in_service",
    "clear_profiles",
    "read_setting",
    "change_setting",
    "check",
    "trace",
]
SECRET_SETTING = re.compile(r"passw|passphrase|pwd|secret|auth\w*key|api_?key|psk|pin(code)?$", re.IGNORECASE)
CardText = Annotated[str, Field(min_length=1, max_length=20)]


class ChargerCommand(Payload):
    """Asks a gateway to do one thing at a real charger. A `ChargerAnswer` follows."""

    verb = "execute"
    charger_id: Identifier
    command: CommandName
    setting: Identifier | None = Field(default=None, description="In OCPP 2.0.1, COMPONENT.VARIABLE.")
    value: str | None = Field(default=None, max_length=1000)
    tag: CardText | None = Field(default=None, description="The card that a start is for.")

    @model_validator(mode="after")
    def _has_its_own_keys(self) -> Self:
        if (self.setting is not None) != self.command.endswith("_setting"):
            raise ValueError("read_setting and change_setting need a setting, and no other command takes one")
        if (self.value is not None) != (self.command == "change_setting"):
            raise ValueError("change_setting needs a value, and no other command takes one")
        if self.tag and self.command != "start":
            raise ValueError("only start takes a tag")
        if self.setting and SECRET_SETTING.search(self.setting):
            raise ValueError("commands are recorded, so handle a password at the charger itself")
        return self


class ChargerAnswer(Payload):
    """What came of a command. Its `correlation_id` is the command's `message_id`."""

    verb = "reply"
    charger_id: Identifier
    command: CommandName
    succeeded: bool
    says: list[str] = Field(description="In plain words: one line, or one for each finding of a check.")


class RefusedChargers(Payload):
    """A note of chargers that were turned away, each with the reason."""

    reasons: dict[str, str]
