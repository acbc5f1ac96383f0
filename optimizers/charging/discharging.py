"""Chooses the cars that give energy back for one quarter-hour. Limits and drivers' needs come first."""

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.charging.site_sharing import SHORTFALL_KWH, Demands, Limit, share_site
from fleetvpp.optimizers.forecasting.flexibility import REFILL_MARGIN_H


def discharge_kw(
    cars: Demands, depth_kwh: Floats, limit: Limit, until_s: int, wanted_kw: float, round_trip: float
) -> Floats:
    """For each of all the site's cars, full ones too. `depth_kwh` is 0 for one that may not discharge.

    None goes deeper than that below its need, and each can be filled again in good time, beside the
    other cars and those that have yet to come. Those with the most time to spare go first.
    """
    hours = (until_s - cars.now_s) / 3600
    refill_h = (cars.departure_s - until_s) / 3600 - REFILL_MARGIN_H
    spare_kwh = np.minimum(depth_kwh, cars.power_kw * refill_h) - cars.left_kwh
    most_kw = np.clip(spare_kwh * round_trip / hours, 0, cars.power_kw)
    order = np.argsort(cars.left_kwh / cars.power_kw - refill_h, kind="stable")
    able = order[most_kw[order] >= np.maximum(cars.min_power_kw[order], 0.01)]
    wanted_kw = min(wanted_kw, float(limit.limit_kw[0]), float(most_kw[able].sum()))

    def short_kwh(power_kw: Floats) -> Floats:
        after = cars._replace(left_kwh=cars.left_kwh + power_kw * hours / round_trip)
        return share_site(after.full_from(until_s), [limit.less_newcomers()])[1]

    power_kw = np.zeros(len(most_kw))
    short_anyway_kwh = short_kwh(power_kw) if wanted_kw else power_kw
    while wanted_kw >= 0.01:
        before_kw = np.cumsum(most_kw[able]) - most_kw[able]
        power_kw[able] = np.floor(1000 * np.clip(wanted_kw - before_kw, 0, most_kw[able]) + 1e-6) / 1000
        power_kw[power_kw < cars.min_power_kw] = 0
        allowed_kwh = np.where(power_kw > 0, 0, short_anyway_kwh) + SHORTFALL_KWH
        if not power_kw.any() or (short_kwh(power_kw) <= allowed_kwh).all():
            return power_kw
        wanted_kw /= 2
    return np.zeros(len(most_kw))
