"""Delivery, simulated time and recording."""

from typing import Any

from pydantic import Field

from fleetvpp.protocol.base import Model, Name, Time
from fleetvpp.protocol.payload import Payload


class Acknowledgement(Payload):
    """Everything up to `sequence` has been handled and stored. It is not itself acknowledged."""

    verb = "reply"
    sequence: int = Field(ge=0, lt=2**62)
    resend: bool = Field(default=False, description="Asks for everything later to be sent again at once.")
    epoch: int | None = Field(default=None, description="Of the messages that `sequence` counts.")
    received: int | None = Field(
        default=None, ge=0, lt=2**62, description="Up to here they have come, and need no repeating for now."
    )
    forgotten: int | None = Field(
        default=None, ge=0, lt=2**62, description="Its own messages up to here will not be sent again."
    )


class RoundCall(Payload):
    """Asks one agent for one turn of simulated time."""

    verb = "execute"
    round: int
    time: Time
    mail: dict[Name, int] = Field(description="For each sender, the last sequence number to handle.")
    wake: bool = Field(
        description="Its timer fires too if it is due, unless the mail makes it send something."
    )
    last: bool = Field(default=False, description="The run is over.")
    missing: list[Name] = Field(default=[], description="The agents that time goes on without.")


class RoundReport(Payload):
    """Answers a call."""

    verb = "reply"
    sent: dict[Name, int] = Field(description="For each destination written to, the last sequence number.")
    wake_at: Time | None = None


class SetAside(Payload):
    """A note of a message that was not acted on."""

    topic: str
    reason: str
    excerpt: str


class Silence(Payload):
    """A note that the level above has stopped answering, or that it answers again."""

    peer: Name
    since: Time = Field(description="When it was last heard.")
    ended: bool = False


class SnapshotRequest(Payload):
    """The recorder begins a segment, and asks for the agent's state with its next turn."""

    verb = "execute"


class TurnRecord(Model):
    """Which inputs an agent consumed at once, and in which order."""

    agent: Name
    time: Time
    round: int | None = None
    woken: bool
    consumed: list[str]
    pid: int
    seconds: float


class Turn(Payload):
    """An agent's copy, for the recorder, of one turn and of every message and note it wrote."""

    record: TurnRecord
    written: list[dict[str, Any]]
    continued: bool = Field(default=False, description="More of what the turn before it wrote.")
    # On the wall clock, for replay:
    number: int | None = Field(default=None, description="Counts the agent's recorded turns.")
    inputs: list[dict[str, Any]] = Field(default=[], description="What it consumed from other agents.")
    snapshot: dict[str, Any] | None = Field(default=None, description="Its state before the turn.")
    setup_digest: str | None = Field(default=None, description="Of the scenario that it runs under.")
