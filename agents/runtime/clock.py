"""Calls the rounds of simulated time, so that results do not depend on the broker's timing.

While anyone has mail, those agents get a round. In a silent round the first timer that is due
fires. When none is due, time jumps to the next one. The clock itself lives on the wall clock,
by which it judges an agent missing, and holds simulated time back for a person who watches.
"""

import logging
from datetime import UTC, datetime, timedelta

from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.actions import ClockPace
from fleetvpp.protocol.messages.runtime import RoundCall, RoundReport
from fleetvpp.protocol.quarters import SECOND
from fleetvpp.protocol.scenario.names import CLOCK, CONSOLE, OPERATOR, RECORDER, SIMULATOR

log = logging.getLogger(__name__)

# Nothing can go on without these.
INDISPENSABLE = (SIMULATOR, RECORDER)
RECORD_EVERY_ROUNDS = 50


class ClockState(RoleState):
    time: datetime
    round: int = 0
    recorded_round: int = 0
    mail: dict[str, dict[str, int]] = {}  # destination, then source, to the last sequence number
    timers: dict[str, datetime] = {}
    awaited: list[str] = []
    missing: list[str] = []
    unasked: list[str] = []  # Agents whose timers an upgrade may have changed since they last reported.
    introduced: bool = False
    dismissed: bool = False
    pace: ClockPace = ClockPace()
    allowed_until: datetime | None = None  # How far the pace lets simulated time go; None at full speed.
    allowed_at: datetime | None = None  # When that was worked out, on the wall clock.
    polled_at: datetime | None = None
    polled_round: int = 0


class Clock(Role[ClockState]):
    def __init__(self, agents: list[str], start: datetime, end: datetime, patience_s: float) -> None:
        super().__init__(CLOCK, ClockState(time=start, wake_at=datetime.min.replace(tzinfo=UTC)))
        self._agents = agents
        self._end = end
        self._patience = timedelta(seconds=patience_s)
        self.on(RoundReport, agents, self._take_report)
        self.on(ClockPace, (OPERATOR, CONSOLE), self._take_pace)

    def is_finished(self) -> bool:
        return self.state.dismissed and not self.state.awaited

    def after_upgrade(self) -> None:
        self.state.unasked = list(self._agents)

    def renew_patience(self, now: datetime) -> None:
        """Gives the awaited agents their full time after a restart, however long the run was stopped."""
        if self.state.awaited:
            self.state.wake_at = now + self._patience

    def _take_report(self, message: Message[RoundReport]) -> None:
        state, agent = self.state, message.header.source
        for listed in (state.awaited, state.missing):
            if agent in listed:
                listed.remove(agent)
        for destination, sequence in message.payload.sent.items():
            state.mail.setdefault(destination, {})[agent] = sequence
        state.timers.pop(agent, None)
        if message.payload.wake_at:
            state.timers[agent] = message.payload.wake_at
            is_poll = state.round == state.polled_round
            if is_poll and state.allowed_until and message.payload.wake_at <= state.time + SECOND:
                # The simulator plays an operator's action a second after it came, even in a pause.
                state.allowed_until = max(state.allowed_until, message.payload.wake_at)

    def _take_pace(self, message: Message[ClockPace]) -> None:
        state, pace = self.state, message.payload
        state.pace, state.allowed_at = pace, self.now
        free_until = max(state.time, pace.start or state.time)
        state.allowed_until = free_until if pace.paused or pace.speed else None

    def after_mail(self) -> None:
        if self.state.introduced and not self.state.awaited and not self.state.dismissed:
            self._call_next()

    def wake(self) -> None:
        state = self.state
        if not state.introduced:
            state.introduced = True
            self._call(self._agents)  # An empty turn, in which each agent reports its first timer.
            return
        for agent in [agent for agent in state.awaited if agent not in INDISPENSABLE]:
            log.warning(
                "%s has not answered for %s; simulated time goes on without it", agent, self._patience
            )
            state.awaited.remove(agent)
            state.missing.append(agent)
        self.after_mail()

    def _call_next(self) -> None:
        state = self.state
        present = [agent for agent in self._agents if agent not in state.missing]
        if unasked := [agent for agent in present if agent in state.unasked]:
            self._call(unasked)
            return
        timers = {agent: max(state.time, state.timers[agent]) for agent in present if agent in state.timers}
        if with_mail := [agent for agent in present if agent in state.mail and agent != RECORDER]:
            # Saves a round where the next one could only be this agent's timer.
            due_first = next(a for a in present if a in with_mail or timers.get(a) == state.time)
            self._call(with_mail, wake=with_mail == [due_first])
            return
        first = min(timers, key=timers.__getitem__, default=None)
        if first is None or timers[first] > self._end:
            state.dismissed = True
            self._call(present)
        elif not self._is_allowed(timers[first]):
            self._hold()
        elif RECORDER in state.mail and state.round >= state.recorded_round + RECORD_EVERY_ROUNDS:
            state.recorded_round = state.round
            self._call([RECORDER])
        else:
            state.time = timers[first]
            self._call([first], wake=True)

    def _is_allowed(self, moment: datetime) -> bool:
        state = self.state
        if state.allowed_until and state.allowed_at and state.pace.speed and not state.pace.paused:
            earned_s = state.pace.speed * (self.now - state.allowed_at).total_seconds()
            # Time lost to a slow solve is not made up for in a rush.
            most_s = (moment - state.allowed_until).total_seconds() + state.pace.speed
            state.allowed_until += SECOND * max(0.0, min(earned_s, most_s))
            state.allowed_at = self.now
        return state.allowed_until is None or moment <= state.allowed_until

    def _hold(self) -> None:
        """While time stands, the recording catches up, and the simulator listens to operators each second."""
        state = self.state
        if RECORDER in state.mail:
            state.recorded_round = state.round
            self._call([RECORDER])
        elif SIMULATOR in self._agents and state.polled_at != self.now:
            self._call([SIMULATOR])
            state.polled_at, state.polled_round = self.now, state.round
        else:
            state.wake_at = self.now + SECOND

    def _call(self, agents: list[str], wake: bool = False) -> None:
        state = self.state
        state.round += 1
        state.awaited = list(agents)
        state.unasked = [agent for agent in state.unasked if agent not in agents]
        state.wake_at = self.now + self._patience
        for agent in agents:
            mail = state.mail.pop(agent, {})
            call = RoundCall(
                round=state.round,
                time=state.time,
                mail=mail,
                wake=wake,
                last=state.dismissed,
                missing=list(state.missing),
            )
            self.send(agent, call)
