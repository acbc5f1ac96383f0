"""A community's timetable, and the part of its days that each agent may know."""

from datetime import date, datetime

from fleetvpp.protocol.community import Community, DaySteps, Member
from fleetvpp.protocol.quarters import DAY, local_time
from fleetvpp.protocol.scenario.community import MemberConfig
from fleetvpp.protocol.setup import Setup


class CommunityDays:
    """What a community's agents know of each day."""

    def __init__(self, setup: Setup) -> None:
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


def community_share(setup: Setup, name: str) -> Setup:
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
