"""What the rest of a site draws, from its meter."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from fleetvpp.gateways.chargers.charger import Charger
from fleetvpp.gateways.steering.net_load import NetLoad
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.scenario.gateway import NO_LIMIT, SiteConfig, SiteMeter

# The building counts at its highest over this long, so that limits do not follow every flicker.
PEAK_LASTS = timedelta(minutes=1)


class Building(Model):
    peaks_kw: list[tuple[datetime, float]] = []  # Highest and oldest first; the last is the latest.
    net: NetLoad = NetLoad()

    def take(self, power_kw: float, meter: SiteMeter, chargers: Sequence[Charger], now: datetime) -> bool:
        """Returns whether it has reached a new peak."""
        ranges_kw = [_drawn_kw(charger, now) for charger in chargers if meter.includes_chargers]
        most_kw, least_kw = (power_kw - sum(kw[end] for kw in ranges_kw) for end in (0, 1))
        # While a charger's draw is in doubt, the building is taken to have stayed as it was, if it can have.
        net_kw = max(least_kw, min(most_kw, self.net.latest_kw if self.net.metered_at else most_kw))
        self.net.take(net_kw, now, meter.stale_after)
        # A cloud ends an export faster than cars can follow, so an export makes no room.
        building_kw = max(0.0, net_kw)
        self.peaks_kw = [(t, kw) for t, kw in self.peaks_kw if kw > building_kw and t > now - PEAK_LASTS]
        self.peaks_kw.append((now, building_kw))
        return len(self.peaks_kw) == 1

    def load_kw(self, site: SiteConfig, limit_kw: float, sure_kw: float, now: datetime) -> float:
        if site.meter is None:
            return 0.0
        if self.peaks_kw and now <= self.peaks_kw[-1][0] + site.meter.stale_after:
            return self.peaks_kw[0][1]
        # Unmetered, it may be taking all but the defaults' share.
        whole_kw = min(limit_kw, 3 * site.voltage_v * (site.limit_a or NO_LIMIT) / 1000)
        return max([whole_kw - site.default_share * min(whole_kw, sure_kw), *(kw for _, kw in self.peaks_kw)])


def _drawn_kw(charger: Charger, now: datetime) -> tuple[float, float]:
    """The least and the most. They agree if its last sample is fresh, and newer than its last change."""
    memory, link = charger.memory, charger.memory.link
    if charger.session is None:
        return 0.0, 0.0
    is_fresh = link.sampled_at is not None and now <= link.sampled_at + link.stale_after
    if is_fresh and link.sampled_at and memory.limits.has_settled(link.sampled_at):
        return memory.drawn_kw, memory.drawn_kw
    if not link.is_online:
        return 0.0, 0.0
    return 0.0, charger.possible_a(now) * charger.kw_per_a
