"""Opens a station's connection to the back end, under the station's own identity and password."""

import asyncio
import base64
import ssl
from pathlib import Path
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from fleetvpp.gateways.ocpp.wire.passwords import Passwords
from fleetvpp.gateways.ocpp.wire.peer import MOST_FRAME_BYTES, WEBSOCKETS_UNHEARD
from fleetvpp.protocol.scenario.gateway import OcppConfig
from fleetvpp.tables.errors import InputError

# When a back end returns, all its stations dial at once.
MOST_AT_ONCE = 20
BINARY = "hex:"


class Dialler:
    def __init__(self, config: OcppConfig) -> None:
        self._url = str(config.back_end_url).rstrip("/")
        self._turns = asyncio.Semaphore(MOST_AT_ONCE)
        path = config.back_end_passwords_file
        self._passwords = Passwords(Path(path)) if path else None
        try:
            is_secure = self._url.startswith("wss:")
            self._tls = ssl.create_default_context(cafile=config.back_end_ca_file) if is_secure else None
        except OSError as error:
            raise InputError(
                f"{config.back_end_ca_file}: expected certificates in PEM: {error.strerror}"
            ) from None

    async def dial(self, identity: str, version: str) -> ClientConnection:
        async with self._turns:
            return await connect(
                f"{self._url}/{quote(identity, safe='')}",
                subprotocols=[Subprotocol(version)],
                additional_headers=self._login(identity),
                ssl=self._tls,
                proxy=None,
                compression=None,
                max_size=MOST_FRAME_BYTES,
                ping_interval=None,
                close_timeout=0.5,
                logger=WEBSOCKETS_UNHEARD,
            )

    def _login(self, identity: str) -> dict[str, str]:
        password = self._passwords.of(identity) if self._passwords else None
        if not password:
            return {}
        key = (
            bytes.fromhex(password.removeprefix(BINARY)) if password.startswith(BINARY) else password.encode()
        )
        return {"Authorization": f"Basic {base64.b64encode(identity.encode() + b':' + key).decode()}"}
