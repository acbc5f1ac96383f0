"""What one turn's reports at one site call for."""

from dataclasses import dataclass, field

from fleetvpp.protocol.messages.chargers import Booking
from fleetvpp.protocol.messages.devices import EndDeviceEvent
from fleetvpp.protocol.messages.field import DeviceReport


@dataclass
class Effects:
    events: list[EndDeviceEvent] = field(default_factory=list)
    bookings: list[Booking] = field(default_factory=list)  # From what vehicles say they need.
    oddities: list[tuple[str, DeviceReport]] = field(default_factory=list)  # Each with its entity.
    notices: list[tuple[str, str]] = field(default_factory=list)  # A charger, and a line for the operator.
    needs_steering: bool = False
    is_urgent: bool = False
