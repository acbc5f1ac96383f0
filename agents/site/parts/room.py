"""What a site's cars may draw: its connection or share of a feeder, less its building, under any limit."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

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
        state.revision += any(quarter_of(r.start) // 4 < quarter_of(self.now) // 4 for r in meter.readings)
        if state.building_kw != meter.power_kw or self.config.tariff:
            state.building_kw = meter.power_kw
            self.reschedule()

    def _take_solar(self, message: Message[SolarForecast]) -> None:
        solar_kw: dict[int, float] = {}
        for period in message.payload.periods:
            for quarter, kwh in energy_by_quarter(period.start, period.end, period.power_kw):
                solar_kw[quarter] = solar_kw.get(quarter, 0.0) + kwh / QUARTER_H
        # Feeds leave the night out.
        self._state.solar_kw |= (
            dict.fromkeys(range(min(solar_kw, default=0), max(solar_kw, default=0)), 0.0) | solar_kw
        )
        self._state.revision += 1
        self.reschedule()

    def wake(self) -> None:
        state = self._state
        state.limits = [limit for limit in state.limits if limit.end > self.now]
        if self.scenario.has_real_chargers(self.site.name) and state.limits_sent != (
            limits := self._limits()
        ):
            state.limits_sent = limits
            self.site.send(
                self.scenario.gateway_of(self.site.name), GridLimits(limits={self.site.name: limits})
            )

    def forget(self) -> None:
        drop_before(
            quarter_of(self.now) - 4 * KEPT_HOURS - 4, self._state.building_metered, self._state.solar_kw
        )

    def _limits(self) -> list[PowerLimit]:
        return [limit for limit in (*self._state.limits, *self._own_limits) if limit.end > self.now]

    def metered_kw(self) -> dict[int, float]:
        """The building's mean power, by quarter."""
        return {quarter: kwh / hours for quarter, (kwh, hours) in self._state.building_metered.items()}

    def _forecast(self) -> BuildingForecast:
        """From the present quarter-hour on."""
        state, (hour, into_hour) = self._state, divmod(quarter_of(self.now), 4)
        if state.building_kw is None:
            return BuildingForecast(np.zeros(1), np.zeros(1))
        if self._usual is None or self._usual[0] != (hour, state.revision):
            hours = range(hour, hour + AHEAD_HOURS)
            self._usual = (
                (hour, state.revision),
                usual_building(self.metered_kw(), state.solar_kw, hours, self.scenario.zone),
            )
        return from_now(self._usual[1], into_hour, state.building_kw)

    def building_kw(self, with_margin: bool = False) -> Steps:
        power_kw, margin_kw = self._forecast()
        return Steps(
            QUARTER_S * (quarter_of(self.now) + np.arange(len(power_kw))), power_kw + with_margin * margin_kw
        )

    def building_margin(self) -> Newcomers:
        """How much more the building may take than forecast, as a load that cannot wait."""
        margin_kw = self._forecast().margin_kw
        starts_s = QUARTER_S * (quarter_of(self.now) + np.flatnonzero(margin_kw))
        loads = np.zeros(len(starts_s), NEWCOMER)
        loads["arrival_s"], loads["departure_s"] = starts_s, starts_s + QUARTER_S
        loads["margin_kwh"], loads["hours"] = margin_kw[margin_kw != 0] * QUARTER_H, QUARTER_H
        return loads

    def expected_building(self) -> list[Stretch]:
        from_s, power_kw = self.building_kw()
        spans = zip(pairwise(map(at_second, from_s.tolist())), power_kw.round(3).tolist(), strict=False)
        return [Stretch(start=start, end=end, power_kw=kw) for (start, end), kw in spans]

    def for_schedule(self) -> Steps:
        """What the site can count on, with the gateway's headroom as it is now."""
        room_kw = self._steps(self._sure_kw, self.building_kw(), self._limits())
        if (headroom_kw := self._state.headroom_kw) is None:
            return room_kw
        # What the gateway holds back beyond the building, as for a silent charger, is taken to stay so.
        building_kw = max(0.0, self._state.building_kw or 0.0)
        held_kw = max(
            0.0, self._steps(self._sure_kw, Steps.constant(building_kw), []).values[0] - headroom_kw
        )
        from_s, forecast_kw = self.building_kw()
        forecast_kw[0] = building_kw
        return self._steps(self._sure_kw, Steps(from_s, forecast_kw + held_kw), self._limits())

    def for_plans(self, with_margin: bool = True, with_restrictions: bool = True) -> list[PowerLimit]:
        """Wherever there is less than the connection. A feeder's share not yet given is taken to come."""
        limits = self._limits() if with_restrictions else []
        from_s, room_kw = self._steps(self.config.limit_kw, self.building_kw(with_margin), limits)
        edges: list[datetime] = [*map(at_second, from_s.tolist()), at_second(int(from_s[-1])) + FAR_AHEAD]
        spans = zip(pairwise(edges), room_kw.tolist(), strict=True)
        return [PowerLimit(start=a, end=b, limit_kw=kw) for (a, b), kw in spans if kw < self.config.limit_kw]

    def _steps(self, connection_kw: float, building_kw: Steps, limits: list[PowerLimit]) -> Steps:
        shares = self._state.feeder_share.periods if self._state.feeder_share else []
        spans_s = np.array([(x.start.timestamp(), x.end.timestamp()) for x in (*shares, *limits)]).reshape(
            -1, 2
        )
        spans_s = np.column_stack((np.floor(spans_s[:, 0]), np.ceil(spans_s[:, 1]))).astype(np.int64)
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
