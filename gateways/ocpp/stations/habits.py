"""What has worked for each station, and what has not. It is kept in a file beside the gateway's state."""

import contextlib
import sqlite3
from pathlib import Path
from typing import TypeVar

from fleetvpp.gateways.ocpp.wire.profiles import Wording
from fleetvpp.protocol.base import Model
from fleetvpp.tables.errors import InputError

M = TypeVar("M", bound=Model)


class Habits(Model):
    about: str = ""  # Vendor, model and firmware. When they change, the rest is learned again.
    is_cleared: bool = False  # Of the profiles of any earlier back end.
    accepted: dict[str, Wording] = {}  # The last that it took, for each sort of order.
    unanswered_kinds: list[str] = []  # Of profiles; the latest last.
    fatal_steps: list[str] = []  # Of its set-up, after which the link was lost.


def open_database(path: Path) -> sqlite3.Connection:
    """Commits outlast a crash of the process. Those that must outlast a power cut ask for more."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)  # It holds drivers' cards until the back end has them.
        database = sqlite3.connect(path, isolation_level=None)
        database.executescript(
            """
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA fullfsync = ON;
            PRAGMA secure_delete = ON;
            CREATE TABLE IF NOT EXISTS facts (
                identity TEXT, name TEXT, body TEXT, PRIMARY KEY (identity, name)
            );
            """
        )
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"{path}: cannot open what the gateway keeps of its stations: {error}") from None
    return database


class Facts:
    """One station's, by name."""

    def __init__(self, database: sqlite3.Connection, identity: str) -> None:
        self._database = database
        self._identity = identity
        self._saved = dict(database.execute("SELECT name, body FROM facts WHERE identity = ?", [identity]))

    def load(self, kind: type[M]) -> M:
        return kind.model_validate_json(self._saved.get(kind.__name__, "{}"))

    def save(self, facts: Model) -> None:
        """On a full disk it goes on from memory, and the next change tries again."""
        name, body = type(facts).__name__, facts.model_dump_json()
        if self._saved.get(name) != body:
            with contextlib.suppress(sqlite3.OperationalError):
                self._database.execute("REPLACE INTO facts VALUES (?, ?, ?)", [self._identity, name, body])
                self._saved[name] = body
