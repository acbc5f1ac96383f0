"""A study's sessions behind one site's or feeder's limit, and what their past says of its use."""

import heapq
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from fleetvpp.optimizers.arrays import Flags, Ints
from fleetvpp.optimizers.charging.site_sharing import Limit
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.quarters import DAY


class LimitedGroup:
    def __init__(self, sessions: Sequence[Session], members: Flags, limit_kw: float) -> None:
        self._members, self._limit_kw = members, limit_kw
        self._known_from_s = (sessions[0].arrival + DAY).timestamp()
        # After each arrival, from that and the earlier ones alone: the chargers' capacity, and the peak load.
        self._seen_kw = np.zeros((len(sessions) + 1, 2))
        charging: list[tuple[datetime, float]] = []
        charger_kw: dict[str, float] = {}
        load_kw = capacity_kw = peak_kw = 0.0
        for number, (session, is_member) in enumerate(zip(sessions, members, strict=True), 1):
            if is_member:
                while charging and charging[0][0] <= session.arrival:
                    load_kw -= heapq.heappop(charging)[1]
                heapq.heappush(charging, (session.full_on_arrival_at, session.max_power_kw))
                load_kw += session.max_power_kw
                known_kw = charger_kw.get(session.charger_id, 0.0)
                charger_kw[session.charger_id] = max(known_kw, session.max_power_kw)
                capacity_kw += charger_kw[session.charger_id] - known_kw
                peak_kw = max(peak_kw, load_kw)
            self._seen_kw[number] = capacity_kw, peak_kw

    def limit(self, present: Ints, arrived: int, now_s: int) -> Limit:
        limit = Limit(self._members[present], np.array([now_s]), np.array([self._limit_kw]))
        if now_s < self._known_from_s:
            return limit
        return limit._replace(capacity_kw=self._seen_kw[arrived, 0], peak_kw=self._seen_kw[arrived, 1])
