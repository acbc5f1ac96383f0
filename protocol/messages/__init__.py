"""Every payload, by noun."""

from fleetvpp.protocol.messages import (  # noqa: F401  (importing defines the payloads)
    actions,
    chargers,
    charging_slots,
    community,
    devices,
    feeds,
    field,
    flexibility,
    grid,
    market,
    outside,
    planning,
    runtime,
)
from fleetvpp.protocol.payload import Payload

PAYLOADS: dict[str, type[Payload]] = {payload.__name__: payload for payload in Payload.__subclasses__()}
