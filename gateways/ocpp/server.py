"""Admits the scenario's chargers over websockets, and lists those that it turns away."""

import contextlib
import hmac
import logging
import ssl
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote, urlsplit

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed, InvalidHeader, NegotiationError
from websockets.headers import build_www_authenticate_basic, parse_authorization_basic
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.ocpp.station import Plug, Station, Surroundings
from fleetvpp.gateways.ocpp.v16 import Station16
from fleetvpp.gateways.ocpp.v201 import Station201
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario.gateway import LOOPBACK_HOSTS, OCPP, GatewayConfig
from fleetvpp.tables.csv_table import write_table
from fleetvpp.tables.errors import InputError
from fleetvpp.tables.text import read_text

log = logging.getLogger(__name__)
# The library logs a traceback for each port scan and broken handshake.
_UNHEARD = logging.Logger("websockets", logging.CRITICAL)

VERSIONS: dict[str, type[Station]] = {"ocpp1.6": Station16, "ocpp2.0.1": Station201}
MOST_FRAME_BYTES = 1 << 20
MOST_REFUSALS = 200
# A link that has died without a word is noticed within twice this.
PING_S = 30


def read_passwords(path: Path) -> dict[str, str]:
    passwords = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        identity, colon, password = line.strip().partition(":")
        if colon and not identity.startswith("#"):
            passwords[identity] = password
        elif identity and not identity.startswith("#"):
            raise InputError(f"{path}, line {number}: expected IDENTITY:PASSWORD")
    return passwords


def _identity(request: Request | None) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2]) if request else ""


def _choose_version(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    if offered and not any(name in VERSIONS for name in offered):
        raise NegotiationError(f"expected one of {', '.join(VERSIONS)}")
    return next((name for name in offered if name in VERSIONS), None)


class OcppServer:
    def __init__(self, name: str, gateway: GatewayConfig, board: Switchboard, refused_file: Path) -> None:
        self._name, self._config, self._refused_file = name, gateway.ocpp, refused_file
        self._around = Surroundings(gateway, board, self._refuse)
        self._plugs: dict[str, dict[int, Plug]] = defaultdict(dict)  # by identity, then connector
        for site in gateway.sites.values():
            for key, charger in site.chargers.items():
                if charger.adapter == OCPP:
                    self._plugs[charger.device or key][charger.connector] = Plug(key, charger, site.voltage_v)
        self._stations: dict[str, Station] = {}
        self._refusals: dict[tuple[str, str], str] = {}
        self._passwords: dict[str, str] = {}
        self._passwords_changed_ns = 0

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[str]:
        """Yields its URL."""
        config, tls = self._config, self._tls()
        self._load_passwords()
        try:
            server = await serve(
                self._serve,
                config.host,
                config.port,
                ssl=tls,
                process_request=self._check,
                select_subprotocol=_choose_version,
                compression=None,
                server_header=None,
                max_size=MOST_FRAME_BYTES,
                ping_interval=PING_S,
                ping_timeout=PING_S,
                close_timeout=0.5,
                logger=_UNHEARD,
                backlog=1024,
            )
        except OSError as error:
            raise InputError(
                f"gateway.{self._name}.ocpp: cannot listen on {config.host}:{config.port}: {error.strerror}"
            ) from None
        async with server:
            host = f"[{config.host}]" if ":" in config.host else config.host
            yield f"{'wss' if tls else 'ws'}://{host}:{next(iter(server.sockets)).getsockname()[1]}"

    def _tls(self) -> ssl.SSLContext | None:
        if self._config.certificate_file is None:
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self._config.certificate_file, self._config.key_file, password="")
        except OSError as error:
            raise InputError(
                f"gateway.{self._name}.ocpp: {self._config.certificate_file} or its key: {error.strerror}"
            ) from None
        return context

    def _load_passwords(self) -> None:
        """The file is read again when it changes, so that a new password needs no restart."""
        if self._config.passwords_file:
            path = Path(self._config.passwords_file)
            try:
                changed_ns = path.stat().st_mtime_ns
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
            if changed_ns != self._passwords_changed_ns:
                self._passwords, self._passwords_changed_ns = read_passwords(path), changed_ns

    def _check(self, socket: ServerConnection, request: Request) -> Response | None:
        identity = _identity(request)
        if identity not in self._plugs:
            self._refuse(identity, "it is not in the scenario")
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger.\n")
        if self._config.passwords_file is None:
            # Without passwords, any web page open on this machine could play a charger.
            origins = [urlsplit(origin) for origin in request.headers.get_all("Origin")]
            if any(o.scheme.startswith("http") and o.hostname not in LOOPBACK_HOSTS for o in origins):
                return socket.respond(HTTPStatus.FORBIDDEN, "Web pages may not connect.\n")
        elif fault := self._password_fault(identity, request):
            self._refuse(identity, fault)
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong password.\n")
            response.headers["WWW-Authenticate"] = build_www_authenticate_basic("OCPP")
            return response
        return None

    def _password_fault(self, identity: str, request: Request) -> str | None:
        try:
            self._load_passwords()
        except InputError as error:
            log.warning("%s keeps the passwords that it had: %s", self._name, error)
        if identity not in self._passwords:
            return "it has no line in the passwords file"
        try:
            user, password = parse_authorization_basic(request.headers["Authorization"])
        except (LookupError, InvalidHeader, ValueError):
            user, password = identity, ""
        is_right = hmac.compare_digest(password.encode(), self._passwords[identity].encode())
        return None if is_right and user == identity else "its password is wrong or missing"

    def _refuse(self, identity: str, reason: str) -> None:
        identity = identity[:100]
        if (identity, reason) in self._refusals or len(self._refusals) >= MOST_REFUSALS:
            return
        self._refusals[identity, reason] = wall_time().isoformat()
        log.warning("%s turned away %r: %s. See %s", self._name, identity, reason, self._refused_file)
        self._around.board.report(DeviceReport(kind="refused", device=identity, detail=reason))
        with contextlib.suppress(OSError):  # The log and the recording have it too.
            rows = [(time, *refusal) for refusal, time in self._refusals.items()]
            write_table(self._refused_file, ("time", "identity", "reason"), rows)

    async def _serve(self, socket: ServerConnection) -> None:
        identity = _identity(socket.request)
        if socket.subprotocol is None:
            log.warning("%r names no subprotocol, and is taken to speak OCPP 1.6", identity)
        # A charger that connects again has lost its earlier link, whether or not we have noticed.
        if earlier := self._stations.get(identity):
            earlier.hang_up()
            earlier.socket.transport.abort()
        version = VERSIONS[socket.subprotocol or "ocpp1.6"]
        station = self._stations[identity] = version(identity, socket, self._plugs[identity], self._around)
        try:
            await station.serve()
        except ConnectionClosed:
            pass
        except Exception:
            log.exception("%s dropped %r after a fault of its own", self._name, identity)
        finally:
            if self._stations.get(identity) is station:
                del self._stations[identity]
