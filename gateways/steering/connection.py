"""What a site may draw in all. On an oversubscribed feeder that changes with the share its DVPP gives it."""

from dataclasses import dataclass
from datetime import datetime

from fleetvpp.protocol.base import Model, PowerLimit
from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.grid import FeederShare


class ShareHeld(Model):
    """The site's latest share, which comes from its DVPP and again, passed on, from its owner."""

    periods: list[PowerLimit] = []
    revision: int | None = None
    sent_at: datetime | None = None
    dvpp_epoch: int | None = None
    # A DVPP that lost its state counts from the start, while the owner may still pass on a higher revision.
    is_owner_behind: bool = False

    def take_from_dvpp(self, share: FeederShare, header: Header) -> None:
        has_restarted = self.dvpp_epoch not in (None, header.epoch)
        self.dvpp_epoch = header.epoch
        if self.revision is None or self.sent_at is None or share.revision > self.revision:
            self._hold(share, header)
        elif has_restarted or header.timestamp > self.sent_at:
            self.is_owner_behind |= share.periods != self.periods or share.revision < self.revision
            self._hold(share, header)

    def take_from_owner(self, share: FeederShare, header: Header) -> None:
        if self.revision is not None and share.revision <= self.revision:
            self.is_owner_behind &= share.periods != self.periods
        elif not self.is_owner_behind:
            self._hold(share, header)

    def _hold(self, share: FeederShare, header: Header) -> None:
        self.periods = share.periods
        self.revision = share.revision
        self.sent_at = header.timestamp


@dataclass(frozen=True)
class Connection:
    rated_kw: float
    sure_kw: float  # Outside the periods of a share.
    share: ShareHeld

    def lowest_kw(self, start: datetime, end: datetime) -> float:
        return min(self._at(moment) for moment in [start, *self._changes(start)] if moment <= end)

    def next_fall(self, after: datetime, below_kw: float) -> datetime | None:
        return next((moment for moment in self._changes(after) if self._at(moment) < below_kw), None)

    def _at(self, moment: datetime) -> float:
        given_kw = (period.limit_kw for period in self.share.periods if period.start <= moment < period.end)
        return min(self.rated_kw, min(given_kw, default=self.sure_kw))

    def _changes(self, after: datetime) -> list[datetime]:
        edges = {edge for period in self.share.periods for edge in (period.start, period.end)}
        return sorted(edge for edge in edges if edge > after)
