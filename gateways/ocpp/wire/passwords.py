"""A file of lines IDENTITY:PASSWORD. It is read again when it changes, so a new one needs no restart."""

import logging
from pathlib import Path

from fleetvpp.tables.errors import InputError
from fleetvpp.tables.text import read_text

log = logging.getLogger(__name__)


def read_passwords(path: Path) -> dict[str, str]:
    passwords = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        identity, colon, password = line.strip().partition(":")
        if colon and not identity.startswith("#"):
            passwords[identity] = password
        elif identity and not identity.startswith("#"):
            raise InputError(f"{path}, line {number}: expected IDENTITY:PASSWORD")
    return passwords


class Passwords:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._passwords: dict[str, str] = {}
        self._changed_ns = 0
        self._load()

    def of(self, identity: str) -> str | None:
        try:
            self._load()
        except InputError as error:
            log.warning("The gateway keeps the passwords that it had: %s", error)
        return self._passwords.get(identity)

    def _load(self) -> None:
        try:
            changed_ns = self._path.stat().st_mtime_ns
        except OSError as error:
            raise InputError(f"{self._path}: {error.strerror}") from None
        if changed_ns != self._changed_ns:
            self._passwords = read_passwords(self._path)
            self._changed_ns = changed_ns
