"""The community operator: it clears each day at the gate, and settles it from the meters."""

from datetime import date, datetime, timedelta

import numpy as np

from fleetvpp.agents.community.cleared_day import MOST_NODES, ClearedDay, clear_day
from fleetvpp.agents.community.day_problem import participant_of, tariff_of
from fleetvpp.agents.community.metering import corrected, mean_kw
from fleetvpp.agents.community.statements import metered_statements, outsider_statement
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.optimizers.community.programme import Effort
from fleetvpp.optimizers.community.sharing import peak_kw
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.community import CommunityPrices, DaySteps, Member
from fleetvpp.protocol.community_days import CommunityDays
from fleetvpp.protocol.envelope import Message, Reply
from fleetvpp.protocol.messages.community import (
    CommunityClearing,
    CommunitySettlement,
    MemberDay,
    MemberDayReceipt,
    MemberPlan,
    MemberReadings,
    MemberStatement,
    Statement,
)
from fleetvpp.protocol.messages.devices import Stretch, clip
from fleetvpp.protocol.quarters import DAY
from fleetvpp.protocol.setup import Setup

SILENT = "it had submitted no day at the gate"
SUBMIT_AHEAD = 7 * DAY
CORRECT_WITHIN = 7 * DAY
# An operator that starts after a gate waits this long for the members that start with it.
FIRST_WAIT = timedelta(minutes=1)


class OpenDay(Model):
    """A day that has been cleared and may still be settled again. It keeps the terms it was cleared on."""

    step_minutes: float
    prices: CommunityPrices
    plans: dict[str, MemberPlan] = {}
    planned: list[Statement] = []
    left_out: dict[str, str] = {}
    readings: dict[str, list[Stretch]] = {}
    settled: list[Statement] = []
    revision: int = 0
    has_news: bool = True


class OperatorState(RoleState):
    next_day: date | None = None  # The first that is not cleared.
    opens_at: datetime | None = None
    submitted: dict[date, dict[str, Member]] = {}
    refused: dict[date, dict[str, str]] = {}
    days: dict[date, OpenDay] = {}


