"""A depot whose chargers are real.

Real vans come late and take other plugs, so the plugs do not follow the plan's times. The plan gives
each session its need and its departure, and a live site charges to those.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.agents.site.depot_site import DepotSite, DepotSiteState
from fleetvpp.agents.site.live_site import LiveSite, LiveSiteState
from fleetvpp.agents.site.planned_need import planned_need, vehicle_expected_at
from fleetvpp.agents.site.stay import Need, Stay
from fleetvpp.optimizers.charging.site_sharing import Limit
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.envelope import Header, Message
from fleetvpp.protocol.messages.devices import EndDeviceControls, energy_of
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches
from fleetvpp.protocol.messages.grid import DERGroupForecasts
from fleetvpp.protocol.messages.planning import Charge, DepotPlan
from fleetvpp.protocol.quarters import QUARTER
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR


class LiveDepotState(DepotSiteState):
    plugs: LiveSiteState = LiveSiteState()
    plan_at: datetime | None = None  # The planner's own timer; `wake_at` also serves the plugs.


class _Plugs(LiveSite):
    def _dispatch(self) -> DERGroupDispatches:
        """The plan's times stand in for the aggregator's."""
        needs = {key: stay.need for key, stay in self.state.stays.items() if stay.need}
        starts = {key: max(self.now, need.preferred_start or self.now) for key, need in needs.items()}
        return DERGroupDispatches(starts=starts, hold_until=self.now + QUARTER)

    def _site_limit(self, sessions: int) -> Limit:
        """The plan has allowed for the vans that have yet to come."""
        return super()._site_limit(sessions)._replace(capacity_kw=0.0)


class LiveDepot(DepotSite):
    state: LiveDepotState

    def __init__(self, name: str, scenario: Scenario, depot: Depot) -> None:
        super().__init__(name, scenario, depot)
        self._plugs = _Plugs(name, scenario, self._need_by_plan)
        self._plugs.own_limits = depot.limits
        self.state = LiveDepotState(
            wake_at=scenario.first_bid_at, plugs=self._plugs.state, plan_at=self._opens
        )

    def accepts(self, header: Header) -> bool:
        return header.source != AGGREGATOR and (super().accepts(header) or self._plugs.accepts(header))

    def adapt(self) -> None:
        super().adapt()
        self._plugs.now, self._plugs.state = self.now, self.state.plugs
        self._plugs.adapt()
        self.state.wake_at = self.now
        self.state.plan_at = max(self.now, self._opens)

    def turn(
        self, now: datetime, messages: Sequence[Message[Any]] = (), may_wake: bool = False
    ) -> list[Outgoing]:
        state, plugs = self.state, self._plugs
        state.wake_at, plugs.state = state.plan_at, state.plugs
        planning = super().turn(now, [m for m in messages if DepotSite.accepts(self, m.header)], may_wake)
        if any(isinstance(out.payload, DepotPlan) for out in planning):
            plugs.state.replan_at = None
            plugs.wake_by(now)
        charging = plugs.turn(now, [m for m in messages if plugs.accepts(m.header)], may_wake)
        self.woke |= plugs.woke
        state.plan_at = state.wake_at
        state.wake_at = min(filter(None, (state.plan_at, plugs.state.wake_at)), default=None)
        return [out for out in planning if not isinstance(out.payload, EndDeviceControls)] + [
            out
            for out in charging
            if out.destination != AGGREGATOR and not isinstance(out.payload, DERGroupForecasts)
        ]

    def _need_by_plan(self, stay: Stay) -> Need | None:
        trips, charges = self.state.log.trips, [*self.state.log.charges, *self.state.guests.charges()]
        stay.planned_vehicle_id = (
            stay.vehicle_id
            or stay.planned_vehicle_id
            or vehicle_expected_at(stay.charger_id, stay.arrival, trips, charges)
        )
        if stay.planned_vehicle_id not in self._vehicles:
            return _need_of_guest(stay, charges)
        if (planned := planned_need(stay.planned_vehicle_id, stay.arrival, trips, charges)) is None:
            return None
        return Need(
            source="plan",
            departure=planned.trip.start,
            energy_kwh=energy_of(planned.charges),
            preferred_start=min((charge.start for charge in planned.charges), default=None),
        )


def _need_of_guest(stay: Stay, charges: list[Charge]) -> Need | None:
    """Its slot's. It keeps that need once the slot has left the plan."""
    own = [c for c in charges if c.vehicle_id == stay.planned_vehicle_id and c.end > stay.arrival]
    if not own:
        return stay.need if stay.need and stay.need.source == "plan" else None
    return Need(source="plan", departure=max(c.end for c in own), energy_kwh=energy_of(own), is_exact=True)
