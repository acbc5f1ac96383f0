"""A site's dealings with its DVPP: it forecasts its load, and takes the limits and the share it is given."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.memory import Outlook
from fleetvpp.agents.site.orders import seconds
from fleetvpp.agents.site.parts.market import FORECAST_EVERY
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import Stay
from fleetvpp.optimizers.forecasting.arrivals import forget_old_arrivals
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.grid import DERGroupForecasts, FeederShare, GridLimits, LoadBlock
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.scenario import Scenario

LEAST_BETWEEN_FORECASTS = timedelta(minutes=1)


class Feeder(Part):
    def __init__(
        self,
        site: Role[SiteState],
        scenario: Scenario,
        room: Room,
        plans: Sequence[Part],
        outlook: Outlook,
        take_room: Callable[[Message[Any]], None],
    ) -> None:
        super().__init__(site, scenario)
        self._room = room
        self._plans = plans
        self._outlook = outlook
        self._take_room = take_room
        self._dvpp = scenario.distributor_of(site.name)
        dvpps = [self._dvpp] if self._dvpp else []
        site.on(GridLimits, dvpps, self._take_limits)
        site.on(FeederShare, dvpps, self._take_share)

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self.site.state.room.limits = message.payload.limits[self.site.name]
        self._take_room(message)

    def _take_share(self, message: Message[FeederShare]) -> None:
        self.site.state.room.feeder_share = message.payload
        self.site.state.forecast_at = self.now  # It confirms the share, once the orders keep to it.
        self._take_room(message)

    def take_arrival(self, stay: Stay) -> None:
        state = self.site.state
        if self._is_forecast(stay):
            rested_at = (state.forecast_sent_at or self.now - HOUR) + LEAST_BETWEEN_FORECASTS
            state.forecast_at = min(max(self.now, rested_at), state.forecast_at or self.now)

    def _is_forecast(self, stay: Stay) -> bool:
        """Whether the DVPP should hear of this stay, beside the load that is usual."""
        is_shared = self.scenario.sure_kw(self.site.name) < self.config.limit_kw
        return not stay.is_planned and (stay.is_real or is_shared)

    def send_forecast(self) -> None:
        state, now, name = self.site.state, self.now, self.site.name
        forget_old_arrivals(state.memory.arrivals, seconds(now))
        self._room.forget()
        room = state.room
        is_lively = room.building_kw is not None or room.feeder_share or room.headroom_kw is not None
        state.forecast_sent_at = now
        state.forecast_at = now + (HOUR if is_lively else FORECAST_EVERY)
        if self._dvpp is None:
            return
        blocks = self._outlook.load_blocks(state.memory, now)
        blocks += [block for plan in self._plans for block in plan.load_blocks()]
        blocks += filter(
            None, (_block_of(stay, now) for stay in state.stays.values() if self._is_forecast(stay))
        )
        building = self._room.expected_building()
        forecast = DERGroupForecasts(
            blocks={name: blocks},
            buildings={name: building} if building else {},
            share_revision=room.kept_revision,
        )
        self.site.send(self._dvpp, forecast)


def _block_of(stay: Stay, now: datetime) -> LoadBlock | None:
    """One that only takes what others leave is expected to go on for two hours."""
    power_kw = stay.session.max_power_kw
    if stay.yields and stay.follows_limits:
        return LoadBlock(start=now, end=now + 2 * HOUR, energy_kwh=2 * power_kw, max_power_kw=power_kw)
    if not stay.wants_energy(now):
        return None
    return LoadBlock(
        start=now, end=stay.session.departure, energy_kwh=stay.left_kwh(now), max_power_kw=power_kw
    )
