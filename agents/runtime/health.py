"""What a host counts as it works, for metrics and health checks."""

from dataclasses import dataclass


@dataclass
class Counters:
    """Since the process started. Messages include repeats and acknowledgements."""

    turns: int = 0
    turn_seconds: float = 0.0
    longest_turn_s: float = 0.0
    messages_in: int = 0
    messages_out: int = 0
    set_aside: int = 0
    dropped: int = 0  # Stale, or over a queue's bound.

    def count_turn(self, seconds: float) -> None:
        self.turns += 1
        self.turn_seconds += seconds
        self.longest_turn_s = max(self.longest_turn_s, seconds)


@dataclass(frozen=True)
class Health:
    name: str
    connected: bool
    turns: int
    turn_seconds: float
    longest_turn_s: float
    messages_in: int
    messages_out: int
    set_aside: int
    dropped: int
    outbox_messages: int
    outbox_age_s: float  # The longest that a peer with mail waiting has acknowledged nothing.
    heard_ago_s: dict[str, float]  # By peer; those never heard are left out.
    silent_parents: list[str]
    fault: str | None  # Why it cannot do its work, such as a full disk.
