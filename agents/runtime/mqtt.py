"""The transport over any MQTT 3.1.1 broker: paho's client, driven by the asyncio loop."""

import asyncio
import contextlib
import logging
import secrets
import socket
import ssl
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from fleetvpp.protocol.topics import inbox_filter
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

RECONNECT_S = 0.5
ANSWER_TIMEOUT_S = 10.0
WARN_EVERY_S = 300.0
DEFAULT_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883}
# A cut network says nothing, so the kernel is told to give up. MQTT's own keep-alive cannot be this short,
# since on simulated time a solve holds up the loop that would send it.
DEAD_LINK_S = 12
_DEAD_LINK_OPTIONS = {"TCP_KEEPIDLE": 4, "TCP_KEEPINTVL": 2, "TCP_USER_TIMEOUT": DEAD_LINK_S * 1000}
_TLS_FILES = ("ca", "cert", "key")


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
            address._tls_context()  # So that a bad file is named now, and not as a broker out of reach.
        return address

    def _tls_context(self) -> ssl.SSLContext:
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

    def secure(self, client: Client) -> None:
        """Gives a client this address's login and certificates."""
        client.username_pw_set(self.username, self.password)
        if self.tls:
            client.tls_set_context(self._tls_context())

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


class Connection:
    """One session with the broker. Every way in which it fails is an OSError."""

    def __init__(self, broker: BrokerAddress, identifier: str) -> None:
        self._broker = broker
        self._loop = asyncio.get_running_loop()
        self._answers: asyncio.Queue[str | None] = asyncio.Queue()  # None for yes, or else the fault.
        self.client = client = Client(CallbackAPIVersion.VERSION2, identifier, reconnect_on_failure=False)
        broker.secure(client)
        client.on_connect = lambda _c, _u, _flags, code, _p: self._answer(code)
        client.on_subscribe = lambda _c, _u, _id, codes, _p: self._answer(codes[0])
        client.on_disconnect = self._lost

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[Self]:
        await asyncio.to_thread(self.client.connect, self._broker.host, self._broker.port)
        connection = self.client.socket()
        if not isinstance(connection, socket.socket):
            raise ConnectionError("it closed the connection")
        self._socket, self._number = connection, connection.fileno()
        # Without it, each round trip waits 40 ms or more for Nagle's algorithm.
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _DEAD_LINK_OPTIONS.items():
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self.client.on_socket_close = lambda *_: self._stop_watching()
        self._loop.add_reader(self._number, self._read)
        try:
            await self._expect_yes()
            yield self
        finally:
            self.client.disconnect()
            if self.client.socket():
                self._stop_watching()
                connection.close()
            self.client.on_socket_close = self.client.on_disconnect = None

    async def subscribe(self, topic_filter: str) -> None:
        self.client.subscribe(topic_filter)
        await self._expect_yes()

    async def stay(self) -> None:
        """Keeps the session alive until it is lost."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(1):
                    raise ConnectionError(await self._answers.get())
            self.client.loop_misc()

    def publish(self, topic: str, body: bytes) -> None:
        self.client.publish(topic, body)
        self._after_traffic()

    async def _expect_yes(self) -> None:
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT_S):
                fault = await self._answers.get()
        except TimeoutError:
            fault = f"it did not answer in {ANSWER_TIMEOUT_S:g} s"
        if fault:
            raise ConnectionError(fault)

    def _answer(self, code: Any) -> None:
        self._answers.put_nowait(f"it refused us: {code}" if code.is_failure else None)

    def _lost(self, *_: Any) -> None:
        # It may come from the thread that connects.
        self._loop.call_soon_threadsafe(self._answers.put_nowait, "it closed the connection")

    def _read(self) -> None:
        self.client.loop_read()
        # TLS may hold decrypted bytes that the loop cannot see.
        while self.client.socket() and self._broker.tls and self._socket.pending():  # type: ignore[attr-defined]
            self.client.loop_read()
        self._after_traffic()

    def _write(self) -> None:
        self._loop.remove_writer(self._number)
        self.client.loop_write()
        self._after_traffic()

    def _after_traffic(self) -> None:
        if not self.client.socket():
            return
        if self.client.want_write():
            self._loop.add_writer(self._number, self._write)
        if hasattr(socket, "TCP_QUICKACK"):
            # A broker without TCP_NODELAY holds its next packet until we acknowledge the last.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _stop_watching(self) -> None:
        self._loop.remove_reader(self._number)
        self._loop.remove_writer(self._number)


class MqttTransport:
    """Uses QoS 0 and clean sessions: hosts acknowledge end to end, after storing, which no broker can."""

    def __init__(self, broker: BrokerAddress, plant: str, name: str, first_contact_s: float = 5.0) -> None:
        self._broker = broker
        self._plant = plant
        self._name = name
        self._first_contact_s = first_contact_s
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
            connection = Connection(self._broker, self._identifier)
            connection.client.on_message = lambda _c, _u, m: deliver(m.topic, bytes(m.payload))
            try:
                async with connection.opened():
                    await connection.subscribe(inbox_filter(self._plant, self._name))
                    self._connection, give_up_at = connection, None
                    connected()
                    await connection.stay()
            except OSError as error:
                if give_up_at is not None and time.monotonic() >= give_up_at:
                    raise self._broker.unreachable(error) from None
                if self._connection:
                    log.warning("%s lost the broker at %s and is reconnecting", self._name, self._broker)
                    warn_at = time.monotonic() + ANSWER_TIMEOUT_S
                elif time.monotonic() >= warn_at:
                    log.warning("%s %s; it keeps trying", self._name, self._broker.unreachable(error))
                    warn_at = time.monotonic() + WARN_EVERY_S
            finally:
                self._connection = None
            await asyncio.sleep(RECONNECT_S)

    def publish(self, topic: str, body: bytes) -> None:
        if self._connection:
            self._connection.publish(topic, body)
