"""What a site's cars may draw: its connection or share of a feeder, less its building, under any limit."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from math import ceil, floor

import numpy as np

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.state import RoomState, SiteState
from fleetvpp.optimizers.charging.problem import NEWCOMER, Newcomers, Steps
from fleetvpp.optimizers.forecasting.building import BuildingForecast, from_now, usual_building
from fleetvpp.optimizers.forecasting.like_days import KEPT_HOURS
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.messages.devices import BuildingReadings, Stretch
from fleetvpp.protocol.messages.feeds import SolarForecast
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.quarters import (
    DAY,
    QUARTER_H,
    QUARTER_S,
    at_second,
    drop_before,
    energy_by_quarter,
    quarter_of,
)
from fleetvpp.protocol.scenario import Scenario

# Two whole days, from any time in the present hour.
AHEAD_HOURS = 49
# The last of the room's steps is taken to last this long.
FAR_AHEAD = 60 * DAY


class Room(Part):
    def __init__(self, site: Role[SiteState], scenario: Scenario, own_limits: Sequence[PowerLimit]) -> None:
        super().__init__(site, scenario)
        self._own_limits = own_limits
        self._usual: tuple[tuple[int, int], BuildingForecast] | None = None
        self._sure_kw = scenario.sure_kw(site.name)
        site.on(BuildingReadings, [scenario.gateway_of(site.name)], self._take_building)
        site.on(SolarForecast, scenario.feeds_of(site.name), self._take_solar)

    @property
    def _state(self) -> RoomState:
        return self.site.state.room

    def adapt(self) -> None:
        self._state.limits_sent = self._state.headroom_kw = self._state.building_kw = None

    def take_states(self, states: ChargerStates) -> None:
        if self._state.headroom_kw != states.headroom_kw:
            self._state.headroom_kw = states.headroom_kw
            self.reschedule()

    def _take_building(self, message: Message[BuildingReadings]) -> None:
        state, meter = self._state, message.payload
        for reading in meter.readings:
            for quarter, hours in energy_by_quarter(reading.start, reading.end, 1):
                known_kwh, known_h = state.building_metered.get(quarter, (0, 0))
                state.building_metered[quarter] = known_kwh + reading.power_kw * hours, known_h + hours
            state.building_until = reading.end
        this_hour = quarter_of(self.now) // 4
        if any(quarter_of(reading.start) // 4 < this_hour for reading in meter.readings):
            state.revision += 1  # The forecast rests on past hours alone.
        if state.building_kw != meter.power_kw or self.config.tariff:
            state.building_kw = meter.power_kw
            self.reschedule()

    def _take_solar(self, message: Message[SolarForecast]) -> None:
        solar_kw: dict[int, float] = {}
        for period in message.payload.periods:
            for quarter, kwh in energy_by_quarter(period.start, period.end, period.power_kw):
                solar_kw[quarter] = solar_kw.get(quarter, 0.0) + kwh / QUARTER_H
        if solar_kw:  # Feeds leave the night out, so a gap has no sun.
            quarters = range(min(solar_kw), max(solar_kw) + 1)
            self._state.solar_kw |= {quarter: solar_kw.get(quarter, 0.0) for quarter in quarters}
        self._state.revision += 1
        self.reschedule()

    def wake(self) -> None:
        state = self._state
        state.limits = [limit for limit in state.limits if limit.end > self.now]
        name = self.site.name
        if self.scenario.has_real_chargers(name) and state.limits_sent != self._limits():
            state.limits_sent = self._limits()
            self.site.send(self.scenario.gateway_of(name), GridLimits(limits={name: state.limits_sent}))

    def forget(self) -> None:
        first_kept = quarter_of(self.now) - 4 * (KEPT_HOURS + 1)
        drop_before(first_kept, self._state.building_metered, self._state.solar_kw)

    def _limits(self) -> list[PowerLimit]:
        return [limit for limit in (*self._state.limits, *self._own_limits) if limit.end > self.now]

    def metered_kw(self) -> dict[int, float]:
        """The building's mean power, by quarter."""
        return {quarter: kwh / hours for quarter, (kwh, hours) in self._state.building_metered.items()}

    def _forecast(self) -> BuildingForecast:
        """Forecasts the building from the present quarter-hour on. Like days are worked out once an hour."""
        state = self._state
        if state.building_kw is None:
            return BuildingForecast(*np.zeros((3, 1)))
        hour, quarter_in_hour = divmod(quarter_of(self.now), 4)
        made_for = hour, state.revision
        if self._usual is None or self._usual[0] != made_for:
            hours = range(hour, hour + AHEAD_HOURS)
            usual = usual_building(self.metered_kw(), state.solar_kw, hours, self.scenario.zone)
            self._usual = made_for, usual
        return from_now(self._usual[1], quarter_in_hour, state.building_kw)

    def building_kw(self, with_margin: bool = False) -> Steps:
        """The building's forecast, net of solar, in steps of a quarter-hour."""
        forecast = self._forecast()
        power_kw = forecast.power_kw + forecast.margin_kw if with_margin else forecast.power_kw
        return Steps(QUARTER_S * (quarter_of(self.now) + np.arange(len(power_kw))), power_kw)

    def building_margin(self) -> Newcomers:
        """How much more the building may take than forecast, as a load that cannot wait."""
        margin_kw = self._forecast().margin_kw
        starts_s = QUARTER_S * (quarter_of(self.now) + np.flatnonzero(margin_kw))
        loads = np.zeros(len(starts_s), NEWCOMER)
        loads["arrival_s"] = starts_s
        loads["departure_s"] = starts_s + QUARTER_S
        loads["margin_kwh"] = margin_kw[margin_kw != 0] * QUARTER_H
        loads["hours"] = QUARTER_H
        return loads

    def expected_building(self) -> list[Stretch]:
        from_s, power_kw = self.building_kw()
        spans = zip(pairwise(map(at_second, from_s.tolist())), power_kw.round(3).tolist(), strict=False)
        return [Stretch(start=start, end=end, power_kw=kw) for (start, end), kw in spans]

    def for_schedule(self) -> Steps:
        """What the site can count on, with the gateway's headroom as it is now."""
        from_s, taken_kw = self.building_kw()
        if (headroom_kw := self._state.headroom_kw) is not None:
            # What the gateway holds back beyond the building, as for a silent charger, is taken to stay so.
            taken_kw[0] = max(0.0, taken_kw[0])
            expected_kw = self._room_kw(self._sure_kw, Steps.constant(taken_kw[0]), []).values[0]
            taken_kw += max(0.0, expected_kw - headroom_kw)
        return self._room_kw(self._sure_kw, Steps(from_s, taken_kw), self._limits())

    def export_kw(self) -> float:
        """What cars may give back now. A surplus of solar leaves through the same connection."""
        connection_kw = self._room_kw(self._sure_kw, Steps.constant(0), []).values[0]
        return max(0.0, float(connection_kw) + min(0.0, self._state.building_kw or 0.0))

    def for_plans(self, with_margin: bool = True, with_restrictions: bool = True) -> list[PowerLimit]:
        """Wherever there is less than the connection. A feeder's share not yet given is taken to come."""
        limits = self._limits() if with_restrictions else []
        from_s, room_kw = self._room_kw(self.config.limit_kw, self.building_kw(with_margin), limits)
        edges: list[datetime] = [*map(at_second, from_s.tolist()), at_second(int(from_s[-1])) + FAR_AHEAD]
        spans = zip(pairwise(edges), room_kw.tolist(), strict=True)
        return [PowerLimit(start=a, end=b, limit_kw=kw) for (a, b), kw in spans if kw < self.config.limit_kw]

    def _room_kw(self, connection_kw: float, building_kw: Steps, limits: list[PowerLimit]) -> Steps:
        """A feeder's share replaces the connection, the building comes off that, and limits cap the rest."""
        shares = self._state.feeder_share.periods if self._state.feeder_share else []
        spans = [(floor(x.start.timestamp()), ceil(x.end.timestamp())) for x in (*shares, *limits)]
        spans_s = np.array(spans, np.int64).reshape(-1, 2)
        now_s = int(self.now.timestamp())
        from_s = np.unique(np.maximum(now_s, np.concatenate((spans_s.ravel(), building_kw.from_s))))
        during = [slice(*places) for places in np.searchsorted(from_s, spans_s).tolist()]
        room_kw = np.full(len(from_s), float(connection_kw))
        for share, steps in zip(shares, during, strict=False):
            room_kw[steps] = min(share.limit_kw, self.config.limit_kw)
        room_kw = np.maximum(0, room_kw - building_kw.at(from_s))
        for limit, steps in zip(limits, during[len(shares) :], strict=True):
            room_kw[steps] = np.minimum(room_kw[steps], limit.limit_kw)
        return Steps(from_s, room_kw)
