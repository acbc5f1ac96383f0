"""What a tariff charges for each quarter-hour, and the bill that follows from a site's meter.

`quarters` are consecutive numbers of `protocol.quarters`, and each array has one value for each of them.
Day-ahead prices are read only where the tariff follows them. Otherwise they may be NaN.
"""

from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from fleetvpp.protocol.quarters import DAY_QUARTERS, QUARTER_H, QUARTER_S, quarter_of, quarter_start
from fleetvpp.protocol.scenario.tariff import WEEKDAYS, TariffConfig

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Bill:
    energy_cost: float
    export_revenue: float
    peak_cost: float
    peak_kw: float
    imported_kwh: float
    exported_kwh: float

    @property
    def total(self) -> float:
        return self.energy_cost - self.export_revenue + self.peak_cost


def import_per_kwh(
    tariff: TariffConfig, quarters: range, zone: ZoneInfo, day_ahead_per_mwh: Floats
) -> Floats:
    """What an imported kWh costs in each quarter-hour, with fees and VAT."""
    price: Floats
    if tariff.day_ahead:
        price = day_ahead_per_mwh / 1000
    else:
        price = np.full(len(quarters), tariff.price_per_kwh or 0.0)
    fee: Floats = np.full(len(quarters), float(tariff.fee_per_kwh))
    if tariff.periods:
        day, clock_quarter = np.divmod(_local_quarters(quarters, zone), DAY_QUARTERS)
        month = day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12 + 1
        weekday = (day + EPOCH.weekday()) % 7
        weekday[np.isin(day, [(holiday - EPOCH).days for holiday in tariff.holidays])] = WEEKDAYS.index("sun")
        for period in reversed(tariff.periods):  # So that the first one has the last word.
            inside = _among(month, period.months) & _among(weekday, period.weekdays)
            inside &= _among(clock_quarter, period.clock_quarters)
            if period.price_per_kwh is not None:
                price[inside] = period.price_per_kwh
            if period.fee_per_kwh is not None:
                fee[inside] = period.fee_per_kwh
    return (price + fee) * tariff.vat_factor


def export_per_kwh_at(
    tariff: TariffConfig, quarters: range, zone: ZoneInfo, day_ahead_per_mwh: Floats
) -> Floats:
    """What an exported kWh earns in each quarter-hour. It can be more than an imported one costs."""
    if tariff.export_day_ahead:
        return day_ahead_per_mwh / 1000 - tariff.export_fee_per_kwh
    return np.full(len(quarters), float(tariff.export_per_kwh))


def peak_windows(tariff: TariffConfig, quarters: range, zone: ZoneInfo) -> Ints:
    """Numbers, from 0, the quarter-hour, half-hour or hour of the local clock that each quarter lies in."""
    opens_a_window = _local_quarters(quarters, zone) % tariff.peak_quarters == 0
    opens_a_window[:1] = False
    return np.cumsum(opens_a_window, dtype=np.int64)


def peak_periods(tariff: TariffConfig, quarters: range, zone: ZoneInfo) -> Ints:
    """Numbers, from 0, the calendar month or year that each quarter lies in."""
    periods = np.zeros(len(quarters), np.int64)
    first = quarters.start
    while (first := quarter_of(tariff.peak_period(quarter_start(first), zone)[1])) < quarters.stop:
        periods[first - quarters.start :] += 1
    return periods


def bill(
    tariff: TariffConfig, quarters: range, zone: ZoneInfo, day_ahead_per_mwh: Floats, net_kwh: Floats
) -> Bill:
    """Prices what passed the site's meter; `net_kwh` is negative for export.

    The peak is charged in full for each month or year that the quarters touch. `peak_so_far_kw` belongs
    to the first of them.
    """
    imported_kwh = np.maximum(net_kwh, 0.0)
    exported_kwh = np.maximum(-net_kwh, 0.0)
    windows = peak_windows(tariff, quarters, zone)
    window_kw = np.bincount(windows, imported_kwh) / (tariff.peak_quarters * QUARTER_H)
    periods = peak_periods(tariff, quarters, zone)
    peaks_kw = np.zeros(periods.max(initial=0) + 1)
    peaks_kw[0] = tariff.peak_so_far_kw
    np.maximum.at(peaks_kw, periods, window_kw[windows])
    return Bill(
        energy_cost=float(imported_kwh @ import_per_kwh(tariff, quarters, zone, day_ahead_per_mwh)),
        export_revenue=float(exported_kwh @ export_per_kwh_at(tariff, quarters, zone, day_ahead_per_mwh)),
        peak_cost=float(peaks_kw.sum() * tariff.peak_per_kw),
        peak_kw=float(peaks_kw.max()),
        imported_kwh=float(imported_kwh.sum()),
        exported_kwh=float(exported_kwh.sum()),
    )


@lru_cache(maxsize=4)
def _local_quarters(quarters: range, zone: ZoneInfo) -> Ints:
    """Each quarter's number if the local clock were UTC. An hour repeats, or lacks, when clocks change."""
    offsets = (datetime.fromtimestamp(quarter * QUARTER_S, zone).utcoffset() for quarter in quarters)
    offsets_s = np.array([offset.total_seconds() if offset else 0 for offset in offsets], np.int64)
    return np.arange(quarters.start, quarters.stop) + offsets_s // QUARTER_S


def _among(values: Ints, wanted: list[int]) -> NDArray[np.bool_]:
    """As `np.isin`, and many times quicker, for numbers below 96."""
    is_wanted = np.zeros(DAY_QUARTERS, np.bool_)
    is_wanted[wanted] = True
    return is_wanted[values]
