"""An agent's SQLite file: a snapshot, the turns taken since, its links, its outbox and its records."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, closing
from datetime import datetime
from math import inf
from pathlib import Path
from typing import NamedTuple

from pydantic_core import to_json

from fleetvpp.protocol.messages.planning import Record
from fleetvpp.tables.errors import InputError

STATE_VERSION = 2
# The oldest then go; the recording still has them.
MOST_RECORDS = 1_000_000
# What a large turn added to the write-ahead log is given back.
MOST_IDLE_LOG_BYTES = 16 * 2**20

_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE journal (
    turn INTEGER PRIMARY KEY, time TEXT NOT NULL, woken INTEGER NOT NULL, mail TEXT NOT NULL
);
CREATE TABLE outbox (
    peer TEXT NOT NULL, sequence INTEGER NOT NULL, noun TEXT NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (peer, sequence)
);
CREATE TABLE records (time TEXT NOT NULL, entity TEXT NOT NULL, id TEXT NOT NULL, planned TEXT, actual TEXT);
CREATE VIEW current_records AS
    SELECT * FROM records WHERE rowid IN (SELECT max(rowid) FROM records GROUP BY entity, id);
PRAGMA user_version = {STATE_VERSION};
COMMIT;
"""


class JournalEntry(NamedTuple):
    time: datetime
    woken: bool
    mail: Sequence[bytes]


class Queued(NamedTuple):
    peer: str
    sequence: int
    noun: str
    body: bytes


class Store:
    def __init__(self, path: Path, survive_power_loss: bool) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._db = sqlite3.connect(path, isolation_level=None, timeout=2)
            # Two processes on one file would both claim the same sequence numbers.
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute(f"PRAGMA synchronous = {'FULL' if survive_power_loss else 'NORMAL'}")
            self._db.execute(f"PRAGMA journal_size_limit = {MOST_IDLE_LOG_BYTES}")
            (version,) = self._db.execute("PRAGMA user_version").fetchone()
            if version == 0:
                self._db.executescript(_SCHEMA)
        except sqlite3.Error as error:
            hint = "; is this agent already running?" if "locked" in str(error) else ""
            raise InputError(f"{path}: cannot open the agent's state: {error}{hint}") from None
        if version > STATE_VERSION:
            self._db.close()
            raise InputError(f"{path}: state version {version} was written by a later release of fleetvpp")
        self.version: int = version or STATE_VERSION

    def close(self) -> None:
        self._db.close()

    def transaction(self) -> AbstractContextManager[object]:
        """Use it in a `with`, which commits at its end or rolls back after an error."""
        self._db.execute("BEGIN")
        return self._db

    def fact(self, key: str) -> str | None:
        row = self._db.execute("SELECT value FROM facts WHERE key = ?", (key,)).fetchone()
        return row[0] if row else None

    def facts_under(self, prefix: str) -> list[str]:
        """In the order in which they were last set."""
        query = "SELECT value FROM facts WHERE substr(key, 1, ?) = ? ORDER BY rowid"
        return [value for (value,) in self._db.execute(query, (len(prefix), prefix))]

    def set_fact(self, key: str, value: str) -> None:
        self._db.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (key, value))

    def save_links(self, links_json: str) -> None:
        """Changes the row where it lies, which writes one page fewer than `set_fact`."""
        query = "INSERT INTO facts VALUES ('links', ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
        self._db.execute(query, (links_json,))

    def save_snapshot(self, state_json: str) -> None:
        self.set_fact("snapshot", state_json)
        self._db.execute("DELETE FROM journal")

    def save_upgraded(self, state_json: str) -> None:
        """Stores a state of this release's shape, and the version that says so, both or neither."""
        with self.transaction():
            self.save_snapshot(state_json)
            self._db.execute(f"PRAGMA user_version = {STATE_VERSION}")
        self.version = STATE_VERSION

    def append(self, entry: JournalEntry) -> None:
        mail = to_json(entry.mail).decode()  # A list of strings.
        self._db.execute(
            "INSERT INTO journal (time, woken, mail) VALUES (?, ?, ?)",
            (entry.time.isoformat(), entry.woken, mail),
        )

    def journal(self) -> list[JournalEntry]:
        rows = self._db.execute("SELECT time, woken, mail FROM journal ORDER BY turn")
        return [
            JournalEntry(datetime.fromisoformat(time), bool(woken), [m.encode() for m in json.loads(mail)])
            for time, woken, mail in rows
        ]

    def keep(self, time: datetime, records: Sequence[Record]) -> None:
        rows = [
            (time.isoformat(), r.entity, r.id, json.dumps(r.planned), json.dumps(r.actual)) for r in records
        ]
        self._db.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)
        self._db.execute(
            "DELETE FROM records WHERE rowid <= (SELECT max(rowid) FROM records) - ?", (MOST_RECORDS,)
        )

    def enqueue(self, messages: Sequence[Queued]) -> None:
        self._db.executemany("INSERT INTO outbox VALUES (?, ?, ?, ?)", messages)

    def dequeue(self, acknowledged: Mapping[str, int]) -> None:
        self._db.executemany("DELETE FROM outbox WHERE peer = ? AND sequence <= ?", acknowledged.items())

    def discard(self, messages: Sequence[Queued]) -> None:
        self._db.executemany("DELETE FROM outbox WHERE peer = ? AND sequence = ?", (m[:2] for m in messages))

    def unacknowledged(self, peer: str, most: int, after: int = 0, most_bytes: float = inf) -> list[Queued]:
        query = "SELECT * FROM outbox WHERE peer = ? AND sequence > ? ORDER BY sequence LIMIT ?"
        batch = []
        with closing(self._db.execute(query, (peer, after, most))) as rows:
            for row in rows:
                batch.append(Queued(*row))
                if (most_bytes := most_bytes - len(batch[-1].body)) <= 0:
                    break
        return batch

    def oldest(self, peer: str, after: int = 0) -> int | None:
        query = "SELECT min(sequence) FROM outbox WHERE peer = ? AND sequence > ?"
        sequence: int | None = self._db.execute(query, (peer, after)).fetchone()[0]
        return sequence

    def weigh(self, peer: str, upto: int = 2**62) -> tuple[int, int]:
        """How many messages wait for a peer, and their bytes."""
        query = "SELECT count(*), total(length(body)) FROM outbox WHERE peer = ? AND sequence <= ?"
        messages, size_bytes = self._db.execute(query, (peer, upto)).fetchone()
        return messages, int(size_bytes)

    def waiting_peers(self) -> list[str]:
        return [peer for (peer,) in self._db.execute("SELECT DISTINCT peer FROM outbox")]
