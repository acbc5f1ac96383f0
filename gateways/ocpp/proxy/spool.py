"""Keeps a station's billing calls, in their order, until its back end has answered each.

A call that the station sends again is known by its fingerprint, and goes to the back end once.
In OCPP 1.6 the back end names a transaction. One that began without it has our name at the station,
so a start keeps both names, and later calls are rewritten on their way.
"""

import contextlib
import hashlib
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.wire.frames import Json, at

# Delivered calls of each action are remembered, to know one that is sent again.
KEPT_CALLS = 200
PRUNE_EVERY = 100
# With this many waiting, about a week's worth, readings that nobody has signed are no longer kept.
MOST_WAITING = 20_000
_COLUMNS = "number, action, fingerprint, payload, answer, own_name, their_name, progress"


class Progress(IntEnum):
    WAITING = 0
    DELIVERED = 1
    GIVEN_UP = 2  # It stays in the file, whole.


@dataclass
class Entry:
    number: int
    action: str
    fingerprint: str
    payload: Json
    answer: Json | None = None
    own_name: str | None = None  # Of its transaction, at the station
    their_name: str | None = None  # and at the back end.
    progress: Progress = Progress.WAITING


def fingerprint(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def transaction_name(transaction_id: Any) -> str | None:
    """In 1.6, a charger that has not got its id yet says -1 or 0."""
    number = int(as_number(transaction_id) or 0)
    return str(number) if number > 0 else None


def _fingerprint_of(action: str, payload: Json) -> str:
    """A repeat may differ in what does not matter, such as a mark that it was sent late."""
    keys = {
        "StartTransaction": ("connectorId", "idTag", "meterStart", "timestamp"),
        "StopTransaction": ("transactionId", "meterStop", "timestamp"),
        "TransactionEvent": ("eventType", "seqNo", "timestamp", "meterValue"),
    }
    facts = [payload.get(key) for key in keys[action]] if action in keys else [payload]
    return fingerprint(action, at(payload, "transactionInfo", "transactionId"), *facts)


class Spool:
    def __init__(self, database: sqlite3.Connection, identity: str) -> None:
        self._database = database
        self._identity = identity
        query = "SELECT count(*) FROM calls WHERE identity = ? AND progress = 0"
        self.waiting: int = database.execute(query, [identity]).fetchone()[0]
        self._settled = 0

    @staticmethod
    def prepare(database: sqlite3.Connection) -> set[str]:
        """Returns the stations that have calls waiting."""
        database.executescript(
            """
            CREATE TABLE IF NOT EXISTS calls (
                number INTEGER PRIMARY KEY AUTOINCREMENT, identity TEXT, action TEXT, fingerprint TEXT,
                payload TEXT, answer TEXT, own_name TEXT, their_name TEXT, progress INTEGER
            );
            CREATE UNIQUE INDEX IF NOT EXISTS repeats ON calls (identity, fingerprint);
            CREATE INDEX IF NOT EXISTS waiting ON calls (identity, number) WHERE progress = 0;
            CREATE INDEX IF NOT EXISTS starts ON calls (identity, number) WHERE action = 'StartTransaction';
            """
        )
        return {row[0] for row in database.execute("SELECT DISTINCT identity FROM calls WHERE progress = 0")}

    def add(self, action: str, payload: Json, own_name: str | None) -> Entry:
        """Returns the earlier entry if the call is a repeat."""
        mark = _fingerprint_of(action, payload)
        if known := self._first("fingerprint = ?", mark):
            return known
        with self._flushing(is_edge(action, payload)):
            cursor = self._database.execute(
                "INSERT INTO calls (identity, action, fingerprint, payload, own_name, progress)"
                " VALUES (?, ?, ?, ?, ?, 0)",
                [self._identity, action, mark, json.dumps(payload), own_name],
            )
        self.waiting += 1
        return Entry(cursor.lastrowid or 0, action, mark, payload, own_name=own_name)

    def next_waiting(self) -> Entry | None:
        return self._first("progress = 0 ORDER BY number") if self.waiting else None

    def reloaded(self, entry: Entry) -> Entry:
        return self._first("number = ?", entry.number) or entry

    def name(self, start: Entry, own_name: str) -> None:
        with self._flushing(own_name != start.their_name):
            self._database.execute("UPDATE calls SET own_name = ? WHERE number = ?", [own_name, start.number])

    def settle(self, entry: Entry, answer: Json | None) -> None:
        """Without an answer the call is given up. With one, its card and its readings are forgotten."""
        if answer is None:
            self._database.execute("UPDATE calls SET progress = 2 WHERE number = ?", [entry.number])
        else:
            is_start = entry.action == "StartTransaction"
            kept = {"connectorId": entry.payload.get("connectorId")} if is_start else {}
            their_name = str(answer["transactionId"]) if is_start and "transactionId" in answer else None
            with self._flushing(is_edge(entry.action, entry.payload)):
                self._database.execute(
                    "UPDATE calls SET progress = 1, payload = ?, answer = ?, their_name = ? WHERE number = ?",
                    [json.dumps(kept), json.dumps(answer), their_name, entry.number],
                )
        self.waiting -= 1
        self._settled += 1
        if self._settled % PRUNE_EVERY == 1:
            self._prune(entry.action)

    def as_sent(self, entry: Entry) -> Json:
        """The call with the back end's name for its transaction."""
        payload = entry.payload
        if entry.action == "StartTransaction" or "transactionId" not in payload:
            return payload
        starts = "action = 'StartTransaction' AND number < ? AND {} ORDER BY number DESC"
        if name := entry.own_name or transaction_name(payload["transactionId"]):
            start = self._first(starts.format("coalesce(own_name, their_name) = ?"), entry.number, name)
        else:  # It was made before the station had any id, so it belongs to the connector's last start.
            same_connector = starts.format("json_extract(payload, '$.connectorId') = ?")
            start = self._first(same_connector, entry.number, as_number(payload.get("connectorId")))
        if start is None or start.answer is None or "transactionId" not in start.answer:
            return payload
        return payload | {"transactionId": start.answer["transactionId"]}

    def own_name(self, their_name: object) -> str:
        query = "action = 'StartTransaction' AND their_name = ? ORDER BY number DESC"
        start = self._first(query, ascii(their_name).strip("'"))
        return start.own_name if start and start.own_name else str(their_name)

    def _first(self, condition: str, *values: object) -> Entry | None:
        query = f"SELECT {_COLUMNS} FROM calls WHERE identity = ? AND {condition} LIMIT 1"
        if (row := self._database.execute(query, [self._identity, *values]).fetchone()) is None:
            return None
        number, action, mark, payload, answer, own_name, their_name, progress = row
        answer = answer and json.loads(answer)
        return Entry(
            number, action, mark, json.loads(payload), answer, own_name, their_name, Progress(progress)
        )

    def _prune(self, action: str) -> None:
        self._database.execute(
            "DELETE FROM calls WHERE number IN (SELECT number FROM calls WHERE identity = ? AND action = ?"
            " AND progress = 1 ORDER BY number DESC LIMIT -1 OFFSET ?)",
            [self._identity, action, KEPT_CALLS],
        )

    @contextlib.contextmanager
    def _flushing(self, is_needed: bool) -> Iterator[None]:
        """Has a change outlast a power cut. That costs a wait for the disk, so readings go without."""
        if is_needed:
            self._database.execute("PRAGMA synchronous = FULL")
        try:
            yield
        finally:
            if is_needed:
                self._database.execute("PRAGMA synchronous = NORMAL")


def is_edge(action: str, payload: Json) -> bool:
    """Whether a call begins, authorises or ends a transaction."""
    if action == "TransactionEvent":
        return payload.get("eventType") != "Updated" or "idToken" in payload
    return action != "MeterValues"
