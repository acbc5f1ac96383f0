"""Decides on a card: as the back end says, or by the operator's policy while it cannot be asked."""

import sqlite3

from fleetvpp.gateways.ocpp.proxy.spool import fingerprint
from fleetvpp.gateways.ocpp.wire.frames import Json, at


class Cards:
    """The back end's last word on each card, at any of its stations. Only a card's fingerprint is kept."""

    def __init__(self, database: sqlite3.Connection, policy: str) -> None:
        self._database = database
        self._policy = policy
        database.execute("CREATE TABLE IF NOT EXISTS cards (card TEXT PRIMARY KEY, is_accepted INTEGER)")

    def verdict(self, tag: str, theirs: object, is_listed: bool) -> Json:
        if isinstance(theirs, dict) and isinstance(theirs.get("status"), str):
            self.remember(tag, theirs)
            return theirs
        was_accepted = self._was_accepted(tag)
        is_known = is_listed if was_accepted is None else was_accepted
        is_accepted = {"any": was_accepted is not False, "known": is_known, "none": False}[self._policy]
        return {"status": "Accepted" if is_accepted else "Invalid"}

    def remember(self, tag: str, verdict: object) -> bool:
        """Returns whether the card is good. One that is in use elsewhere is."""
        is_accepted = at(verdict, "status") in ("Accepted", "ConcurrentTx")
        if self._was_accepted(tag) != is_accepted:
            self._database.execute(
                "REPLACE INTO cards VALUES (?, ?)", [fingerprint(tag.casefold()), is_accepted]
            )
        return is_accepted

    def _was_accepted(self, tag: str) -> bool | None:
        query = "SELECT is_accepted FROM cards WHERE card = ?"
        row = self._database.execute(query, [fingerprint(tag.casefold())]).fetchone()
        return None if row is None else bool(row[0])
