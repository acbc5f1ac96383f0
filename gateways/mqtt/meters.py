"""A site's meter on MQTT."""

from fleetvpp.gateways.mqtt.feed import Feed
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario.gateway import SiteMeter


def follow_meter(site: str, meter: SiteMeter, feed: Feed, board: Switchboard) -> None:
    def take(topic: str, is_retained: bool) -> None:
        if is_retained:
            return
        if (power_w := feed.number(topic, meter)) is None:
            board.notice(site, f"a value of its meter on {topic} was left out, since it is no number")
        else:
            board.report(DeviceReport(kind="site_power", device=site, power_kw=power_w / 1000))

    feed.listeners[meter.topic].append(take)
    feed.on_refused.append(lambda topic, says: board.notice(site, says) if topic == meter.topic else None)
