"""Decides when an agent takes its next turn, and with which mail."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Protocol

from fleetvpp.agents.runtime.durable import DurableRole, TurnInput
from fleetvpp.agents.runtime.inbox import Inbox, Letter
from fleetvpp.protocol.messages.runtime import RoundCall
from fleetvpp.protocol.scenario.names import CLOCK


class Pacing(Protocol):
    def next_turn(self, inbox: Inbox, agent: DurableRole) -> TurnInput | None: ...

    def may_have_turn(self, inbox: Inbox) -> bool:
        """False if the mail in hand cannot start a turn, so that the host need not look."""


def wall_time() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


class OnArrival:
    """The wall clock: mail is handled as it comes, and the timer fires when it is due."""

    def __init__(self, clock: Callable[[], datetime] = wall_time) -> None:
        self._clock = clock
        self._latest = clock()
        self._had_mail = False

    def next_turn(self, inbox: Inbox, agent: DurableRole) -> TurnInput | None:
        # Roles rely on time never running backwards, which a corrected system clock may do.
        now = self._latest = max(self._latest, self._clock())
        wake_at = agent.role.state.wake_at
        may_wake = agent.timer_rests_until is None or agent.timer_rests_until <= now
        due = may_wake and wake_at is not None and wake_at <= now
        # Mail and timer take turns, so that a steady stream of mail cannot starve the timer.
        letters = [] if due and self._had_mail else inbox.take(inbox.ready()) + inbox.take_unnumbered()
        self._had_mail = bool(letters)
        return TurnInput(now, letters, may_wake) if letters or due or agent.has_notes else None

    def may_have_turn(self, inbox: Inbox) -> bool:
        return True


class InRounds:
    """Simulated time: a turn is taken when the clock calls it and the mail it names has come."""

    def next_turn(self, inbox: Inbox, agent: DurableRole) -> TurnInput | None:
        letter = inbox.next_from(CLOCK)
        call = letter.message.payload if letter and letter.message else None
        if letter is None or not isinstance(call, RoundCall) or not inbox.holds(call.mail):
            return None
        inbox.take({CLOCK: letter.sequence})
        # The call is among the letters to be counted as handled, but it is not for the role.
        counted = Letter(CLOCK, letter.sequence, letter.topic, letter.body, None, letter.epoch)
        letters = [*inbox.take(call.mail), *inbox.take_unnumbered(), counted]
        return TurnInput(call.time, letters, call.wake, call)

    def may_have_turn(self, inbox: Inbox) -> bool:
        return inbox.next_from(CLOCK) is not None
