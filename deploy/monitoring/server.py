"""Serves /health (JSON) and /metrics (Prometheus) for the hosts of one process."""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Sequence
from dataclasses import asdict
from functools import partial
from http import HTTPStatus
from urllib.parse import urlsplit

from fleetvpp.agents.runtime.health import Health
from fleetvpp.agents.runtime.host import Host
from fleetvpp.tables.errors import InputError

METRICS_VARIABLE = "FLEETVPP_METRICS"
REQUEST_WAIT_S = 5.0
MOST_REQUEST_BYTES = 16_384


@contextlib.asynccontextmanager
async def monitored(hosts: Sequence[Host], plant: str) -> AsyncIterator[None]:
    """Adds "metrics" to their URLs. It answers on their loop, so a stuck agent is a silent one."""
    listener, url = _listen(os.environ.get(METRICS_VARIABLE) or "127.0.0.1:0")
    loop = asyncio.get_running_loop()
    server = await loop.create_server(partial(_Visit, hosts, plant), sock=listener)
    for host in hosts:
        host.urls["metrics"] = url
    try:
        yield
    finally:
        server.close()


def _listen(address: str) -> tuple[socket.socket, str]:
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or parts.port is None or parts.netloc != address:
            raise ValueError
        family = socket.AF_INET6 if ":" in parts.hostname else socket.AF_INET
        listener = socket.create_server((parts.hostname, parts.port), family=family)
    except (ValueError, TypeError):
        raise InputError(f"{METRICS_VARIABLE}: expected HOST:PORT, such as 127.0.0.1:9100") from None
    except OSError as error:
        raise InputError(f"{METRICS_VARIABLE}: cannot listen on {address}: {error.strerror}") from None
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(parts.hostname, parts.hostname)
    return listener, f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/metrics"


class _Visit(asyncio.Protocol):
    """One GET. Every agent would otherwise have to load a web framework."""

    def __init__(self, hosts: Sequence[Host], plant: str) -> None:
        self._hosts = hosts
        self._plant = plant
        self._request = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport
        asyncio.get_running_loop().call_later(REQUEST_WAIT_S, transport.abort)

    def data_received(self, data: bytes) -> None:
        self._request += data
        if b"\r\n\r\n" in self._request:
            status, kind, body = self._answer()
            head = f"HTTP/1.0 {status.value} {status.phrase}\r\nContent-Type: {kind}\r\n"
            self._transport.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
            self._transport.close()
        elif len(self._request) > MOST_REQUEST_BYTES:
            self._transport.abort()

    def _answer(self) -> tuple[HTTPStatus, str, bytes]:
        views = [host.health() for host in self._hosts]
        match self._request.replace(b"?", b" ").split(b" ")[:2]:
            case [b"GET", b"/health"]:
                agents = [asdict(view) | {"healthy": is_healthy(view)} for view in views]
                status = HTTPStatus.OK if all(map(is_healthy, views)) else HTTPStatus.SERVICE_UNAVAILABLE
                body = json.dumps({"plant": self._plant, "agents": agents})
                return status, "application/json", body.encode()
            case [b"GET", b"/metrics"]:
                from fleetvpp.deploy.monitoring.metrics import CONTENT_TYPE, metrics_text

                return HTTPStatus.OK, CONTENT_TYPE, metrics_text(views)
        return HTTPStatus.NOT_FOUND, "text/plain", b"There are /health and /metrics.\n"


def is_healthy(view: Health) -> bool:
    """A silent parent is the parent's fault: the agent carries on."""
    return view.connected and view.fault is None
