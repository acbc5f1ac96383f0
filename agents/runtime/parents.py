"""Notices when the level above stops answering, and says so."""

import logging
import time
from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from fleetvpp.agents.runtime.durable import DurableRole
from fleetvpp.protocol.messages.runtime import Silence
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR, EVPP

log = logging.getLogger(__name__)

SILENT_AFTER_S = 30.0
ASKS_BEFORE_SILENT = 6


def parents_of(name: str, scenario: Scenario) -> list[str]:
    """Those whose limits or commands an agent follows."""
    if name in scenario.dvpp:
        return [EVPP]
    if name in scenario.gateway:
        return list(dict.fromkeys(map(scenario.owner_of, scenario.gateway[name].sites)))
    if name in scenario.sbvpp:
        trades = scenario.has_market and name in (*scenario.market_companies, *scenario.reserve_companies)
        return list(filter(None, (scenario.distributor_of(name), AGGREGATOR if trades else None)))
    return []


class ParentWatch:
    """An open silence is stored with the agent's links, so that a later process can end it."""

    def __init__(self, agent: DurableRole, parents: Collection[str], silent_after_s: float) -> None:
        self._agent = agent
        self._ask_every_s = silent_after_s / ASKS_BEFORE_SILENT
        self._unanswered = dict.fromkeys(parents, 0)
        self._began_at = self._asked_at = time.monotonic()

    def check(self, heard_at: Mapping[str, float], now: datetime) -> list[str]:
        """Returns whom to ask. It counts questions, not seconds, so a held-up agent blames no one."""
        now_s = time.monotonic()
        for parent in list(self._agent.links.silent_since):
            if parent not in self._unanswered or heard_at.get(parent, 0) > self._asked_at:
                self._end(parent)
        if now_s < self._asked_at + self._ask_every_s:
            return []
        for parent, count in self._unanswered.items():
            last_s = heard_at.get(parent, self._began_at)
            self._unanswered[parent] = 0 if last_s > self._asked_at else count + 1
            if self._unanswered[parent] >= ASKS_BEFORE_SILENT:
                self._begin(parent, now - timedelta(seconds=round(now_s - last_s)))
        self._asked_at = now_s
        return list(self._unanswered)

    def take_missing(self, missing: Collection[str], now: datetime) -> None:
        """On simulated time it is the clock that judges."""
        for parent in self._unanswered:
            if parent in missing:
                self._begin(parent, now)
            elif parent in self._agent.links.silent_since:
                self._end(parent)

    def _begin(self, parent: str, since: datetime) -> None:
        if parent not in self._agent.links.silent_since:
            name = self._agent.role.name
            log.warning("%s hears nothing from %s, and serves on under the last restriction", name, parent)
            self._agent.links.silent_since[parent] = since
            self._agent.note(Silence(peer=parent, since=since))

    def _end(self, parent: str) -> None:
        log.warning("%s no longer waits for %s", self._agent.role.name, parent)
        self._agent.note(Silence(peer=parent, since=self._agent.links.silent_since.pop(parent), ended=True))
