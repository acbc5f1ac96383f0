"""Decides who may connect, and lists those who are turned away."""

import base64
import contextlib
import hmac
import logging
import re
import ssl
from collections.abc import Collection, Sequence
from http import HTTPStatus
from pathlib import Path
from urllib.parse import unquote, urlsplit

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import NegotiationError
from websockets.headers import build_www_authenticate_basic
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.ocpp.wire.dialect import DIALECTS, Dialect
from fleetvpp.gateways.ocpp.wire.frames import plain
from fleetvpp.gateways.ocpp.wire.passwords import Passwords
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.protocol.messages.field import DeviceReport
from fleetvpp.protocol.scenario.gateway import LOOPBACK_HOSTS, OcppConfig
from fleetvpp.tables.csv_table import write_table
from fleetvpp.tables.errors import InputError

log = logging.getLogger(__name__)

# Of strangers, and of each charger in the scenario.
MOST_REFUSALS = 200
MOST_REFUSALS_OF_ONE = 20
NAMELESS = "(before it gave a name)"
# OCPP's security profiles name these, and some chargers know no others.
RSA_CIPHERS = "AES128-GCM-SHA256:AES256-GCM-SHA384"


def identity_in(request: Request | None) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2]) if request else ""


def dialect_named(subprotocol: str) -> Dialect | None:
    """Chargers also write OCPP1.6 and ocpp1.6j."""
    return DIALECTS.get(re.sub(r"-?j$", "", subprotocol.lower()))


def choose_version(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    chosen = next((name for name in offered if dialect_named(name)), None)
    if offered and chosen is None:
        raise NegotiationError(f"it offers {', '.join(offered)}, and not {' or '.join(DIALECTS)}")
    return chosen


class Admission:
    def __init__(
        self, name: str, config: OcppConfig, identities: Collection[str], board: Switchboard, run: Path
    ) -> None:
        self._name = name
        self._config = config
        self._identities = identities
        self._board = board
        self._file = run / f"refused-by-{name}.csv"
        self._refusals: dict[tuple[str, str], str] = {}  # When each identity was first given each reason.
        self._passwords = Passwords(Path(config.passwords_file)) if config.passwords_file else None

    def tls(self) -> ssl.SSLContext | None:
        config, refuse = self._config, self.refuse
        if config.certificate_file is None:
            return None

        class Watched(ssl.SSLObject):
            """asyncio keeps a failed handshake to itself."""

            def do_handshake(self) -> None:
                try:
                    super().do_handshake()
                except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                    raise
                except ssl.SSLError as error:
                    hint = "; rsa_ciphers = true may help" * (error.reason == "NO_SHARED_CIPHER")
                    refuse(NAMELESS, f"its TLS handshake failed with {error.reason}{hint}")
                    raise

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.sslobject_class = Watched
        if config.rsa_ciphers:
            context.set_ciphers(
                ":".join([*(cipher["name"] for cipher in context.get_ciphers()), RSA_CIPHERS])
            )
        try:
            context.load_cert_chain(config.certificate_file, config.key_file, password="")
        except OSError as error:
            raise InputError(
                f"gateway.{self._name}.ocpp: {config.certificate_file} or its key: {error.strerror}"
            ) from None
        return context

    def check_request(self, socket: ServerConnection, request: Request) -> Response | None:
        identity = identity_in(request)
        if identity not in self._identities:
            self.refuse(identity, "it is not in the scenario")
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger.\n")
        if self._passwords is None:
            # Without passwords, any web page open on this machine could play a charger.
            origins = [urlsplit(origin) for origin in request.headers.get_all("Origin")]
            if any(o.scheme.startswith("http") and o.hostname not in LOOPBACK_HOSTS for o in origins):
                self.refuse(identity, "it names a web page as its origin, which needs a passwords_file")
                return socket.respond(HTTPStatus.FORBIDDEN, "Web pages may not connect.\n")
        elif fault := _password_fault(identity, self._passwords.of(identity), request):
            self.refuse(identity, fault)
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong password.\n")
            response.headers["WWW-Authenticate"] = build_www_authenticate_basic("OCPP")
            return response
        return None

    def check_response(self, socket: ServerConnection, request: Request, _: Response) -> None:
        """Lists those whom the websocket library turns away."""
        if error := socket.protocol.handshake_exc:
            self.refuse(identity_in(request), f"its handshake failed: {plain(error, 150)}")

    def refuse(self, identity: str, reason: str) -> None:
        identity = plain(identity, 100)
        if (identity, reason) in self._refusals:
            return
        if identity in self._identities:
            is_full = sum(known == identity for known, _ in self._refusals) >= MOST_REFUSALS_OF_ONE
        elif is_full := len(self._refusals) >= MOST_REFUSALS:
            identity = "(others)"
        if is_full:
            reason = "there were more refusals than are listed"
        if (identity, reason) in self._refusals:
            return
        self._refusals[identity, reason] = wall_time().isoformat()
        log.warning("%s turned away %r: %s. See %s", self._name, identity, reason, self._file)
        self._board.report(DeviceReport(kind="refused", device=identity, detail=reason))
        with contextlib.suppress(OSError):  # The log and the recording have it too.
            rows = [(time, *refusal) for refusal, time in self._refusals.items()]
            write_table(self._file, ("time", "identity", "reason"), rows)


def _password_fault(identity: str, password: str | None, request: Request) -> str | None:
    """A key in hexadecimal, as 1.6's AuthorizationKey is, may travel as its text or as its bytes."""
    if password is None:
        return "it has no line in the passwords file"
    forms = [password.encode()]
    with contextlib.suppress(ValueError):
        forms += filter(None, [bytes.fromhex(password)])
    login = identity.encode() + b":"
    try:
        scheme, _, encoded = request.headers["Authorization"].partition(" ")
        given = base64.b64decode(encoded.strip(), validate=True) if scheme.lower() == "basic" else login
    except (LookupError, ValueError):
        given = login
    is_right = any(hmac.compare_digest(given, login + form) for form in forms)
    return None if is_right else "its password is wrong or missing"
