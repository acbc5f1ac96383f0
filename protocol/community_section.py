"""A scenario's [community] section, and the timetable that follows from it."""

from collections.abc import Iterator
from datetime import date, datetime, time
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from fleetvpp.protocol.base import Name, Positive, Section, TimeOfDay
from fleetvpp.protocol.community import Community, DaySteps, Member
from fleetvpp.protocol.messages.devices import Stretch
from fleetvpp.protocol.quarters import DAY, local_time

if TYPE_CHECKING:
    from fleetvpp.protocol.scenario import Scenario
    from fleetvpp.protocol.setup import Setup


class MemberDeviation(Stretch, Section):
    """Power drawn on top of the plan."""


class MemberConfig(Section):
    """A member is an SBVPP if there is one of its name, else simulated unless it is external."""

    external: bool = Field(default=False, description="It publishes on the bus by itself.")
    late_on: list[date] = Field(default=[], description="Days that it submits after the gate.")
    silent_on: list[date] = Field(default=[], description="Days for which it sends nothing at all.")
    load_spread: float = Field(
        default=0, ge=0, le=1, description="Each step's load strays by up to this share."
    )
    deviations: list[MemberDeviation] = []


class CommunityConfig(Section):
    file: str = Field(pattern=r"^[^\x00]+$", description="The prices, and the days of members not external.")
    operator: Name = Field(default="community", description="The name of the operator's agent.")
    gate: TimeOfDay = Field(default=time(18), description="When the next day's market closes.")
    assignment: Literal["heuristic", "optimal"] = "heuristic"
    time_limit_s: Positive = Field(default=120, description="A safety net; searches stop on counted work.")
    members: dict[Name, MemberConfig] = Field(min_length=1)

    @property
    def external(self) -> list[str]:
        return [name for name, member in self.members.items() if member.external]

    def roles(self, scenario: "Scenario") -> dict[str, str]:
        """The agents that it adds. The operator is last, so that at midnight it has every reading."""
        simulated = (name for name in self.members if name not in (*self.external, *scenario.sbvpp))
        return dict.fromkeys(simulated, "member") | {self.operator: "community"}

    def names(self, scenario: "Scenario") -> list[tuple[str, str]]:
        """Those that must be new to the scenario, each after its key."""
        own = [(f"community.members.{name}", name) for name in self.members if name not in scenario.sbvpp]
        return [("community.operator", self.operator), *own]

    def faults(self, scenario: "Scenario") -> Iterator[str]:
        if not scenario.market.day_ahead_gate < self.gate <= time(23):
            yield "community.gate: it must be after market.day_ahead_gate, when a run begins, and by 23:00"
        for name, member in self.members.items():
            key = f"community.members.{name}"
            if name in scenario.sbvpp:
                if scenario.sbvpp[name].depot is not None or scenario.has_real_chargers(name):
                    yield f"{key}: a company with a depot or on a gateway cannot be a member"
                if member != MemberConfig():
                    yield f"{key}: a company's table here must be empty"
            elif member.external and member != MemberConfig(external=True):
                yield f"{key}: the other keys are for simulated members"
            elif member.external and scenario.clock != "wall":
                yield f'{key}.external: this needs clock = "wall"'


class CommunityDays:
    """What a community's agents know of each day."""

    def __init__(self, setup: "Setup") -> None:
        if setup.scenario.community is None or not setup.community_days:
            raise ValueError("the setup has no community")
        self.config = setup.scenario.community
        self._scenario, self._days = setup.scenario, setup.community_days
        # A replay of the first days must clear the next as the recorded run did, or its decisions differ.
        self._count = setup.recorded_days or setup.scenario.days

    def includes(self, day: date) -> bool:
        number = (day - self._scenario.start).days
        return number >= 0 and (self._count is None or number < self._count)

    def today(self, now: datetime) -> date:
        return now.astimezone(self._scenario.zone).date()

    def given(self, day: date) -> Community:
        return self._days[min((day - self._scenario.start).days, len(self._days) - 1)]

    def steps(self, day: date) -> DaySteps:
        return DaySteps(self._days[0].step_minutes, day, self._scenario.zone)

    def gate(self, day: date) -> datetime:
        return local_time(day - DAY, self._scenario.zone, self.config.gate)

    def member(self, name: str, day: date) -> Member:
        """From the second day on, batteries begin where the day before had to leave them."""
        given = next(member for member in self.given(day).members if member.name == name)
        member = given.model_copy(deep=True)
        if day > self._scenario.start:
            for battery in (*member.storage, *member.vehicles):
                battery.initial_kwh = battery.ends_with_kwh
        if company := self._scenario.sbvpp.get(name):
            own_kw = member.charging_limit_kw or [company.limit_kw]
            member.charging_limit_kw = [min(kw, company.limit_kw) for kw in own_kw]
        return member


def community_share(setup: "Setup", name: str) -> "Setup":
    """A member knows only its own days and its own script. The operator knows the prices."""
    config = setup.scenario.community
    if config is None:
        return setup
    members = {
        other: member if other == name else MemberConfig(external=member.external)
        for other, member in config.members.items()
    }
    days = [
        day.model_copy(update={"members": [member for member in day.members if member.name == name]})
        for day in setup.community_days
        if name in (config.operator, *members)
    ]
    scenario = setup.scenario.model_copy(update={"community": config.model_copy(update={"members": members})})
    return setup.model_copy(update={"scenario": scenario, "community_days": days})
