"""Between a gateway's sockets and its own role. These are stored in its journal, and never on the bus."""

from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Model, Time
from fleetvpp.protocol.messages.chargers import ChargerCommand
from fleetvpp.protocol.payload import Payload

ReportKind = Literal[
    "restarted",  # the gateway itself
    "stopping",
    "refused",
    "site_power",
    "online",
    "offline",
    "alive",
    "booted",
    "free",
    "ready",
    "busy",
    "faulted",
    "started",
    "sampled",
    "stopped",
    "accepted",
    "rejected",
    "unanswered",
    "waiting",  # A car is plugged in, and no transaction has begun.
    "unavailable",
    "station_faulted",
    "station_sound",
    "overridden",  # Something else has changed its limit.
    "clearing",  # Its profiles are about to be cleared,
    "cleared",  # and no earlier party's is left.
    "capped",  # by its back end, to `current_a`
    "needs",
    "notice",
    "done",  # with a command
    "failed",
    "composite",  # Its own sum of its profiles: `current_a` now, and `later_a` after the lease.
]


class DeviceReport(Model):
    kind: ReportKind
    device: str = Field(default="", description="A charger's id, or a site's name.")
    is_any_connector: bool = Field(default=False, description="Its transaction tells which of the station's.")
    ticket: int | None = Field(default=None, description="Asks to be told when this has been stored.")
    device_time: Time | None = None
    transaction: str | None = Field(default=None, description="The charger's name for it, if it has one.")
    fingerprint: str | None = Field(default=None, description="The same for a start that is sent again.")
    vehicle_id: str | None = None
    is_authorised: bool = True
    is_history: bool = Field(default=False, description="A later sample came with it.")
    register_kwh: float | None = None
    power_kw: float | None = None
    current_a: float | None = Field(default=None, description="On its most loaded phase.")
    soc_percent: float | None = None
    order: int | None = None
    detail: str = ""
    has_card: bool | None = Field(default=None, description="`is_authorised` is a verdict on a card.")
    context: Literal["begin", "clock"] | None = Field(
        default=None, description="Of a transaction's first reading, or of one that is aligned to the clock."
    )
    may_be_dc: bool | None = Field(default=None, description="`current_a` names no phase.")
    voltage_v: float | None = Field(default=None, description="Only one that names no phase.")
    delay_s: float | None = Field(
        default=None, description="How long an accepted limit takes to apply, or a plug-out to be certain."
    )
    is_ceiling: bool | None = Field(default=None, description="No lease can pass the default it accepted.")
    departure: Time | None = None
    needed_kwh: float | None = None
    battery_kwh: float | None = None
    later_a: float | None = None


class DeviceReports(Payload):
    reports: list[DeviceReport]


class DeviceOrder(Model):
    """A lease if it has an end, and otherwise the limit that holds without one."""

    charger_id: str
    number: int
    current_a: int
    until: Time | None = None
    transaction: str | None = None
    began: Time | None = None
    clock_ahead_s: float = 0
    wants_sample: bool = False
    delay_s: float | None = Field(default=None, description="Until a sample can show its effect.")
    was_ignored: bool | None = Field(default=None, description="The meter has contradicted the one before.")


class DeviceCommand(Model):
    number: int
    asked: ChargerCommand
    transaction: str | None = None


class DeviceOrders(Payload):
    orders: list[DeviceOrder] = []
    commands: list[DeviceCommand] = []
    stored: dict[int, str | None] = Field(default={}, description="By ticket, the transaction's name.")
