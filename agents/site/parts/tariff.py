"""What energy costs a site on a tariff: its prices, and the peak that it has reached or foresees."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from datetime import timedelta
from math import gcd

import numpy as np

from fleetvpp.agents.community.metering import corrected
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.orders import seconds
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import AHEAD_HOURS, Room
from fleetvpp.agents.site.state import SiteState, TariffState
from fleetvpp.optimizers.charging.problem import PeakCharge, Prices, Steps
from fleetvpp.optimizers.forecasting.arrivals import past_arrivals
from fleetvpp.optimizers.forecasting.peak import evened_out, foreseen_peak_kw
from fleetvpp.optimizers.forecasting.prices import KEPT_PRICE_HOURS, expected_prices
from fleetvpp.protocol.billing import export_per_kwh_at, import_per_kwh
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import IntervalReading, clip, energy_of
from fleetvpp.protocol.messages.feeds import PublishedPrices
from fleetvpp.protocol.quarters import (
    DAY_QUARTERS,
    HOUR,
    QUARTER,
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
        state = self._state
        for reading in readings if self._terms.peak_per_kw else ():
            for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                state.charged_kwh[quarter] = state.charged_kwh.get(quarter, 0.0) + kwh
                state.counted_until = min(state.counted_until, quarter)

    def wake(self) -> None:
        if self._terms.peak_per_kw:
            self._count_peak()
        if self.site.state.stays:
            self._tell_price_source()

    def prices(self) -> Prices:
        """What the scheduler weighs, from the present hour on."""
        hour = quarter_of(self.now) // 4
        made_for = hour, self._state.revision
        if self._per_kwh is None or self._per_kwh[0] != made_for:
            self._per_kwh = made_for, *self._import_and_export_per_kwh(range(hour, hour + AHEAD_HOURS))
        prices = Prices(*self._per_kwh[1:], self._room.building_kw())
        return self._with_peak_charge(prices) if self._terms.peak_per_kw else prices

    def _import_and_export_per_kwh(self, hours: range) -> tuple[Steps, Steps]:
        zone = self.scenario.zone
        published = np.array(
            [(seconds(p.start), seconds(p.end), p.price_per_mwh) for p in self._state.prices]
        )
        from_s, per_mwh = expected_prices(published.reshape(-1, 3), hours, zone)
        quarters = range(4 * hours.start, 4 * hours.stop)
        place = from_s // QUARTER_S - quarters.start
        steps = []
        # A tariff is a straight line in the market's price, whose periods may be shorter than its own.
        for per_kwh in (import_per_kwh, export_per_kwh_at):
            at_zero = per_kwh(self._terms, quarters, zone, np.zeros(len(quarters)))
            slope = per_kwh(self._terms, quarters, zone, np.ones(len(quarters))) - at_zero
            steps.append(Steps(from_s, (at_zero[place] + slope[place] * per_mwh).round(9)))
        return steps[0], steps[1]

    def _tell_price_source(self) -> None:
        """Records each change between published prices and like days', and warns of the latter."""
        state = self._state
        present = bisect_right(state.prices, self.now, key=lambda period: period.end)
        has_price = present < len(state.prices) and state.prices[present].start < self.now + QUARTER
        is_guessing = self._terms.uses_day_ahead and not has_price
        if is_guessing == state.is_guessing:
            return
        state.is_guessing = is_guessing
        name = self.site.name
        self.site.keep("prices", name, actual={"source": "like days" if is_guessing else "published"})
        if is_guessing and not self.site.is_redoing:
            log.warning("%s has no published price for the present, and plans on like days' prices", name)

    def _count_peak(self) -> None:
        """Raises the peak by the metering periods that have ended. It begins anew with each month or year."""
        state = self._state
        start, end = self._terms.peak_period(max(self.now, self.scenario.starts_at), self.scenario.zone)
        # A month's peak carries over to a tariff that now charges by the year, and not the other way.
        if not (state.peak_until and start < state.peak_until <= end):
            state.peak_kw = 0.0
        state.peak_until = end
        present = quarter_of(self.now)
        length = self._terms.peak_quarters
        uncounted = max(state.counted_until, quarter_of(max(start, self.scenario.starts_at)))
        for first in range(self._period_start(uncounted), self._period_start(present), length):
            imported_kwh = sum(map(self._least_import_kwh, range(first, first + length)))
            state.peak_kw = max(state.peak_kw, imported_kwh / (length * QUARTER_H))
        # A period is counted again when a reading of it comes up to a day late.
        building_until = self.site.state.room.building_until or self.now
        state.counted_until = max(present - DAY_QUARTERS, min(present, quarter_of(building_until)))
        drop_before(present - DAY_QUARTERS - length, state.charged_kwh)

    @property
    def _clock_offset_quarters(self) -> int:
        return (self.now.astimezone(self.scenario.zone).utcoffset() or timedelta()) // QUARTER

    def _period_start(self, quarter: int) -> int:
        """The first quarter of this one's metering period, which follows the local clock."""
        return quarter - (quarter + self._clock_offset_quarters) % self._terms.peak_quarters

    def _metered_kwh(self, quarter: int) -> float:
        """What has been read so far of cars and building together. Export is negative."""
        building_kwh, _ = self.site.state.room.building_metered.get(quarter, (0.0, 0.0))
        return self._state.charged_kwh.get(quarter, 0.0) + building_kwh

    def _unread_building_kwh(self, quarter: int) -> float:
        """What the building has drawn in a quarter since its last reading, going by its present power."""
        room = self.site.state.room
        start = quarter_start(quarter)
        unread = min(self.now, start + QUARTER) - max(start, room.building_until or start)
        return (room.building_kw or 0.0) * max(0.0, unread / HOUR)

    def _least_import_kwh(self, quarter: int) -> float:
        """A peak never falls again, so a building that is not yet read counts only if it exports."""
        return max(0.0, self._metered_kwh(quarter) + min(0.0, self._unread_building_kwh(quarter)))

    def _imported_kwh(self, first: int) -> float:
        """What has been imported from that quarter until now. Cars not yet read count as ordered."""
        net_kwh = []
        for quarter in range(first, quarter_of(self.now) + 1):
            start = quarter_start(quarter)
            end = min(self.now, start + QUARTER)
            cars_kwh = sum(
                energy_of(clip(stay.profile, start, end)) for stay in self.site.state.stays.values()
            )
            net_kwh.append(self._metered_kwh(quarter) + cars_kwh + self._unread_building_kwh(quarter))
        # Export offsets import only within its own quarter-hour.
        return sum(max(0.0, kwh) for kwh in net_kwh[:-1]) + net_kwh[-1]

    def _with_peak_charge(self, prices: Prices) -> Prices:
        state = self._state
        terms = self._terms
        start, end = terms.peak_period(max(self.now, self.scenario.starts_at), self.scenario.zone)
        # The scheduler's periods follow UTC, so in India it keeps each half of an hour under the peak.
        length = gcd(terms.peak_quarters, self._clock_offset_quarters)
        period_s = length * QUARTER_S
        self._foresee_peak(int((end - self.now) / HOUR), period_s)
        stated_kw = terms.peak_so_far_kw if start <= self.scenario.starts_at else 0.0
        free_kw = max(state.peak_kw, stated_kw, state.foreseen_kw)
        from_s, building_kw = evened_out(prices.building_kw, seconds(self.now), period_s)
        if any(stay.session.departure > end for stay in self.site.state.stays.values()):
            # Next month only the foreseen peak is free, which is as if the building took the difference.
            from_s = np.union1d(from_s, [seconds(end)])
            lapsed_kw = (free_kw - state.foreseen_kw) * (from_s >= seconds(end))
            building_kw = Steps(prices.building_kw.from_s, building_kw).at(from_s) + lapsed_kw
        present = quarter_of(self.now)
        peak = PeakCharge(
            terms.peak_per_kw, free_kw, period_s, self._imported_kwh(present - present % length)
        )
        return prices._replace(building_kw=Steps(from_s, building_kw), peak=peak)

    def _foresee_peak(self, hours_left: int, period_s: int) -> None:
        """Works out, once a day, the peak that the rest of the month or year will need anyway."""
        today = self.now.astimezone(self.scenario.zone).date()
        if self._state.foreseen_on != today:
            self._state.foreseen_kw = foreseen_peak_kw(
                past_arrivals(self.site.state.memory.arrivals),
                self._room.metered_kw(),
                hour=quarter_of(self.now) // 4,
                hours_left=hours_left,
                limit_kw=self.config.limit_kw,
                period_s=period_s,
            )
            self._state.foreseen_on = today
