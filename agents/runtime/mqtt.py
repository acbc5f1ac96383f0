"""The transport over any MQTT 3.1.1 broker, on aiomqtt."""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from fleetvpp.agents.runtime.parts import Joiner, Splitter
from fleetvpp.protocol.scenario.names import OUTSIDERS
from fleetvpp.protocol.topics import address_of, inbox_filter
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

RECONNECT_S = 0.5
ANSWER_TIMEOUT_S = 10.0
WARN_EVERY_S = 300.0
LEAVE_S = 1.0
# aiomqtt looks through all the messages in flight for each new one, so the rest wait their turn.
MOST_SENDING = 100
# What MQTT allows for a message's topic and body together.
MOST_PACKET_BYTES = 2**28 - 3
DEFAULT_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883}
# A cut network says nothing, so the kernel is told to give up. MQTT's own keep-alive cannot be this short,
# since on simulated time a solve holds up the loop that would send it.
DEAD_LINK_S = 12
_DEAD_LINK_OPTIONS = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 2, "TCP_USER_TIMEOUT": DEAD_LINK_S * 1000}
_SOCKET_OPTIONS = [
    (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),  # Or each round trip waits 40 ms for Nagle's algorithm.
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *(
        (socket.IPPROTO_TCP, getattr(socket, option), value)
        for option, value in _DEAD_LINK_OPTIONS.items()
        if hasattr(socket, option)
    ),
]
_TLS_FILES = ("ca", "cert", "key")


class RefusedTopicError(ConnectionError):
    pass


class _BadUrlError(InputError):
    pass


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None  # By default the system's authorities are trusted.
    certificate_file: Path | None = None
    key_file: Path | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        """`file:PATH` names a file that holds the URL, whose own paths are then relative to that file."""
        folder = Path()
        if url.startswith("file:") and not url.removeprefix("file:").isdigit():
            path = Path(url.removeprefix("file:"))
            try:
                url, folder = path.read_text(encoding="utf-8", errors="replace").strip(), path.parent
            except OSError as error:
                raise InputError(f"{path}: cannot read the broker's URL: {error.strerror}") from None
            try:
                return cls._from_url(url, folder)
            except _BadUrlError:  # The file may hold anything, such as a key, so none of it is shown.
                raise InputError(f"{path}: expected mqtt://HOST:PORT or mqtts://HOST:PORT in it") from None
        return cls._from_url(url, folder)

    @classmethod
    def _from_url(cls, url: str, folder: Path) -> Self:
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = parts.port or DEFAULT_PORTS[parts.scheme]
            if not parts.hostname or parts.scheme not in DEFAULT_PORTS or parts.path.strip("/"):
                raise ValueError
            parts.hostname.encode("idna")
        except (ValueError, KeyError):
            shown = url.rpartition("@")[2]
            raise _BadUrlError(f"broker {shown!r}: expected mqtt://HOST:PORT or mqtts://HOST:PORT") from None
        username, password = (unquote(x) if x else None for x in (parts.username, parts.password))
        query = dict(parse_qsl(parts.query))
        ca, certificate, key = (folder / query[name] if name in query else None for name in _TLS_FILES)
        address = cls(parts.hostname, port, parts.scheme == "mqtts", username, password, ca, certificate, key)
        if (ca or certificate or key) and not address.tls:
            raise InputError(f"broker {address}: ca, cert and key need mqtts://")
        if key and not certificate:
            raise InputError(f"broker {address}: key needs cert")
        if ca or certificate:
            address.tls_context()  # So that a bad file is named now, and not as a broker out of reach.
        return address

    def tls_context(self) -> ssl.SSLContext:
        files = [self.ca_file]
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.certificate_file:
                files = [self.certificate_file, self.key_file]
                # With no password given, OpenSSL would wait at the terminal for one.
                context.load_cert_chain(self.certificate_file, self.key_file, password="")
        except OSError as error:
            cause = "expected PEM, with a matching key that has no passphrase"
            cause = cause if isinstance(error, ssl.SSLError) else str(error.strerror)
            raise InputError(f"{' or '.join(str(file) for file in files if file)}: {cause}") from None
        return context

    def __str__(self) -> str:
        """Without credentials, so that it is safe in logs and files."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    def unreachable(self, error: OSError) -> InputError:
        return InputError(f"cannot use the MQTT broker at {self}: {error.strerror or error}")

    async def check(self) -> None:
        try:
            async with Connection(self, f"fleetvpp-check-{time.time_ns()}").opened():
                pass
        except OSError as error:
            raise self.unreachable(error) from None


class _Client(aiomqtt.Client):
    """Holds every use of aiomqtt's private parts: its socket, and the failures that it mishandles."""

    def set_socket_option(self, level: int, option: int, value: int) -> None:
        if isinstance(connection := self._client.socket(), socket.socket):
            connection.setsockopt(level, option, value)

    def hang_up(self) -> None:
        """Ends the link. aiomqtt leaves it open if the broker never answered, or never took our goodbye."""
        if isinstance(connection := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        # aiomqtt would go on waiting for the answer of a broker that has hung up.
        if not self._connected.done():
            self._connected.set_exception(ConnectionError("it closed the connection"))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **named)
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # Or asyncio logs it, if the session was already being left.

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # aiomqtt would watch the socket's number even if the link was lost in between.
        def watch() -> None:
            if client.socket() is sock:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)


