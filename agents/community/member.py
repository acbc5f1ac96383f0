"""What every member of ours does: it submits each day, follows a plan, and reports its meter."""

from collections.abc import Callable
from datetime import date, datetime
from typing import Any

from fleetvpp.agents.community.metering import stretches_of
from fleetvpp.agents.runtime.role import Role
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.community import DaySteps, Member
from fleetvpp.protocol.community_days import CommunityDays
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.community import (
    MemberDay,
    MemberDayReceipt,
    MemberPlan,
    MemberReadings,
    MemberSchedule,
    MemberStatement,
)
from fleetvpp.protocol.quarters import DAY, HOUR, QUARTER
from fleetvpp.protocol.setup import Setup

SUBMIT_BEFORE_GATE = HOUR
# With no plan this long before a day, a member makes its own.
PLAN_ALONE_BEFORE = QUARTER


class OwnDay(Model):
    step_minutes: float
    member: Member
    schedule: MemberSchedule | None = None
    is_reported: bool = True  # False for a day that had begun when the member started.


class MemberDays(Model):
    next_day: date | None = None  # The first that is not submitted.
    days: dict[date, OwnDay] = {}  # Until they are over.


class Membership:
    """Part of a member's role. `state` is looked up anew, since a restart replaces the role's."""

    def __init__(self, role: Role[Any], setup: Setup, state: Callable[[], MemberDays]) -> None:
        self._role = role
        self._member_days = state
        self._days, self._scenario = CommunityDays(setup), setup.scenario
        self._operator = self._days.config.operator
        role.on(MemberPlan, [self._operator], self._take_plan)
        role.on(MemberDayReceipt, [self._operator], self._take_receipt)
        role.on(MemberStatement, [self._operator], self._take_statement)

    def submits_at(self, day: date) -> datetime:
        return self._days.gate(day) - SUBMIT_BEFORE_GATE

    def speaks_for(self, day: date) -> bool:
        return True

    def plan_changed(self) -> None:
        """A day has got its schedule."""

    def metered_kw(self, day: date, schedule: MemberSchedule) -> Floats:
        """For each step of a day that is over."""
        raise NotImplementedError

    def steps(self, day: date) -> DaySteps:
        return DaySteps(self._member_days().days[day].step_minutes, day, self._scenario.zone)

    def _take_plan(self, message: Message[MemberPlan]) -> None:
        plan, own = message.payload, self._member_days().days.get(message.payload.day)
        # Once a day is under way on the member's own plan, another may not fit what has happened.
        if (
            own
            and plan.step_minutes == own.step_minutes
            and not (own.schedule and self._role.now >= plan.start)
        ):
            own.schedule = plan.schedule
            self.plan_changed()
            self._role.wake_by(self._role.now)

    def _take_receipt(self, message: Message[MemberDayReceipt]) -> None:
        self._role.keep(
            "community_day", str(message.payload.day), actual={"refusal": message.payload.refusal}
        )

    def _take_statement(self, message: Message[MemberStatement]) -> None:
        statement = message.payload.statement
        planned = {"cost_cents": statement.cost_cents - statement.deviation_cents}
        self._role.keep(
            "community_statement", str(message.payload.day), planned, {"cost_cents": statement.cost_cents}
        )

    def _is_due(self, moment: datetime) -> bool:
        """If not yet, the timer is set for it."""
        if moment > self._role.now:
            self._role.wake_by(moment)
        return moment <= self._role.now

    def attend(self) -> None:
        """Does what is due, and sets the timer for the rest."""
        state = self._member_days()
        day = state.next_day = max(state.next_day or self._scenario.start, self._days.today(self._role.now))
        while self._days.includes(day) and self._is_due(self.submits_at(day)):
            self._submit(day)
            day = state.next_day = day + DAY
        for day, own in list(state.days.items()):
            steps = self.steps(day)
            if own.schedule is None and self._is_due(steps.start - PLAN_ALONE_BEFORE):
                own.schedule = self._planned_alone(day, own.member)
                self.plan_changed()
            # On the wall clock the day's last readings take a moment to come.
            if own.schedule and self._is_due(steps.end + self._scenario.live_margin / 2):
                if own.is_reported:
                    readings = stretches_of(self.metered_kw(day, own.schedule), steps.edges)
                    self._role.send(self._operator, MemberReadings(readings=readings))
                del state.days[day]

    def _submit(self, day: date) -> None:
        member, steps = self._days.member(self._role.name, day), self._days.steps(day)
        member.requests = [
            request for request in member.requests if steps.moment(request.leaves) >= self._role.now
        ]
        takes_part = self._role.now < steps.start and self.speaks_for(day)
        step_minutes = self._days.given(day).step_minutes
        self._member_days().days[day] = OwnDay(
            step_minutes=step_minutes, member=member, is_reported=takes_part
        )
        if takes_part:
            self._role.send(self._operator, MemberDay(day=day, member=member))

    def _planned_alone(self, day: date, member: Member) -> MemberSchedule:
        # Imported here, since most members never need the solver.
        from fleetvpp.agents.community.cleared_day import MOST_NODES, clear_day
        from fleetvpp.optimizers.community.programme import Effort

        effort = Effort(self._days.config.time_limit_s, MOST_NODES)
        self._role.keep("community_day", str(day), actual={"planned_alone": True})
        cleared = clear_day(self._days.given(day).prices, [member], self._days.steps(day), effort=effort)
        return cleared.schedules[0]
