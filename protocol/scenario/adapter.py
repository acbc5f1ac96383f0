"""An MQTT device's topics, described as data. In topics and payloads, `$name` is filled in."""

from string import Template
from typing import Annotated

from pydantic import AfterValidator, Field

from fleetvpp.protocol.base import Section

BUILT_IN_ADAPTERS = ("plain", "evcc", "go-e", "openwb", "everest")


def _only(*names: str) -> AfterValidator:
    def check(text: str) -> str:
        template = Template(text)
        if not template.is_valid() or set(template.get_identifiers()) - set(names):
            raise ValueError(f"a $ may only begin {', '.join(f'${name}' for name in names)} or $$")
        return text

    return AfterValidator(check)


def _without_wildcards(text: str) -> str:
    if set(text) & set("+#\0"):
        raise ValueError("a topic cannot hold + or #")
    return text


TopicText = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(_without_wildcards)]
TopicTemplate = Annotated[TopicText, _only("root", "device", "plant")]
PayloadTemplate = Annotated[str, _only("amps", "watts", "seconds", "id", "least_amps")]


class Value(Section):
    """Where a device publishes one value."""

    topic: TopicTemplate
    path: str = Field(default="", description="Keys and indices into a JSON payload, joined by dots.")


class Quantity(Value):
    scale: float = Field(default=1, description="Turns it into the unit that its key names.")


class Flag(Value):
    yes: list[str] = ["true", "1"]
    no: list[str] = Field(default=["false", "0"], description="Any other value changes nothing.")


class Confirmation(Value):
    equals: PayloadTemplate


class Command(Section):
    topic: TopicTemplate
    payload: PayloadTemplate
    confirmed_by: Confirmation | None = Field(default=None, description="Awaited before the next command.")


class Adapter(Section):
    root: TopicTemplate
    leases: bool = Field(default=False, description="Whether a limit expires after `$seconds`.")
    online: Flag | None = None
    plugged: Flag
    power_w: Quantity | None = None
    current_a: list[Quantity] = Field(default=[], description="One for each phase.")
    energy_wh: Quantity
    soc_percent: Quantity | None = None
    limit: list[Command] = Field(min_length=1, description="Sets a current, and resumes.")
    pause: list[Command] = Field(default=[], description="By default a limit of 0.")
    pause_lapses: bool = Field(default=False, description="Whether a plug-out can end a pause.")
    delay_s: float = Field(default=0, ge=0, le=3600, description="How long it may take to apply a setting.")
    turn: Value | None = Field(
        default=None, description="Published whenever it applies its settings. Its period replaces `delay_s`."
    )
    silent_after_s: float | None = Field(
        default=None, ge=1, le=86_400, description="For a device with no will, which publishes more often."
    )
    blink_s: float = Field(default=0, ge=0, le=3600, description="A shorter plug-out ends no stay.")
    departure: Value | None = None
    needed_wh: Quantity | None = None
    battery_wh: Quantity | None = None
