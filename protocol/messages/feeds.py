"""Prices and weather, on their way from a feed or the simulator to a site."""

from pydantic import Field

from fleetvpp.protocol.base import Period, Time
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


class FeedHealth(Payload):
    """A note that a feed has begun to fail, fails for another cause, or works again."""

    fault: str | None = None
    since: Time


class FeedRequest(Payload):
    """A feed's role asks its own process to read the source for this time."""

    verb = "execute"
    since: Time
    until: Time


class FeedValue(Period):
    value: float = Field(ge=-1e9, le=1e9, description="A price per MWh, or solar power in kW.")


class FeedReply(Payload):
    """What a feed's process has read, for its own role."""

    verb = "reply"
    values: list[FeedValue] = []
    fault: str | None = None
    retry_at: Time | None = Field(default=None, description="The service wants no request before this.")
    more_from: Time | None = Field(default=None, description="The service cut its reply off here.")
