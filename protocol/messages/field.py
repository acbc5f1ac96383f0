"""Between a gateway's sockets and its own role. These are stored in its journal, and never on the bus."""

from typing import Literal

from pydantic import Field

from fleetvpp.protocol.base import Model, Time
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


class DeviceOrders(Payload):
    orders: list[DeviceOrder] = []
    stored: dict[int, str | None] = Field(default={}, description="By ticket, the transaction's name.")
