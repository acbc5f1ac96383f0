"""The linear programme for the least bill of one stretch of a site's past.

Cars may take any power up to their own, and the limit holds for each quarter-hour's mean. Serving the
drivers comes first, since a kWh that one lacks is priced above anything that it could save.
"""

import highspy
import numpy as np

from fleetvpp.optimizers.arrays import Floats, Ints
from fleetvpp.optimizers.bills.problem import PastSite, UnsolvedError
from fleetvpp.optimizers.highs import new_solver
from fleetvpp.optimizers.load_profile import STEP_H

SAFETY_NET_S = 60.0


def cheapest_charges(site: PastSite, paid_peaks_kw: Floats) -> tuple[Ints, Ints, Floats]:
    """For each step of each stay: the car, the step and the kWh. `paid_peaks_kw` is by peak period."""
    cars = site.cars
    lengths = cars.end_steps - cars.first_steps
    car = np.repeat(np.arange(len(lengths)), lengths)
    step = np.arange(len(car)) + np.repeat(cars.first_steps - np.cumsum(lengths) + lengths, lengths)
    plugged_h = np.minimum(cars.departure_h[car], (step + 1) * STEP_H)
    plugged_h -= np.maximum(cars.arrival_h[car], step * STEP_H)
    most_kwh = cars.max_kw[car] * plugged_h
    steps = len(site.other_kw)
    most_total_kwh = np.minimum(site.room_kw * STEP_H, np.bincount(step, most_kwh, steps))
    other_kwh = site.other_kw * STEP_H

    # Cars first take the surplus, at the price that its export would fetch, and then import. Where import
    # is the cheaper of the two, a programme would take it first. There both get their mean price.
    surplus_kwh = np.clip(-other_kwh, 0, most_total_kwh)
    importable_kwh = most_total_kwh - surplus_kwh
    is_inverted = (site.import_per_kwh < site.export_per_kwh) & (surplus_kwh > 0) & (importable_kwh > 0)
    mean_per_kwh = surplus_kwh * site.export_per_kwh + importable_kwh * site.import_per_kwh
    mean_per_kwh /= np.maximum(most_total_kwh, 1e-9)
    dearest_per_kwh = np.abs([site.import_per_kwh, site.export_per_kwh]).max()
    short_per_kwh = 1 + dearest_per_kwh + site.peak_per_kw / site.peak_window_h

    # The simplex method takes minutes where a peak charge levels many days, and this takes seconds.
    highs = new_solver(solver="ipm", run_crossover="choose", time_limit=SAFETY_NET_S)
    needs = _add_rows(highs, cars.need_kwh, cars.need_kwh)
    totals = _add_rows(highs, np.zeros(steps), np.zeros(steps))
    other_import_kwh = np.bincount(site.peak_windows, other_kwh.clip(0)).astype(np.float64)
    windows = _add_rows(highs, np.full(len(other_import_kwh), -np.inf), -other_import_kwh)
    charges = _add_columns(highs, 0, most_kwh, (needs[car], 1), (totals[step], 1))
    _add_columns(highs, short_per_kwh, cars.need_kwh, (needs, 1))
    from_surplus = _add_columns(
        highs, np.where(is_inverted, mean_per_kwh, site.export_per_kwh), surplus_kwh, (totals, -1)
    )
    from_grid = _add_columns(
        highs,
        np.where(is_inverted, mean_per_kwh, site.import_per_kwh),
        importable_kwh,
        (totals, -1),
        (windows[site.peak_windows], 1),
    )
    for period, paid_kw in enumerate(paid_peaks_kw):
        own = windows[np.unique(site.peak_windows[site.peak_periods == period])].astype(np.int32)
        highs.addCol(site.peak_per_kw, paid_kw, np.inf, len(own), own, np.full(len(own), -site.peak_window_h))
    values = _solved(highs)
    if is_inverted.any():
        # Each such step then gets the true price of its last kWh, which can only lower the true bill.
        imports = values[from_surplus] + values[from_grid] > surplus_kwh
        last_per_kwh = np.where(imports, site.import_per_kwh, site.export_per_kwh)[is_inverted]
        for columns in (from_surplus[is_inverted], from_grid[is_inverted]):
            highs.changeColsCost(len(columns), columns.astype(np.int32), last_per_kwh)
        values = _solved(highs)
    return car, step, values[charges]


def _add_rows(highs: highspy.Highs, low: Floats, high: Floats) -> Ints:
    first = highs.getNumRow()
    highs.addRows(len(low), low, high, 0, np.zeros(len(low), np.int32), np.zeros(0, np.int32), np.zeros(0))
    return np.arange(first, first + len(low))


def _add_columns(
    highs: highspy.Highs, cost: Floats | float, high: Floats, *entries: tuple[Ints, float]
) -> Ints:
    """Each entry gives every column a row, and the factor that it has there."""
    first = highs.getNumCol()
    count = len(high)
    rows = np.column_stack([row for row, _ in entries]).ravel().astype(np.int32)
    factors = np.tile([float(factor) for _, factor in entries], count)
    starts = np.arange(count, dtype=np.int32) * len(entries)
    highs.addCols(count, np.zeros(count) + cost, np.zeros(count), high, len(rows), starts, rows, factors)
    return np.arange(first, first + count)


def _solved(highs: highspy.Highs) -> Floats:
    highs.run()
    if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
        raise UnsolvedError(f"its solver stopped: {highs.modelStatusToString(status).lower()}")
    return np.array(highs.getSolution().col_value)
