"""The hosts' health in Prometheus's text format."""

from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fleetvpp.agents.runtime.health import Health

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# A field of Health, then its metric and what that means.
_COUNTERS = (
    ("turns", "turns", "Turns taken."),
    ("turn_seconds", "turn_seconds", "Time spent deciding."),
    ("messages_in", "messages_received", "Messages received."),
    ("messages_out", "messages_sent", "Messages sent."),
    ("set_aside", "messages_set_aside", "Messages that were malformed, expired or refused."),
    ("dropped", "messages_dropped", "Messages dropped at a limit."),
)
_GAUGES = (
    ("connected", "connected", "1 while connected to the broker."),
    ("longest_turn_s", "longest_turn_seconds", "The longest turn since the process started."),
    ("outbox_messages", "outbox_messages", "Messages not yet acknowledged."),
    ("outbox_age_s", "outbox_age_seconds", "How long the oldest of them has waited."),
)


class _Hosts(Collector):
    def __init__(self, views: Sequence[Health]) -> None:
        self._views = views

    def collect(self) -> Iterator[Metric]:
        for kind, rows in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for field, name, meaning in rows:
                family = kind(f"fleetvpp_{name}", meaning, labels=["agent"])
                for view in self._views:
                    family.add_metric([view.name], float(getattr(view, field) or 0))
                yield family
        fault = GaugeMetricFamily("fleetvpp_fault", "1 while it cannot work.", labels=["agent"])
        silent = GaugeMetricFamily("fleetvpp_silent_parents", "Parents that are silent.", labels=["agent"])
        heard = GaugeMetricFamily(
            "fleetvpp_peer_silence_seconds", "Since a peer was last heard.", labels=["agent", "peer"]
        )
        for view in self._views:
            fault.add_metric([view.name], view.fault is not None)
            silent.add_metric([view.name], len(view.silent_parents))
            for peer, seconds in view.heard_ago_s.items():
                heard.add_metric([view.name, peer], seconds)
        yield from (fault, silent, heard)


def metrics_text(views: Sequence[Health]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Hosts(views))
    ProcessCollector(registry=registry)
    return generate_latest(registry)
