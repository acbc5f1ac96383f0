"""What the rest of a site will draw, from its meter's past and any forecast of its solar."""

from collections.abc import Mapping
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.forecasting.like_days import like_quarters, values_of

# Today's difference from like days fades by two thirds over this time.
FADES_IN_H = 3.0
# Room is kept for this many standard deviations.
DEVIATIONS = 1.0


class BuildingForecast(NamedTuple):
    """By quarter-hour. The power is net of solar, and NaN where no like day was metered."""

    power_kw: Floats
    margin_kw: Floats
    solar_kw: Floats  # As a feed has forecast it, or 0.


def usual_building(
    metered_kw: Mapping[int, float], solar_kw: Mapping[int, float], hours: range, zone: ZoneInfo
) -> BuildingForecast:
    """The mean of like days. Where solar was forecast both then and now, the difference is allowed for."""
    net_kw, spread_kw = like_quarters(metered_kw, hours, zone)
    gross = {quarter: kw + solar_kw[quarter] for quarter, kw in metered_kw.items() if quarter in solar_kw}
    gross_kw, gross_spread_kw = like_quarters(gross, hours, zone)
    coming_solar_kw = values_of(solar_kw, hours)
    sunny_kw = gross_kw - coming_solar_kw
    has_sun = np.isfinite(sunny_kw)
    return BuildingForecast(
        np.where(has_sun, sunny_kw, net_kw),
        DEVIATIONS * np.nan_to_num(np.where(has_sun, gross_spread_kw, spread_kw)),
        np.nan_to_num(coming_solar_kw),
    )


def from_now(usual: BuildingForecast, quarter: int, now_kw: float) -> BuildingForecast:
    """Returns the forecast from that one of its quarter-hours on, which is as the meter shows it now.

    Where no like day was metered, the load is taken to stay as it is, and only the sun to change.
    """
    solar_kw = usual.solar_kw[quarter:]
    usual_kw = usual.power_kw[quarter:]
    usual_kw = np.where(np.isnan(usual_kw), now_kw + solar_kw[0] - solar_kw, usual_kw)
    kept = np.exp(-np.arange(len(usual_kw)) / (4 * FADES_IN_H))
    power_kw = usual_kw + kept * (now_kw - usual_kw[0])
    power_kw[0] = now_kw
    return BuildingForecast(power_kw, usual.margin_kw[quarter:] * np.sqrt(1 - kept**2), solar_kw)
