"""When each van stands at which plug. The planner's charges are widened, to leave a choice of time."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from fleetvpp.protocol.base import Period
from fleetvpp.protocol.depot import Unavailability
from fleetvpp.protocol.messages.devices import clip
from fleetvpp.protocol.messages.planning import Charge


class Window(Period):
    vehicle_id: str
    plug_id: str
    due: datetime  # When its charge should be done.
    spare_kwh: float = 0.0  # The part of its charge that no trip depends on.

    def filled(self, charges: Iterable[Charge]) -> list[Charge]:
        """Its own of these charges, with the time before and after them at no power."""
        own = clip(
            (c for c in charges if (c.vehicle_id, c.plug_id) == (self.vehicle_id, self.plug_id)),
            self.start,
            self.end,
        )
        idle = [Charge(**self.model_dump(exclude={"due", "spare_kwh"}), power_kw=0)]
        return [*clip(idle, until=own[0].start), *own, *clip(idle, since=own[-1].end)] if own else idle


def windows_of(charges: Iterable[Charge]) -> list[Window]:
    """In order of time. Charges that join up at one plug are one window."""
    windows: list[Window] = []
    last: dict[str, Window] = {}  # by vehicle
    for charge in sorted(charges, key=lambda charge: charge.start):
        before = last.get(charge.vehicle_id)
        if before and (before.plug_id, before.end) == (charge.plug_id, charge.start):
            before.end = before.due = charge.end
        else:
            last[charge.vehicle_id] = Window(**charge.model_dump(exclude={"power_kw"}), due=charge.end)
            windows.append(last[charge.vehicle_id])
    return windows


def widen(
    windows: Sequence[Window], taken: Sequence[Unavailability], span: Period, changeover: timedelta
) -> None:
    """Each keeps its plug until that or its van is next needed, and then takes what time is left before it.

    `taken` has all other times at which a van or a plug is not to be had.
    """

    def in_the_way(window: Window) -> list[tuple[datetime, datetime]]:
        spans = [(x.start, x.end) for x in taken if x.resource_id in (window.vehicle_id, window.plug_id)]
        for other in windows:
            if other is not window and other.vehicle_id == window.vehicle_id:
                spans.append((other.start, other.end))
            elif other is not window and other.plug_id == window.plug_id:
                spans.append((other.start - changeover, other.end + changeover))
        return spans

    for window in windows:
        later = (start for start, end in in_the_way(window) if end > window.end)
        window.end = max(window.end, min([span.end, *later]))
    for window in windows:
        earlier = (end for start, end in in_the_way(window) if start < window.start)
        window.start = min(window.start, max([span.start, *earlier]))
