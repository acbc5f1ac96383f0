"""Hosts a gateway's role together with its sockets."""

import asyncio
import contextlib
import logging
import resource
from functools import partial
from itertools import chain
from pathlib import Path

from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.mqtt import BrokerAddress, MqttTransport
from fleetvpp.agents.runtime.pacing import OnArrival
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.gateways.mqtt.adapters import Topics
from fleetvpp.gateways.mqtt.devices import MqttCharger
from fleetvpp.gateways.mqtt.feed import Feed
from fleetvpp.gateways.mqtt.meters import follow_meter
from fleetvpp.gateways.other_broker import broker_of
from fleetvpp.gateways.role import Gateway
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.gateways.trace import Trace
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.gateway import OCPP, OtherBroker

log = logging.getLogger(__name__)

LAST_READINGS_WAIT_S = 1.5


def allow_many_sockets() -> None:
    """Each charger is an open file, and the usual limit is 1,024."""
    with contextlib.suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class GatewayHost(Host):
    def __init__(
        self, name: str, scenario: Scenario, settings: HostSettings, transport: Transport, run: Path
    ) -> None:
        self._config = scenario.gateway[name]
        self._run = run
        self._stations_file = settings.state_file.with_suffix(".stations")
        self._board = Switchboard(self.post)
        self._plant_broker = transport.broker if isinstance(transport, MqttTransport) else None
        self._feeds: dict[BrokerAddress, list[Feed]] = {}
        self._devices: list[MqttCharger] = []
        self._leaving: asyncio.Task[None] | None = None
        for site_name, site in self._config.sites.items():
            place = f"gateway.{name}.sites.{site_name}"
            if site.meter:
                feed = self._feed(site.meter, {site.meter.topic}, f"{place}.meter")
                follow_meter(site_name, site.meter, feed, self._board)
            for key, charger in site.chargers.items():
                if charger.adapter != OCPP:
                    topics = Topics.of(scenario.name, self._config, key, charger)
                    device = MqttCharger(
                        key,
                        topics,
                        watts_per_a=site.power_kw(key, 1000),
                        least_a=charger.min_current_a,
                        feed=self._feed(charger, topics.heard, f"{place}.chargers.{key}"),
                        board=self._board,
                        trace=Trace(run, key, charger.trace),
                    )
                    self._devices.append(device)
        super().__init__(partial(Gateway, name, scenario), settings, transport, OnArrival())
        self.on_own_mail = self._board.take

    def _feed(self, device: OtherBroker, topics: set[str], place: str) -> Feed:
        """All of a device's topics are on one connection, which keeps them in their order."""
        broker = broker_of(device, self._plant_broker, place)
        feeds = self._feeds.setdefault(broker, [])
        if not feeds or not feeds[-1].has_room_for(topics):
            feeds.append(Feed(broker))
        return feeds[-1]

    async def _watch_silences(self) -> None:
        while self._devices:
            await asyncio.sleep(self._settings.tick_s)
            for device in self._devices:
                device.check_silence()

    async def run(self) -> None:
        allow_many_sockets()
        self._board.report(DeviceReport(kind="restarted"))
        async with contextlib.AsyncExitStack() as stack:
            if self._config.has_ocpp:
                from fleetvpp.gateways.ocpp.server import OcppServer

                server = OcppServer(self.name, self._config, self._board, self._run, self._stations_file)
                self.urls["ocpp"] = await stack.enter_async_context(server.serving())
                log.warning("%s takes OCPP chargers at %s/IDENTITY", self.name, self.urls["ocpp"])
            stack.callback(asyncio.create_task(self._watch_silences()).cancel)
            for feed in chain(*self._feeds.values()):
                stack.callback(asyncio.create_task(feed.run()).cancel)
            for device in self._devices:
                stack.callback(device.stop_commanding)
            await super().run()

    def stop(self) -> None:
        self._leaving = self._leaving or asyncio.create_task(self._send_last_readings())

    async def _send_last_readings(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._board.store(DeviceReport(kind="stopping")), LAST_READINGS_WAIT_S)
        super().stop()
