"""Lays a file's prices or activations over a scenario's days."""

from collections.abc import Sequence
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.messages.outside import DayAheadPrices, ReserveCall
from fleetvpp.protocol.quarters import DAY, QUARTER, QUARTER_S, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.files import ActivationFile, SeriesFile
from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.activations import Activations
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.prices import Prices
from fleetvpp.tables.series.periods import means_over

# A rare spike should not shrink every other call, so calls beyond this quantile are cut.
_LARGEST_CALL_QUANTILE = 0.99
_MOST_FILE_DAYS = 50 * 366


class _Overlay:
    """Gives each of the scenario's quarter-hours a value: that of its own time, or of another day's."""

    def __init__(
        self,
        scenario: Scenario,
        path: Path,
        source: SeriesFile,
        series: Prices | Activations,
        values: Sequence[float],
    ) -> None:
        self._scenario, self._zone = scenario, ZoneInfo(series.timezone or scenario.timezone)
        first, last = (series.starts[i].astimezone(self._zone).date() for i in (0, -1))
        if series.lengths[-1] > DAY:
            last = (series.starts[-1] + series.lengths[-1]).astimezone(self._zone).date()
        if (last - first).days > _MOST_FILE_DAYS:
            raise InputError(f"{path}: it runs from {first} to {last}, which is more than fifty years")
        if not scenario.days:
            raise InputError(f"{path}: a scenario that plays a file of prices or activations needs `days`")
        self.days = [scenario.start + number * DAY for number in range(scenario.days)]
        quarters = range(quarters_of_day(first, self._zone).start, quarters_of_day(last, self._zone).stop)
        means = means_over(series.starts, series.lengths, values, np.array(quarters) * QUARTER_S, QUARTER_S)
        self._value = {
            q: mean for q, mean in zip(quarters, means.tolist(), strict=True) if not np.isnan(mean)
        }
        file_days = [first + number * DAY for number in range((last - first).days + 1)]
        has = {day: [q in self._value for q in quarters_of_day(day, self._zone)] for day in file_days}
        self.whole_days = [day for day in file_days if all(has[day])]
        self._file_days = [day for day in file_days if any(has[day])]

        span = f"it runs from {first} to {last}"
        if not self._file_days:
            raise InputError(f"{path}: it covers no whole quarter-hour")
        if source.first_day and source.first_day not in self._file_days:
            raise InputError(f"{path}: it has nothing on {source.first_day}, the first day asked for; {span}")
        overlaps = any(q in self._value for day in self.days for q in quarters_of_day(day, scenario.zone))
        self._first_day = source.first_day or (None if overlaps else self._likest_day())
        self.note = ""
        if self._first_day:
            self.note = (
                f" Its days from {self._first_day} on stand in for those from {scenario.start},"
                f" each at the same time of day in {self._zone}"
            )
            left = len(self._file_days) - self._file_days.index(self._first_day)
            self.note += ", and repeat when it ends." if left < scenario.days else "."

    def _likest_day(self) -> date:
        """Of the same weekday, nearest in the year, and the latest of those."""
        start = self._scenario.start

        def unlikeness(day: date) -> tuple[bool, int]:
            apart = abs(day.timetuple().tm_yday - start.timetuple().tm_yday)
            return day.weekday() != start.weekday(), min(apart, 365 - apart)

        return min(reversed(self.whole_days or self._file_days), key=unlikeness)

    def of_day(self, day: date) -> Floats:
        """NaN where the file has nothing."""
        if self._first_day is None:
            return np.array([self._value.get(q, np.nan) for q in quarters_of_day(day, self._scenario.zone)])
        return self.borrowed(day, self.stand_in(day))

    def stand_in(self, day: date) -> date:
        if self._first_day is None:
            return day
        number = self._file_days.index(self._first_day) + (day - self._scenario.start).days
        return self._file_days[max(0, number) % len(self._file_days)]

    def has_own(self, day: date) -> bool:
        """Whether a day before the start has values of its own, and not those of a day still to come."""
        if self._first_day and self._file_days.index(self._first_day) < (self._scenario.start - day).days:
            return False
        return not np.isnan(self.of_day(day)).any()

    def borrowed(self, day: date, file_day: date) -> Floats:
        zone, own = self._scenario.zone, quarters_of_day(file_day, self._zone)
        clocks = (quarter_start(quarter).astimezone(zone).time() for quarter in quarters_of_day(day, zone))
        seconds = (datetime.combine(file_day, clock, self._zone).timestamp() for clock in clocks)
        return np.array([self._value.get(min(int(s // QUARTER_S), own[-1]), np.nan) for s in seconds])


def attach_prices(setup: Setup, path: Path, source: SeriesFile, prices: Prices) -> None:
    scenario, filled = setup.scenario, 0
    for company in scenario.price_takers:
        tariff = scenario.sbvpp[company].tariff
        if tariff and tariff.uses_day_ahead and prices.currency not in (None, tariff.currency):
            raise InputError(
                f"{path}: its prices are in {prices.currency}, and {company}'s tariff is in {tariff.currency}"
            )
    overlay = _Overlay(scenario, path, source, prices, prices.prices_per_mwh)
    # The first bid goes by the day before the start, and the last gate clears the day after the end.
    history = filter(overlay.has_own, scenario.earlier_price_days)
    for day in (*history, scenario.start - DAY, *overlay.days, overlay.days[-1] + DAY):
        values = overlay.of_day(day)
        if (gaps := np.isnan(values)).any():
            if not overlay.whole_days:
                raise InputError(
                    f"{path}: it has no prices for all of {day}, and no whole day to fill that from"
                )
            wanted = overlay.stand_in(day)
            nearest = min(overlay.whole_days, key=lambda whole: abs(whole - wanted))
            values = np.where(gaps, overlay.borrowed(day, nearest), values)
            filled += int(gaps.sum()) * (scenario.start <= day <= overlay.days[-1])
        time = scenario.prices_published_at(day)
        setup.given_prices.append(DayAheadPrices(time=time, day=day, prices_per_mwh=values.tolist()))
    zone = f" for {prices.zone}" if prices.zone else ""
    setup.assumptions.append(f"Day-ahead prices{zone} are those of {path.name}.{overlay.note}")
    setup.assumptions += [f"{path.name}: {warning}" for warning in prices.warnings]
    if filled:
        setup.assumptions.append(
            f"{filled * QUARTER / timedelta(hours=1):g} h of these days have no price in {path.name},"
            " and take that of the same time on its nearest whole day."
        )


def attach_activations(setup: Setup, path: Path, source: ActivationFile, activations: Activations) -> None:
    scenario, sizes_kw = setup.scenario, np.abs(activations.power_kw)
    overlay = _Overlay(scenario, path, source, activations, activations.power_kw)
    power_kw = np.concatenate([overlay.of_day(day) for day in overlay.days])
    largest_kw = float(np.quantile(sizes_kw[sizes_kw > 0], _LARGEST_CALL_QUANTILE)) if sizes_kw.any() else 1.0
    shares = (np.nan_to_num(power_kw / largest_kw).clip(-1, 1) * source.largest_share).round(4)
    # A call comes a quarter-hour before the one that it is for.
    setup.given_calls = [
        ReserveCall(time=scenario.starts_at + number * QUARTER, share_of_mean_power=share)
        for number, share in enumerate(shares.tolist(), -1)
        if share
    ]
    setup.assumptions.append(
        f"Calls for reserve follow {path.name}: {largest_kw:,.0f} kW or more there calls"
        f" {source.largest_share:.0%} of the fleet's mean power, within its offer.{overlay.note}"
    )
    setup.assumptions += [f"{path.name}: {warning}" for warning in activations.warnings]
    if missing := int(np.isnan(power_kw).sum()):
        setup.assumptions.append(f"{missing / 4:g} h of these days are not in {path.name}, and have no call.")
