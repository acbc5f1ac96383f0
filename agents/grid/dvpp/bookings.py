"""An outside request on its way to a slot or a refusal.

It is tried at the public plugs; then again once the EVPP has heard of it, if a restriction or the
plugs' share of their feeder was in the way; then at each company in turn. A slot then needs its
retailer's consent. Every wait has a deadline and every step is taken a bounded number of times, so
the exchange always ends.
"""

from datetime import datetime
from typing import Literal

from fleetvpp.agents.minute_grid import BOOKING_HORIZON
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, Slot
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.quarters import QUARTER_H, quarter_start, quarters_touched

Stage = Literal["queued", "appealing", "at_host", "at_retailer", "granted"]
TOO_FAR_AHEAD = f"plugs can be booked at most {BOOKING_HORIZON.days} days ahead"


class Booking(Model):
    requester: str
    message_id: str
    request: ChargingRequest
    stage: Stage = "queued"
    answer_due: datetime | None = None
    slot: Slot | None = None
    has_appealed: bool = False
    hosts_asked: list[str] = []
    postponements: int = 0
    metered_kwh: float = 0.0

    def enter(self, stage: Stage, answer_due: datetime | None = None) -> None:
        self.stage, self.answer_due = stage, answer_due


def firm_block(profile: list[Stretch]) -> LoadBlock:
    """A limit holds for a whole quarter-hour, so a slot needs its peak in each one that it touches."""
    quarters = quarters_touched(profile[0].start, profile[-1].end)
    peak_kw = max(stretch.power_kw for stretch in profile)
    return LoadBlock(
        start=quarter_start(quarters.start),
        end=quarter_start(quarters.stop),
        energy_kwh=peak_kw * len(quarters) * QUARTER_H,
        max_power_kw=peak_kw,
    )


def wanted_block(request: ChargingRequest) -> LoadBlock:
    """With a quarter-hour to spare, since limits are whole quarter-hours and the window need not be."""
    energy_kwh = request.energy_kwh + request.max_power_kw * QUARTER_H
    return LoadBlock(
        start=request.start, end=request.end, energy_kwh=energy_kwh, max_power_kw=request.max_power_kw
    )
