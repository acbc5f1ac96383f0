"""What the recording shows of each agent's health."""

from collections import deque
from dataclasses import dataclass, field
from datetime import datetime

from fleetvpp.protocol.envelope import Header
from fleetvpp.protocol.messages.feeds import FeedHealth
from fleetvpp.protocol.messages.planning import Prioritisation
from fleetvpp.protocol.messages.runtime import TurnRecord

KEPT_SEARCHES = 5


@dataclass
class Agent:
    last_turn: TurnRecord | None = None
    turns: int = 0
    restarts: int = 0
    longest_turn_s: float = 0.0
    unread_since: datetime | None = None  # When the oldest message that it has not taken was sent.
    missed_by: dict[str, datetime] = field(
        default_factory=dict
    )  # Those who say it is silent, and since when.
    feed_health: FeedHealth | None = None
    set_aside: int = 0
    last_set_aside: tuple[datetime, str] | None = None
    searches: deque[tuple[datetime, Prioritisation]] = field(
        default_factory=lambda: deque(maxlen=KEPT_SEARCHES)
    )

    def take_turn(self, turn: TurnRecord) -> None:
        self.restarts += self.last_turn is not None and self.last_turn.pid != turn.pid
        self.last_turn, self.unread_since = turn, None
        self.turns += 1
        self.longest_turn_s = max(self.longest_turn_s, turn.seconds)

    def expect(self, header: Header) -> None:
        """On the wall clock, the turn that took a message may be recorded before the message."""
        last = self.last_turn
        if last is None or (header.timestamp > last.time and header.message_id not in last.consumed):
            self.unread_since = self.unread_since or header.timestamp
