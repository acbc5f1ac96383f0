"""Plugs that are let to outside vehicles: a DVPP's public ones, or those of a company that takes guests."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from fleetvpp.agents.minute_grid import BOOKING_HORIZON, MINUTE, OVERSTAY, MinuteGrid
from fleetvpp.optimizers import plug_queue
from fleetvpp.optimizers.arrays import Flags, Floats
from fleetvpp.optimizers.plug_time import book_stay
from fleetvpp.optimizers.prioritisers.search import OrderProblem, Searcher
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.depot import Plug
from fleetvpp.protocol.messages.charging_slots import ChargingRequest, Slot
from fleetvpp.protocol.messages.devices import Stretch, clip, energy_of


class Use(NamedTuple):
    """A plug is taken, or out of service, with this power."""

    plug_id: str
    start: datetime
    end: datetime
    profile: Sequence[Stretch] = ()

    @classmethod
    def of(cls, slot: Slot) -> "Use":
        return cls(slot.plug_id, slot.start, slot.end, slot.profile)


@dataclass
class PlugGroup:
    """Plugs behind one limit."""

    plugs: Sequence[Plug]
    capacity_kw: float
    limits: Sequence[PowerLimit] = field(default_factory=list)


class PlugPool:
    def __init__(self, owner: str, groups: Sequence[PlugGroup], changeover_min: float) -> None:
        self._owner = owner
        self._groups = groups
        self._changeover_min = math.ceil(changeover_min)
        self._plugs = [plug for group in groups for plug in group.plugs]
        self._row = {plug.plug_id: row for row, plug in enumerate(self._plugs)}
        self._group = np.array([number for number, group in enumerate(groups) for _ in group.plugs], np.int64)

    def fits(self, request: ChargingRequest) -> bool:
        return any(plug.connector == request.connector for plug in self._plugs)

    def _left_by(self, uses: Iterable[Use], grid: MinuteGrid) -> tuple[Flags, Floats]:
        """Free minutes by plug, and headroom by group."""
        free = np.ones((len(self._plugs), grid.minutes), np.bool_)
        headroom_kw = np.array([grid.limit_kw(group.capacity_kw, group.limits) for group in self._groups])
        gap = self._changeover_min * MINUTE
        for use in uses:
            free[self._row[use.plug_id], grid.touched(use.start - gap, use.end + gap)] = False
            headroom_kw[self._group[self._row[use.plug_id]]] -= grid.power_kw(use.profile)
        return free, np.maximum(headroom_kw, 0)

    def place(
        self, now: datetime, requests: Mapping[str, ChargingRequest], uses: Iterable[Use], search: Searcher
    ) -> dict[str, Slot]:
        """A slot for each ticket that can have one."""
        queue = sorted(((t, r) for t, r in requests.items() if self.fits(r)), key=lambda item: item[1].start)
        if not queue:
            return {}
        grid = MinuteGrid(now, min(max(request.end for _, request in queue), now + BOOKING_HORIZON))
        free, headroom_kw = self._left_by(uses, grid)
        problem = plug_queue.QueueProblem(
            start=np.array([grid.ceil(r.start) for _, r in queue]),
            preferred_start=np.array(
                [grid.ceil(max(r.start, r.preferred_start or r.start)) for _, r in queue]
            ),
            end=np.array([grid.floor(r.end) for _, r in queue]),
            energy_kwh=np.array([r.energy_kwh for _, r in queue], np.float64),
            charge_kw=np.array(
                [
                    [min(p.power_kw, r.max_power_kw) * (p.connector == r.connector) for p in self._plugs]
                    for _, r in queue
                ],
                np.float64,
            ),
            plug_feeder=self._group,
            plug_free=free,
            headroom_kw=headroom_kw,
            changeover_min=self._changeover_min,
        )
        order = search(
            OrderProblem.of_shares(len(queue), lambda order: plug_queue.decode(problem, order)[0])
        ).order
        _, places, drawn_kw = plug_queue.decode(problem, order)
        return {
            ticket: Slot(
                request=request,
                owner=self._owner,
                plug_id=self._plugs[plug].plug_id,
                start=grid.time(start),
                end=grid.time(end),
                profile=grid.stretches(drawn_kw[plug], start, end),
            )
            for (ticket, request), (plug, start, end) in zip(queue, places.tolist(), strict=True)
            if plug >= 0
        }

    def refit(
        self,
        now: datetime,
        slots: Mapping[str, Slot],
        closures: Sequence[Use] = (),
        may_displace: bool = False,
    ) -> dict[str, Slot]:
        """The slots that new limits or closures change. Earlier slots keep their power first.

        A slot keeps its plug, start and peak, which drivers and retailers have counted on. It runs
        longer where the plug is free, and otherwise gives less. With `may_displace`, one that must
        finish runs over later ones that need not: see `displaced`.
        """
        slots, changed = {ticket: slot for ticket, slot in slots.items() if slot.end > now}, {}
        settled: list[Use] = []
        for ticket, slot in sorted(slots.items(), key=lambda item: item[1].start):
            last = slot.request.end + OVERSTAY * slot.request.must_finish
            grid, row = MinuteGrid(now.replace(second=0), max(last, slot.end)), self._row[slot.plug_id]
            headroom_kw = self._left_by(settled, grid)[1][self._group[row]]
            for closure in closures:
                if closure.plug_id == slot.plug_id:
                    headroom_kw[grid.touched(closure.start, closure.end)] = 0
            if (grid.power_kw(slot.profile) > headroom_kw + 1e-9).any():
                others = [
                    Use.of(other)
                    for key, other in slots.items()
                    if key != ticket and not (may_displace and _gives_way(other, slot, now))
                ]
                free = self._left_by(others, grid)[0][row]
                slot = slots[ticket] = changed[ticket] = _slowed(slot, grid, free, headroom_kw)
            settled.append(Use.of(slot))
        return changed

    def displaced(self, now: datetime, slots: Mapping[str, Slot]) -> list[str]:
        """The slots that a lengthened one has run over."""
        gap = self._changeover_min * MINUTE
        return [
            ticket
            for ticket, slot in slots.items()
            for other in slots.values()
            if _gives_way(slot, other, now)
            and other.plug_id == slot.plug_id
            and other.start < slot.start < other.end + gap
        ]


def _slowed(slot: Slot, grid: MinuteGrid, free: Flags, headroom_kw: Floats) -> Slot:
    """Within the headroom from the grid's origin on, and longer as far as its plug is free."""
    start, end, drawn_kw = grid.floor(slot.start), grid.ceil(slot.end), grid.power_kw(slot.profile)
    past, peak_kw = clip(slot.profile, until=grid.origin), max(stretch.power_kw for stretch in slot.profile)
    room_end = end + int(np.argmin(np.append(free[end:], False)))
    stay = (start, room_end, slot.request.energy_kwh - energy_of(past))
    book_stay(free, headroom_kw, drawn_kw, peak_kw, stay, 0)
    end = max(end, 1 + int(np.flatnonzero(drawn_kw > 1e-6).max(initial=0)))
    profile = past + grid.stretches(drawn_kw, start, end)
    return slot.model_copy(update={"end": grid.time(end), "profile": profile})


def _gives_way(slot: Slot, to: Slot, now: datetime) -> bool:
    return to.request.must_finish and not slot.request.must_finish and slot.start > now