class Connection:
    """One session with the broker. Every way in which it fails is an OSError.

    `on_message` is given each message's topic and body, and whether the broker had retained it.
    """

    def __init__(
        self,
        broker: BrokerAddress,
        identifier: str,
        on_message: Callable[[str, bytes, bool], None] = lambda *_: None,
    ) -> None:
        self._on_message = on_message
        self._sending: set[asyncio.Task[None]] = set()
        self._client = _Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=identifier,
            tls_context=broker.tls_context() if broker.tls else None,
            socket_options=_SOCKET_OPTIONS,
            max_concurrent_outgoing_calls=MOST_SENDING,
            timeout=math.inf,  # Its own time limits can swallow a cancellation on Python 3.11.
        )
        self._client.pending_calls_threshold = MOST_SENDING

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        try:
            async with _answered():
                await self._client.__aenter__()
            self._receiving = asyncio.create_task(self._receive())
            try:
                yield self
            finally:
                await self._leave()
        finally:
            self._client.hang_up()

    async def subscribe(self, topic_filter: str) -> None:
        subscribing = asyncio.create_task(self._client.subscribe(topic_filter))
        try:
            async with _answered():
                await asyncio.wait([subscribing, self._receiving], return_when=asyncio.FIRST_COMPLETED)
                if not subscribing.done():
                    await self.stay()
                code: Any = subscribing.result()[0]
        finally:
            subscribing.cancel()
        if code.is_failure:
            raise RefusedTopicError(f"it refused us {topic_filter}: {code}")

    async def stay(self) -> None:
        """Waits until the session is lost."""
        await asyncio.wait([self._receiving])
        raise ConnectionError("it closed the connection")

    def publish(self, topic: str, body: bytes, retain: bool = False) -> None:
        """Returns at once. Messages leave in the order in which they were given."""
        if len(topic.encode()) + len(body) > MOST_PACKET_BYTES:
            raise ValueError("the message is larger than MQTT carries")
        sending = asyncio.create_task(self._send(topic, body, retain))
        self._sending.add(sending)
        sending.add_done_callback(self._sending.discard)

    async def _send(self, topic: str, body: bytes, retain: bool) -> None:
        with contextlib.suppress(aiomqtt.MqttError):  # A lost session shows in `stay`.
            await self._client.publish(topic, body, retain=retain)
            self._acknowledge_at_once()

    async def _receive(self) -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            async for message in self._client.messages:
                self._acknowledge_at_once()
                try:
                    self._on_message(message.topic.value, message.payload, message.retain)
                except Exception:
                    log.exception("A message on %r could not be taken", message.topic.value)

    def _acknowledge_at_once(self) -> None:
        """A broker without TCP_NODELAY holds its next packet until we acknowledge the last."""
        if hasattr(socket, "TCP_QUICKACK"):
            self._client.set_socket_option(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    async def _leave(self) -> None:
        """Sends what still waits, such as an agent's last acknowledgements, if the broker takes it soon."""
        try:
            with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(LEAVE_S):
                    if self._sending and not self._receiving.done():
                        await asyncio.wait(self._sending)
                    await self._client.__aexit__(None, None, None)
        finally:
            for task in (self._receiving, *self._sending):
                task.cancel()


@contextlib.asynccontextmanager
async def _answered() -> AsyncIterator[None]:
    """Turns the broker's refusal or silence into a ConnectionError."""
    try:
        async with asyncio.timeout(ANSWER_TIMEOUT_S):
            yield
    except TimeoutError:
        raise ConnectionError(f"it did not answer in {ANSWER_TIMEOUT_S:g} s") from None
    except MqttConnectError as error:
        raise ConnectionError(f"it refused us: {error.rc}") from None
    except aiomqtt.MqttError as error:
        cause = error.__context__
        raise (cause if isinstance(cause, OSError) else ConnectionError(str(error))) from None


class MqttTransport:
    """Uses QoS 0 and clean sessions: hosts acknowledge end to end, after storing, which no broker can."""

    def __init__(
        self,
        broker: BrokerAddress,
        plant: str,
        name: str,
        first_contact_s: float = 5.0,
        outsiders: Collection[str] = OUTSIDERS,
    ) -> None:
        self._broker = broker
        self._plant = plant
        self._name = name
        self._first_contact_s = first_contact_s
        self._outsiders = outsiders
        self._splitter = Splitter()
        self._joiner = Joiner()
        self._named_topics: set[str] = set()
        self._connection: Connection | None = None
        # A broker drops a client when another takes its id, so the id must not be one that others can guess.
        self._identifier = f"fleetvpp-{plant}-{name}-{secrets.token_hex(8)}"

    @property
    def broker(self) -> BrokerAddress:
        return self._broker

    @property
    def is_connected(self) -> bool:
        return self._connection is not None

    async def run(self, deliver: Callable[[str, bytes], None], connected: Callable[[], None]) -> None:
        """Gives up only if the broker has never answered; later it reconnects for ever."""
        give_up_at: float | None = time.monotonic() + self._first_contact_s
        warn_at = time.monotonic() + ANSWER_TIMEOUT_S
        while True:
            connection = Connection(self._broker, self._identifier, partial(self._take, deliver))
            opened_at = time.monotonic()
            try:
                async with connection.opened():
                    await connection.subscribe(inbox_filter(self._plant, self._name))
                    self._connection, give_up_at = connection, None
                    connected()
                    await connection.stay()
            except OSError as error:
                if give_up_at is not None and time.monotonic() >= give_up_at:
                    raise self._broker.unreachable(error) from None
                if self._splitter.learn_from_loss(time.monotonic() < opened_at + ANSWER_TIMEOUT_S):
                    said = "%s takes the broker to cap packets, and sends messages over %d bytes in parts"
                    log.warning(said, self._name, self._splitter.most_bytes)
                elif self._connection:
                    log.warning("%s lost the broker at %s and is reconnecting", self._name, self._broker)
                    warn_at = time.monotonic() + ANSWER_TIMEOUT_S
                elif time.monotonic() >= warn_at:
                    log.warning("%s %s; it keeps trying", self._name, self._broker.unreachable(error))
                    warn_at = time.monotonic() + WARN_EVERY_S
            finally:
                self._connection = None
            await asyncio.sleep(RECONNECT_S)

    def publish(self, topic: str, body: bytes) -> None:
        if self._connection is None:
            return
        packets = self._splitter.packets(body)
        if len(packets) > 1 and address_of(topic).destination in self._outsiders:
            if len(body) > (self._splitter.most_bytes or math.inf):
                self._name_once(
                    topic, f"cannot send {len(body):,} bytes past the broker's cap to an outsider"
                )
                return
            packets = [body]  # An outsider cannot join parts.
        for packet in packets:
            self._connection.publish(topic, packet)

    def _take(
        self, deliver: Callable[[str, bytes], None], topic: str, packet: bytes, is_retained: bool
    ) -> None:
        if is_retained:  # It was obeyed when it was published, or is too old by now.
            self._name_once(topic, "does not obey a retained message; clear it")
        elif (body := self._joiner.take(topic, packet)) is not None:
            deliver(topic, body)

    def _name_once(self, topic: str, fault: str) -> None:
        if topic not in self._named_topics and len(self._named_topics) < 1000:
            self._named_topics.add(topic)
            log.warning("%s %s, on %r", self._name, fault, topic[:300])
