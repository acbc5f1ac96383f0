"""Where the console listens, and who may read and act."""

import contextlib
import hmac
import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from fleetvpp.tables.errors import InputError

ADDRESS_VARIABLE = "FLEETVPP_CONSOLE_ADDRESS"
TOKEN_VARIABLE = "FLEETVPP_CONSOLE_TOKEN"
TOKEN_FILE = "console.token"
# It travels in a URL's fragment and in a header, as it is.
TOKEN_PATTERN = r"[A-Za-z0-9._~+/=-]{16,200}"
PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


def listen(address: str | None) -> tuple[socket.socket, str]:
    """The socket and its URL. By default it takes any free port on loopback."""
    address = address or os.environ.get(ADDRESS_VARIABLE) or "127.0.0.1:0"
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
        if not host or port is None or parts.netloc != address or parts.username:
            raise ValueError
        host.encode("idna")
    except ValueError:
        raise InputError(f"console address {address!r}: expected HOST:PORT, such as 127.0.0.1:8080") from None
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise InputError(f"the console cannot listen on {address}: {cause}") from None
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return listener, f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


@dataclass
class Access:
    token: str
    on_loopback: bool
    is_given: bool = False  # The user chose the token, so it is neither stored nor shown.
    token_file: Path | None = None

    @classmethod
    def for_socket(cls, listener: socket.socket) -> Self:
        given = os.environ.get(TOKEN_VARIABLE)
        if given and not re.fullmatch(TOKEN_PATTERN, given):
            listener.close()
            raise InputError(f"{TOKEN_VARIABLE}: use 16 to 200 letters, digits and any of . _ ~ + / = -")
        return cls(given or secrets.token_urlsafe(24), _is_loopback(listener.getsockname()[0]), bool(given))

    def keep_token(self, run: Path) -> None:
        """In a file that only its owner can read. One that is there already holds, as after a restart."""
        if self.is_given:
            return
        path = run / TOKEN_FILE
        with contextlib.suppress(OSError, UnicodeError):  # The folder may be read-only.
            if not path.exists():
                with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                    file.write(self.token + "\n")
            stored, status = path.read_text().strip(), path.stat()
            # A token that came with a copied folder is no secret.
            is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077
            if is_private and re.fullmatch(TOKEN_PATTERN, stored):
                self.token, self.token_file = stored, path

    def has_token(self, headers: Mapping[str, str]) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(token.encode(), self.token.encode())

    def may_read(self, headers: Mapping[str, str]) -> bool:
        """Another site's name may resolve to loopback, and a proxy passes anyone on: both need a token."""
        try:
            host = urlsplit(f"//{headers.get('host', '')}").hostname
        except ValueError:
            host = None
        is_local = self.on_loopback and _is_loopback(host) and not any(h in headers for h in PROXY_HEADERS)
        return is_local or self.has_token(headers)


def is_cross_site(headers: Mapping[str, str]) -> bool:
    """As the browser itself says. Other programs send neither header."""
    if site := headers.get("sec-fetch-site"):
        return site != "same-origin"
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")
