"""The hierarchy, with each agent's health, algorithm and latest searches."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from fleetvpp.console.plant.agents import Agent
from fleetvpp.console.views.moment import Moment
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.messages.planning import Prioritisation
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR, EVPP, RECORDER

# On the wall clock. A first solve compiles, which may take a minute.
MAIL_WAIT = timedelta(minutes=2)
# The aggregator takes a turn each quarter-hour, so a recording is never still for longer.
RECORDING_WAIT = timedelta(minutes=20)

Health = Literal["starting", "working", "silent", "failing", "ended"]


class Search(Prioritisation):
    """One run of a prioritiser."""

    time: datetime


class AgentView(Model):
    name: str
    role: str
    parent: str | None
    algorithm: str | None
    health: Health
    silent_since: datetime | None
    fault: str | None = Field(description="Why a feed fails.")
    last_turn: datetime | None
    turns: int
    longest_turn_s: float
    restarts: int = Field(description="How often its process id changed.")
    set_aside: int = Field(description="Messages that it did not act on.")
    searches: list[Search] = Field(description="The last few, the latest first.")


def silent_since(moment: Moment, name: str) -> datetime | None:
    """It has left mail unread, or an agent below it says that it does not answer."""
    plant, live = moment.plant, moment.scenario.clock == "wall"
    if moment.is_over:
        return None
    if name == RECORDER:
        return plant.time if live and plant.time and moment.now > plant.time + RECORDING_WAIT else None
    agent = plant.agents.get(name, Agent())
    times = list(agent.missed_by.values())
    if unread := agent.unread_since:
        is_overdue = moment.now > unread + MAIL_WAIT if live else (plant.time or moment.now) > unread
        times += [unread] if is_overdue else []
    return min(times, default=None)


def _place(scenario: Scenario, name: str) -> tuple[str | None, str | None]:
    """Its parent, and its algorithm."""
    if company := scenario.sbvpp.get(name):
        return scenario.distributor_of(name), company.prioritiser if company.depot else None
    if level := scenario.dvpp.get(name) or scenario.rvpp.get(name):
        return EVPP, level.prioritiser
    if scenario.community and name in scenario.community.members:
        return scenario.community.operator, None
    algorithms: dict[str, str] = {EVPP: scenario.evpp.prioritiser, AGGREGATOR: scenario.aggregator.solver}
    return None, algorithms.get(name)


def _health(
    moment: Moment, silent_from: datetime | None, last_turn: datetime | None, fault: str | None
) -> Health:
    if moment.is_over:
        return "ended"
    if silent_from:
        return "silent"
    if fault:
        return "failing"
    return "working" if last_turn else "starting"


def agents(moment: Moment) -> list[AgentView]:
    views = []
    for name, role in moment.scenario.roles.items():
        agent, since = moment.plant.agents.get(name, Agent()), silent_since(moment, name)
        last = moment.plant.time if name == RECORDER else agent.last_turn.time if agent.last_turn else None
        parent, algorithm = _place(moment.scenario, name)
        fault = agent.feed_health.fault if agent.feed_health else None
        views.append(
            AgentView(
                name=name,
                role=role,
                parent=parent,
                algorithm=algorithm,
                health=_health(moment, since, last, fault),
                fault=fault,
                silent_since=moment.local(since) if since else None,
                last_turn=moment.local(last) if last else None,
                turns=agent.turns,
                longest_turn_s=agent.longest_turn_s,
                restarts=agent.restarts,
                set_aside=agent.set_aside,
                searches=[Search(time=moment.local(t), **dict(run)) for t, run in reversed(agent.searches)],
            )
        )
    return views
