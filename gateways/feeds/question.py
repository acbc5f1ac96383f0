"""What every source is asked, and the checks and conversions that their answers share."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

from fleetvpp.gateways.feeds.web import FeedError
from fleetvpp.protocol.messages.feeds import FeedValue
from fleetvpp.protocol.scenario.feeds import FeedConfig
from fleetvpp.tables.prices import Prices


@dataclass(frozen=True)
class Question:
    config: FeedConfig
    currency: str  # Of the tariffs that it serves.
    now: datetime
    since: datetime
    until: datetime

    def check_currency(self, quoted_in: str | None) -> None:
        if quoted_in and quoted_in.upper() != self.currency:
            raise FeedError(
                f"the prices are in {quoted_in!r:.20}, and the tariff's currency is {self.currency}"
            )

    def values(self, periods: Iterable[tuple[datetime, datetime, float | None]]) -> list[FeedValue]:
        """Keeps the periods that have a value and touch the time asked for."""
        return [
            FeedValue(start=start, end=end, value=round(value, 6))
            for start, end, value in periods
            if value is not None and start < self.until and end > self.since
        ]

    def values_of(self, prices: Prices) -> list[FeedValue]:
        self.check_currency(prices.currency)
        ends = (start + length for start, length in zip(prices.starts, prices.lengths, strict=True))
        return self.values(zip(prices.starts, ends, prices.prices_per_mwh, strict=True))
