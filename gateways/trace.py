"""Writes what passes between the gateway and one device to a file, without passwords or cards."""

import hashlib
import json
import logging
import re
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.protocol.messages.chargers import SECRET_SETTING

log = logging.getLogger(__name__)

TRACE_LASTS = timedelta(minutes=15)
MOST_BYTES = 10 * 2**20  # Then the file becomes NAME.old, in place of the one before.
HIDDEN = "(hidden)"
_CARD = re.compile(r"id_?tag$|id_?token$|rfid|emaid", re.IGNORECASE)
# Free text and blobs, which may hold a card or a login: signed readings and vendors' data among them.
_OPAQUE = re.compile(r"data$|^exi|certificate$|^csr$|^apn$|^vpn$|^techInfo$", re.IGNORECASE)
_LOGIN_IN_URL = re.compile(r"(?<=://)[^/\s]*@|(?<=\?)\S+")
_CARD_SALT = secrets.token_bytes(16)


def without_secrets(value: Any, key: str = "") -> Any:
    """A card becomes a mark that stays the same while the gateway runs."""
    if isinstance(value, list):
        return [without_secrets(item, key) for item in value]
    if SECRET_SETTING.search(key) or (_OPAQUE.search(key) and (key == "data" or isinstance(value, str))):
        return HIDDEN
    if isinstance(value, dict):
        variable = value.get("variable")
        setting = str(variable.get("name") if isinstance(variable, dict) else value.get("key"))
        is_secret = (
            SECRET_SETTING.search(setting) or _CARD.search(setting) or value.get("format") == "SignedData"
        )
        return {
            name: HIDDEN if is_secret and name.lower().endswith("value") else without_secrets(item, name)
            for name, item in value.items()
        }
    if _CARD.search(key):
        return f"card-{hashlib.sha256(_CARD_SALT + ascii(value).encode()).hexdigest()[:6]}"
    return _LOGIN_IN_URL.sub(HIDDEN, value) if isinstance(value, str) and "://" in value else value


class Trace:
    def __init__(self, folder: Path, device: str, is_always_on: bool) -> None:
        self.path = folder / f"trace-{quote(device, safe='')[:200]}.log"
        self._until = datetime.max.replace(tzinfo=UTC) if is_always_on else None

    def switch_on(self) -> tuple[bool, str]:
        """Returns whether that worked, and what to tell the operator."""
        try:
            self.path.touch()
        except OSError as error:
            return False, f"{self.path.name} cannot be written: {error.strerror}."
        until = wall_time() + TRACE_LASTS
        self._until = max(until, self._until or until)
        return True, f"For 15 minutes its messages go to {self.path.name} in the gateway's run folder."

    @property
    def is_on(self) -> bool:
        return self._until is not None and wall_time() < self._until

    def write(self, direction: str, content: Any) -> None:
        line = (
            f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ} {direction} {json.dumps(without_secrets(content))}\n"
        )
        try:
            with self.path.open("a", encoding="ascii", errors="replace") as file:
                file.write(line)
                is_full = file.tell() > MOST_BYTES
            if is_full:
                self.path.replace(self.path.with_suffix(".old"))
        except OSError as error:
            self._until = None
            log.warning("The trace in %s has ended: %s", self.path, error.strerror)
