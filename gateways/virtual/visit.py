"""Plays one car's stay at a virtual charger, and goes on charging through lost connections."""

import asyncio
import contextlib
from collections.abc import Callable
from datetime import UTC, datetime
from urllib.parse import unquote, urlsplit

from ocpp.exceptions import OCPPError
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.headers import build_authorization_basic
from websockets.typing import Subprotocol

from fleetvpp.gateways.ocpp.wire.handling import OCPP_UNHEARD, until_one_ends
from fleetvpp.gateways.virtual.client import Client, Client16, Client201, Visit
from fleetvpp.tables.errors import InputError

CLIENTS: dict[str, type[Client]] = {"1.6": Client16, "2.0.1": Client201}
TICK_S = 0.2
RECONNECT_S = 1.0
_REFUSALS = {401: "the password is wrong or missing", 404: "the gateway does not know this charger"}
_LOST = (OSError, WebSocketException, OCPPError)


async def play(
    url: str,
    version: str,
    password: str | None,
    visit: Visit,
    meter_every_s: float,
    stop: asyncio.Event,
    say: Callable[[str], None],
) -> None:
    """Returns when the car is full or `stop` is set, and the gateway has been told if it can be."""
    identity = _identity_in(url)
    headers = {"Authorization": build_authorization_basic(identity, password)} if password else {}
    running = asyncio.create_task(_run_wallbox(visit, say))
    try:
        while not (stop.is_set() and visit.has_booted):
            try:
                subprotocols = [Subprotocol(f"ocpp{version}")]
                async with connect(
                    url, subprotocols=subprotocols, additional_headers=headers, proxy=None
                ) as socket:
                    client = CLIENTS[version](identity, socket, logger=OCPP_UNHEARD)
                    client.visit = visit
                    await until_one_ends(client.start(), _stay(client, meter_every_s, stop, say))
                    return
            except (*_LOST, ValueError) as error:
                if not visit.has_booted:
                    refusal = isinstance(error, InvalidStatus) and _REFUSALS.get(error.response.status_code)
                    raise InputError(
                        f"{url}: {refusal or getattr(error, 'strerror', None) or error}"
                    ) from None
                await asyncio.sleep(RECONNECT_S)
    finally:
        running.cancel()


def _identity_in(url: str) -> str:
    try:
        identity = unquote(urlsplit(url).path.rpartition("/")[2])
    except ValueError:
        identity = ""
    if not url.startswith(("ws://", "wss://")) or not identity or "@" in url or ":" in identity:
        raise InputError(f"{url.rpartition('@')[2]!r}: expected ws://HOST:PORT/IDENTITY, or wss://")
    return identity


async def _run_wallbox(visit: Visit, say: Callable[[str], None]) -> None:
    box, said_a = visit.wallbox, 0.0
    while True:
        box.advance(datetime.now(UTC))
        if box.current_a != said_a:
            said_a = box.current_a
            say(f"drawing {said_a:g} A ({box.power_kw:.1f} kW), {box.register_kwh:.3f} kWh so far")
        await asyncio.sleep(TICK_S)


async def _stay(
    client: Client, meter_every_s: float, stop: asyncio.Event, say: Callable[[str], None]
) -> None:
    visit, box = client.visit, client.visit.wallbox
    if not visit.has_booted:
        await client.boot()
        visit.has_booted = True
        say("connected")
        await asyncio.sleep(RECONNECT_S)  # No driver is quicker, and the default arrives meanwhile.
    if visit.transaction is None:
        box.began = box.began or box.now
        if await client.begin():
            say("a car is plugged in")
        else:
            say("the card was refused")
            stop.set()
    while not (stop.is_set() or box.is_full):
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), meter_every_s)
        await client.meter()
    box.wanted_kwh = box.register_kwh
    await client.end()
    say(f"the car has left with {box.register_kwh:.3f} kWh")
