"""A study's sessions behind one site's or feeder's limit, and what their past says of those to come."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from fleetvpp.agents.site.memory import Memory, Outlook
from fleetvpp.optimizers.arrays import Flags
from fleetvpp.optimizers.charging.problem import Newcomers
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import at_second


class LimitedGroup:
    def __init__(self, sessions: Sequence[Session], members: Flags, limit_kw: float, zone: ZoneInfo) -> None:
        self.members = members
        self.limit_kw = limit_kw
        self._sessions = sessions
        self._zone = zone
        self._memory = Memory()
        self._outlook = Outlook(zone)
        self._learned = 0

    def newcomers(self, arrived: int, now_s: int) -> Newcomers:
        """From the first `arrived` sessions alone."""
        new = self._learned + np.flatnonzero(self.members[self._learned : arrived])
        self._memory.learn([self._sessions[number] for number in new.tolist()], self._zone, at_second(now_s))
        self._learned = arrived
        return self._outlook.newcomers(self._memory, at_second(now_s))
