"""Hosts a feed's role together with its source."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from datetime import datetime
from functools import partial

from pydantic import ValidationError

from fleetvpp.agents.runtime.health import Health
from fleetvpp.agents.runtime.host import Host, HostSettings
from fleetvpp.agents.runtime.mqtt import MqttTransport
from fleetvpp.agents.runtime.pacing import OnArrival, wall_time
from fleetvpp.agents.runtime.transport import Transport
from fleetvpp.gateways.feeds.question import Question
from fleetvpp.gateways.feeds.role import FUTURE, HISTORY, READING_WAIT, Feed
from fleetvpp.gateways.feeds.sources import FollowedTopic, Reader, Service, WatchedFile
from fleetvpp.gateways.feeds.web import FeedError
from fleetvpp.gateways.other_broker import broker_of
from fleetvpp.protocol.base import explain
from fleetvpp.protocol.messages.feeds import FeedReply, FeedRequest
from fleetvpp.protocol.payload import Payload
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

# Each message of a topic may hold other times, so they wait in line; this many at most.
MOST_WAITING = 100


class FeedHost(Host):
    def __init__(self, name: str, scenario: Scenario, settings: HostSettings, transport: Transport) -> None:
        self._config = scenario.feed[name]
        self._currency = scenario.feed_currency(name)
        self._source: Service | WatchedFile | FollowedTopic
        if self._config.source == "mqtt":
            plant_broker = transport.broker if isinstance(transport, MqttTransport) else None
            self._source = FollowedTopic(
                name, scenario, broker_of(self._config, plant_broker, f"feed.{name}")
            )
        else:
            self._source = (Service if self._config.is_a_service else WatchedFile)(name, scenario)
        self._waiting: asyncio.Queue[Callable[[], FeedReply]] = asyncio.Queue(MOST_WAITING)
        super().__init__(partial(Feed, name, scenario), settings, transport, OnArrival())
        self.on_own_mail = self._take_request

    def health(self) -> Health:
        health = super().health()
        return replace(health, fault=health.fault or self._feed_fault)

    @property
    def _feed_fault(self) -> str | None:
        assert isinstance(self.agent.role, Feed)
        return self.agent.role.fault

    async def run(self) -> None:
        if self._feed_fault:
            log.warning("%s failed before its restart, and will try again: %s", self.name, self._feed_fault)
        with contextlib.ExitStack() as stack:
            for job in (self._read_in_turn(), self._source.watch(self._take_change)):
                stack.callback(asyncio.create_task(job).cancel)
            await super().run()

    def _take_request(self, payload: Payload) -> None:
        if isinstance(payload, FeedRequest):
            self._queue(self._source.read, payload.since, payload.until)

    def _take_change(self, read: Reader) -> None:
        now = wall_time()
        self._queue(read, now - HISTORY, now + FUTURE)

    def _queue(self, read: Reader, since: datetime, until: datetime) -> None:
        if self._waiting.full():
            self._waiting.get_nowait()
            self.agent.counters.dropped += 1
        question = Question(self._config, self._currency, now=wall_time(), since=since, until=until)
        self._waiting.put_nowait(partial(read, question))

    async def _read_in_turn(self) -> None:
        while True:
            read = await self._waiting.get()
            try:
                reply = await asyncio.wait_for(_on_a_thread(read), READING_WAIT.total_seconds())
            except TimeoutError:
                reply = FeedReply(fault=f"its source gave no whole answer in {READING_WAIT.seconds} s")
            self.post(reply)


def _on_a_thread(read: Callable[[], FeedReply]) -> asyncio.Future[FeedReply]:
    """The thread is a daemon, so that a service that hangs does not hold up the plant's stop."""
    future: Future[FeedReply] = Future()
    future.set_running_or_notify_cancel()
    threading.Thread(target=lambda: future.set_result(reply_of(read)), daemon=True).start()
    return asyncio.wrap_future(future)


def reply_of(read: Callable[[], FeedReply]) -> FeedReply:
    """Whatever a source sends, the feed lives on and says what is wrong."""
    try:
        return read()
    except FeedError as error:
        return FeedReply(fault=str(error), retry_at=error.retry_at)
    except InputError as error:
        return FeedReply(fault=str(error))
    except ValidationError as error:
        return FeedReply(fault=f"its source gives an impossible value: {explain(error, most=1)}")
    except Exception as error:  # Its text is left out, since it could hold the request with its token.
        return FeedReply(fault=f"its source's answer cannot be read ({type(error).__name__})")
