"""Services with solar forecasts: Forecast.Solar and Open-Meteo. Each plane takes one request."""

from collections import defaultdict
from contextlib import suppress
from datetime import datetime
from http import HTTPStatus
from itertools import pairwise
from urllib.parse import quote

from pydantic import AliasPath, Field, ValidationError

from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.web import FeedError, Web, bounded_retry
from fleetvpp.protocol.base import Model, Time
from fleetvpp.protocol.messages.feeds import FeedReply
from fleetvpp.protocol.quarters import HOUR, QUARTER

STANDARD_IRRADIANCE_W_PER_M2 = 1000  # At which a panel gives its peak power.


class _Estimate(Model):
    # Each value covers the time since the stamp before it. Forecast.Solar writes an empty table as [].
    watt_hours: dict[Time, float] | tuple[()] = Field(
        validation_alias=AliasPath("result", "watt_hours_period")
    )


class _RateLimit(Model):
    retry_at: Time = Field(validation_alias=AliasPath("message", "ratelimit", "retry-at"))


def forecast_solar(web: Web, question: Question) -> FeedReply:
    config = question.config
    key = f"/{quote(web.token, safe='')}" if web.token else ""
    watt_hours: dict[datetime, float] = defaultdict(float)
    for plane in config.planes:
        numbers = (
            config.latitude,
            config.longitude,
            plane.tilt_degrees,
            plane.azimuth_degrees,
            plane.peak_kw,
        )
        reply = web.get(f"{key}/estimate/{'/'.join(f'{n:g}' for n in numbers)}", {"time": "utc"})
        if reply.status == HTTPStatus.TOO_MANY_REQUESTS:
            with suppress(ValidationError):
                retry_at = bounded_retry(_RateLimit.model_validate_json(reply.body).retry_at)
                raise FeedError("the service's limit on requests is reached", retry_at)
        for stamp, energy in dict(reply.parse(_Estimate).watt_hours).items():
            watt_hours[stamp] += max(0.0, energy)
    periods = (
        (start, end, watt_hours[end] / 1000 / ((end - start) / HOUR))
        for start, end in pairwise(sorted(watt_hours))
    )
    return FeedReply(values=question.values(periods))


class _Irradiance(Model):
    time: list[Time]
    global_tilted_irradiance: list[float | None]  # The mean of the quarter-hour before each time.


class _OpenMeteo(Model):
    minutely_15: _Irradiance


def open_meteo(web: Web, question: Question) -> FeedReply:
    config = question.config
    query: dict[str, str | float] = {
        "latitude": f"{config.latitude:g}",
        "longitude": f"{config.longitude:g}",
        "minutely_15": "global_tilted_irradiance",
        "timezone": "GMT",
        "timeformat": "unixtime",
        "past_days": (question.now.date() - question.since.date()).days,
        "forecast_days": 3,
        **({"apikey": web.token} if web.token else {}),
    }
    powers_kw: dict[datetime, list[float]] = defaultdict(list)
    for plane in config.planes:
        facing = {"tilt": f"{plane.tilt_degrees:g}", "azimuth": f"{plane.azimuth_degrees:g}"}
        series = web.get("/v1/forecast", {**query, **facing}).parse(_OpenMeteo).minutely_15
        if len(series.time) != len(series.global_tilted_irradiance):
            raise FeedError("the reply has not as many values as times")
        kw_per_irradiance = plane.peak_kw * (1 - config.loss_percent / 100) / STANDARD_IRRADIANCE_W_PER_M2
        for end, irradiance in zip(series.time, series.global_tilted_irradiance, strict=True):
            if irradiance is not None:
                powers_kw[end].append(max(0.0, irradiance) * kw_per_irradiance)
    periods = (
        (end - QUARTER, end, sum(kw)) for end, kw in powers_kw.items() if len(kw) == len(config.planes)
    )
    return FeedReply(values=question.values(periods))
