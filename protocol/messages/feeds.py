"""Prices and weather, on their way from a feed or the simulator to a site."""

from pydantic import Field

from fleetvpp.protocol.base import Period
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.payload import Payload


class PricePeriod(Period):
    price_per_mwh: float = Field(ge=-1e9, le=1e9)


class PublishedPrices(Payload):
    """Day-ahead prices. Each replaces what was said of its time before."""

    periods: list[PricePeriod]


class SolarForecast(Payload):
    """What a site's panels are expected to give. Each period replaces what was said of its time before."""

    periods: list[Stretch]