class CommunityOperator(Role[OperatorState]):
    def __init__(self, setup: Setup) -> None:
        self._days, self._scenario = CommunityDays(setup), setup.scenario
        self._config = self._days.config
        super().__init__(self._config.operator, OperatorState(wake_at=setup.scenario.first_bid_at))
        self.on(MemberDay, self._config.members, self._take_day)
        self.on(MemberReadings, self._config.members, self._take_readings)

    def adapt(self) -> None:
        self.wake_by(self.now)

    def _next_day(self) -> date:
        if self.state.next_day is None:
            self.state.next_day = max(self._scenario.start, self._days.today(self.now) + DAY)
            self.state.opens_at = self.now + FIRST_WAIT
        return self.state.next_day

    def _take_day(self, message: Message[MemberDay]) -> None:
        day, name, state = message.payload.day, message.header.source, self.state
        member = message.payload.member.model_copy(update={"name": name})
        if refusal := self._timing_fault(day):
            if opened := state.days.get(day):
                self._remind(name, day, opened)
        elif refusal := self._content_fault(member, day):
            state.refused.setdefault(day, {})[name] = refusal
        else:
            state.submitted.setdefault(day, {})[name] = member
        reply = Reply(result="FAILED" if refusal else "OK")
        receipt = MemberDayReceipt(day=day, refusal=refusal)
        self.send(name, receipt, correlation_id=message.header.message_id, reply=reply)

    def _remind(self, name: str, day: date, opened: OpenDay) -> None:
        """Asking after the gate is how a member that was offline gets its plan and statement again."""
        if opened.left_out.get(name) == SILENT:
            opened.left_out[name] = "its day came after the gate"
        if name in opened.plans:
            self.send(name, opened.plans[name])
        for statement in (statement for statement in opened.settled if statement.name == name):
            self.send(name, MemberStatement(day=day, revision=opened.revision, statement=statement))

    def _timing_fault(self, day: date) -> str | None:
        if not self._days.includes(day):
            return f"{day} is not a day of this scenario"
        if day < self._next_day():
            return f"the market for {day} closed at {self._config.gate:%H:%M} on the day before"
        if day >= self._next_day() + SUBMIT_AHEAD:
            return f"the market for {day} is not open yet; it opens {SUBMIT_AHEAD.days} days before its gate"
        return None

    def _content_fault(self, member: Member, day: date) -> str | None:
        try:
            participant_of(member, self._days.steps(day))
        except ValueError as error:
            return str(error)
        return None

    def _take_readings(self, message: Message[MemberReadings]) -> None:
        # After an outage mail comes before the timer, and its readings must find their day open.
        while self._days.includes(day := self._next_day()) and self._days.steps(day).start <= self.now:
            self._clear(day)
        name, unused = message.header.source, bool(message.payload.readings)
        for day, opened in self.state.days.items():
            steps = self._steps(day)
            if news := clip(message.payload.readings, steps.start, steps.end):
                opened.readings[name] = corrected(opened.readings.get(name, []), news)
                opened.has_news, unused = True, False
                self.wake_by(max(self.now, self._settles_at(day)))
        if unused:
            raise ValueError(
                f"its readings are for no day that was cleared in the last {CORRECT_WITHIN.days} days"
            )

    def _steps(self, day: date) -> DaySteps:
        return DaySteps(self.state.days[day].step_minutes, day, self._scenario.zone)

    def _settles_at(self, day: date) -> datetime:
        return self._steps(day).end + self._scenario.live_margin

    def wake(self) -> None:
        state = self.state
        while self._days.includes(day := self._next_day()):
            closes_at = max(self._days.gate(day), state.opens_at or self.now)
            if closes_at > self.now:
                self.wake_by(closes_at)
                break
            self._clear(day)
        for day, opened in list(state.days.items()):
            if self._settles_at(day) > self.now:
                self.wake_by(self._settles_at(day))
            elif opened.has_news:
                self._settle(day, opened)
            elif self._settles_at(day) + CORRECT_WITHIN <= self.now:
                del state.days[day]

    def _clear(self, day: date) -> None:
        given, steps = self._days.given(day), self._days.steps(day)
        self.state.next_day = day + DAY
        members, left_out = self._admit(day, steps)
        cleared = self._cleared(given.prices, members, steps)
        planned = {own.name for own in cleared.schedules}
        left_out |= {m.name: "the solver failed on its day" for m in members if m.name not in planned}
        opened = self.state.days[day] = OpenDay(
            step_minutes=given.step_minutes,
            prices=given.prices,
            planned=cleared.statements,
            left_out=left_out,
        )
        common = {"day": day, "start": steps.start, "step_minutes": given.step_minutes}
        self.note(CommunityClearing.model_validate(common | vars(cleared) | {"left_out": dict(left_out)}))
        common["prices_per_kwh"] = cleared.prices_per_kwh
        for own in cleared.schedules:
            plan = opened.plans[own.name] = MemberPlan.model_validate(common | {"schedule": own})
            self.send(own.name, plan, expires=steps.end)

    def _admit(self, day: date, steps: DaySteps) -> tuple[list[Member], dict[str, str]]:
        """The members that take part, and why each of the others does not."""
        submitted, refused = self.state.submitted.pop(day, {}), self.state.refused.pop(day, {})
        left_out = {}
        for name in self._config.members:
            if self.now >= steps.start:
                left_out[name] = "the operator could not clear the day before it began"
            elif name not in submitted:
                left_out[name] = f"its day was refused: {refused[name]}" if name in refused else SILENT
            elif fault := self._content_fault(submitted[name], day):  # The scenario has changed since.
                left_out[name] = f"its day was refused: {fault}"
        return [submitted[name] for name in self._config.members if name not in left_out], left_out

    def _cleared(self, prices: CommunityPrices, members: list[Member], steps: DaySteps) -> ClearedDay:
        """Numbers that defeat the solver cost their own member the day, and no other."""

        def attempt(some: list[Member]) -> ClearedDay | None:
            effort = Effort(self._config.time_limit_s, MOST_NODES)
            try:
                return clear_day(prices, some, steps, self._config.assignment == "optimal", effort)
            except ArithmeticError:
                return None

        cleared = attempt(members) or attempt([member for member in members if attempt([member])])
        return cleared or clear_day(prices, [], steps)

    def _settle(self, day: date, opened: OpenDay) -> None:
        opened.has_news = False
        statements, metered_peak_kw = _statements(opened, self._steps(day))
        if statements == opened.settled:
            return
        revised = [s for s in statements if s not in opened.settled and s.name in self._config.members]
        opened.settled, opened.revision = statements, opened.revision + 1
        for statement in revised:
            self.send(statement.name, MemberStatement(day=day, revision=opened.revision, statement=statement))
        self.note(
            CommunitySettlement(
                day=day,
                revision=opened.revision,
                total_cents=sum(statement.cost_cents for statement in statements),
                peak_kw=round(metered_peak_kw, 6),
                statements=statements,
            )
        )


def _statements(opened: OpenDay, steps: DaySteps) -> tuple[list[Statement], float]:
    """From the readings so far, with the metered peak of those who took part."""
    plans_kw = {name: plan.schedule.net_kw for name, plan in opened.plans.items()}
    metered_kw, missing_h = {}, {}
    for name in (*plans_kw, *opened.left_out):
        expected_kw = plans_kw.get(name, [0.0] * steps.count)
        metered_kw[name], missing_h[name] = mean_kw(opened.readings.get(name, []), steps, expected_kw)
    tariff, shape = tariff_of(opened.prices, steps), (len(plans_kw), steps.count)
    planned_kw = np.reshape(list(plans_kw.values()), shape)
    pooled_kw = np.reshape([metered_kw[name] for name in plans_kw], shape)
    statements = metered_statements(opened.planned, tariff, planned_kw, pooled_kw)
    statements += [outsider_statement(name, tariff, metered_kw[name]) for name in opened.left_out]
    for statement in statements:
        statement.remark = _remark(opened.left_out.get(statement.name), missing_h[statement.name])
    return statements, peak_kw(pooled_kw)


def _remark(why_left_out: str | None, missing_h: float) -> str:
    remarks = [f"billed alone, as {why_left_out}"] if why_left_out else []
    if missing_h:
        taken_as = "zero" if why_left_out else "planned"
        remarks.append(f"{missing_h:g} h without readings are taken as {taken_as}")
    return "; ".join(remarks)
