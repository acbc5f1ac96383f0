"""The plant in a few figures, and its latest events."""

from collections import Counter
from datetime import datetime
from typing import Literal

from pydantic import Field

from fleetvpp.console.views.moment import Moment, Phase, Status
from fleetvpp.protocol.base import Model


class PlantStatus(Model):
    name: str
    timezone: str
    clock: Literal["simulated", "wall"]
    phase: Phase
    time: datetime = Field(description="On simulated time, that of the last recorded turn.")
    start: datetime
    end: datetime | None
    speed: float | None = Field(description="Simulated seconds in a real one; null at full speed.")
    obstacle: str | None = Field(description="Why no action can be taken; null if one can.")
    trouble: str | None = Field(description="Why this is not the plant's present state; null if it is.")
    power_kw: float = Field(description="As ordered for this moment, at all chargers.")
    restriction_kw: float | None
    chargers: dict[Status, int]
    depots: list[str]


class Event(Model):
    time: datetime
    text: str


def status(moment: Moment) -> PlantStatus:
    plant, scenario = moment.plant, moment.scenario
    end, cap = plant.setup.ends_at, plant.grid.tightest(moment.quarter)
    return PlantStatus(
        name=scenario.name,
        timezone=scenario.timezone,
        clock=scenario.clock,
        phase=moment.phase,
        time=moment.local(moment.now),
        start=moment.local(scenario.starts_at),
        end=moment.local(end) if end else None,
        speed=plant.pace.speed,
        obstacle=moment.obstacle,
        trouble=moment.trouble,
        power_kw=round(sum(moment.site_kw.values()), 3),
        restriction_kw=cap.fact.limit_kw if cap and cap.fact.end > moment.now else None,
        chargers=Counter(flow.status for flow in moment.flows.values()),
        depots=list(plant.depots),
    )


def events(moment: Moment) -> list[Event]:
    return [Event(time=moment.local(time), text=text) for time, text in reversed(moment.plant.news)]
