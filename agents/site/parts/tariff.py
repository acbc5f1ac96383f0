"""What energy costs a site on a tariff: its prices, and the peak that it has reached or foresees."""

import logging
from collections.abc import Sequence

import numpy as np

from fleetvpp.agents.community.metering import corrected
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.orders import seconds
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import AHEAD_HOURS, Room
from fleetvpp.agents.site.state import SiteState, TariffState
from fleetvpp.optimizers.charging.problem import PeakCharge, Prices, Steps
from fleetvpp.optimizers.forecasting.arrivals import past_arrivals
from fleetvpp.optimizers.forecasting.peak import foreseen_peak_kw
from fleetvpp.optimizers.forecasting.prices import KEPT_PRICE_HOURS, expected_prices
from fleetvpp.protocol.billing import export_per_kwh_at, import_per_kwh
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import IntervalReading, clip, energy_of
from fleetvpp.protocol.messages.feeds import PublishedPrices
from fleetvpp.protocol.quarters import (
    HOUR,
    QUARTER_H,
    QUARTER_S,
    drop_before,
    energy_by_quarter,
    quarter_of,
    quarter_start,
)
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import SIMULATOR
from fleetvpp.protocol.scenario.tariff import TariffConfig

log = logging.getLogger(__name__)


class Tariff(Part):
    def __init__(self, site: Role[SiteState], scenario: Scenario, room: Room, terms: TariffConfig) -> None:
        super().__init__(site, scenario)
        self._room = room
        self._terms = terms
        self._per_kwh: tuple[tuple[int, int], Steps, Steps] | None = None
        site.on(PublishedPrices, [SIMULATOR, *scenario.feeds_of(site.name)], self._take_prices)

    @property
    def _state(self) -> TariffState:
        return self.site.state.tariff

    def adapt(self) -> None:
        self._state.foreseen_on = None

    def _take_prices(self, message: Message[PublishedPrices]) -> None:
        prices = corrected(self._state.prices, message.payload.periods)
        self._state.prices = clip(prices, since=self.now - KEPT_PRICE_HOURS * HOUR)
        self._state.revision += 1
        self.reschedule()

    def take_readings(self, readings: Sequence[IntervalReading]) -> None:
        charged_kwh = self._state.charged_kwh
        for reading in readings if self._terms.peak_per_kw else ():
            for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                charged_kwh[quarter] = charged_kwh.get(quarter, 0.0) + kwh

    def wake(self) -> None:
        state, name = self._state, self.site.name
        if self._terms.peak_per_kw:
            self._count_peak()
        is_guessing = self._terms.uses_day_ahead and not clip(
            state.prices[-500:], self.now, self.now + HOUR / 4
        )
        if is_guessing != state.is_guessing and self.site.state.stays:
            state.is_guessing = is_guessing
            self.site.keep("prices", name, actual={"source": "like days" if is_guessing else "published"})
            if is_guessing and not self.site.is_redoing:
                log.warning("%s has no published price for the present, and plans on like days' prices", name)

    def _metered_kwh(self, quarters: range) -> float:
        building = self.site.state.room.building_metered
        return sum(self._state.charged_kwh.get(q, 0.0) + building.get(q, (0.0, 0.0))[0] for q in quarters)

    def _count_peak(self) -> None:
        """The peak begins anew with each month or year. A late reading still counts within a day."""
        state, terms, zone = self._state, self._terms, self.scenario.zone
        start, end = terms.peak_period(max(self.now, self.scenario.starts_at), zone)
        if state.peak_until != end:
            is_first = start <= self.scenario.starts_at
            state.peak_kw, state.peak_until = terms.peak_so_far_kw * is_first, end
        length, present = terms.peak_quarters, quarter_of(self.now)
        first = max(
            quarter_of(max(start, self.scenario.starts_at)),
            min(state.charged_kwh, default=present),
            present - 96,
        )
        first = min(first, max(state.counted_until, quarter_of(max(start, self.scenario.starts_at))))
        for quarter in range(first - first % length, present - present % length, length):
            mean_kw = self._metered_kwh(range(quarter, quarter + length)) / (length * QUARTER_H)
            state.peak_kw = max(state.peak_kw, mean_kw)
        state.counted_until = present
        drop_before(present - 8, state.charged_kwh)

    def prices(self) -> Prices:
        """From the present hour on."""
        hour, state, zone = quarter_of(self.now) // 4, self._state, self.scenario.zone
        if self._per_kwh is None or self._per_kwh[0] != (hour, state.revision):
            published = np.array([(seconds(p.start), seconds(p.end), p.price_per_mwh) for p in state.prices])
            from_s, per_mwh = expected_prices(published.reshape(-1, 3), range(hour, hour + AHEAD_HOURS), zone)
            quarters = range(4 * hour, 4 * (hour + AHEAD_HOURS))
            steps = []
            # A tariff is a straight line in the market's price, whose periods may be shorter than its own.
            for per_kwh in (import_per_kwh, export_per_kwh_at):
                at_zero, at_one = (
                    per_kwh(self._terms, quarters, zone, np.full(len(quarters), p)) for p in (0.0, 1.0)
                )
                place = from_s // QUARTER_S - quarters.start
                steps.append(Steps(from_s, (at_zero[place] + (at_one - at_zero)[place] * per_mwh).round(9)))
            self._per_kwh = (hour, state.revision), steps[0], steps[1]
        return Prices(*self._per_kwh[1:], self._room.building_kw(), self._peak_charge())

    def _peak_charge(self) -> PeakCharge | None:
        state, terms, site = self._state, self._terms, self.site.state
        if not (terms.peak_per_kw and state.peak_until):
            return None
        if state.foreseen_on != (today := self.now.astimezone(self.scenario.zone).date()):
            hour, hours_left = quarter_of(self.now) // 4, int((state.peak_until - self.now) / HOUR)
            arrivals, building_kw = past_arrivals(site.memory.arrivals), self._room.metered_kw()
            state.foreseen_kw = foreseen_peak_kw(
                arrivals, building_kw, hour, hours_left, self.config.limit_kw
            )
            state.foreseen_on = today
        present = quarter_of(self.now)
        began = quarter_start(present - present % terms.peak_quarters)
        imported_kwh = self._metered_kwh(range(quarter_of(began), present + 1))
        imported_kwh += sum(energy_of(clip(stay.profile, began, self.now)) for stay in site.stays.values())
        imported_kwh += (site.room.building_kw or 0) * (
            (self.now - max(began, site.room.building_until or began)) / HOUR
        )
        free_kw = max(state.peak_kw, state.foreseen_kw)
        return PeakCharge(terms.peak_per_kw, free_kw, terms.peak_quarters * QUARTER_S, imported_kwh)
