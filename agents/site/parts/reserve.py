"""Reserve around a tariff's plan: the site offers what it can spare, and follows the calls."""

from collections.abc import Callable, Sequence

from fleetvpp.agents.aggregator.reserve import ReserveBook
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import Stay
from fleetvpp.optimizers.charging.problem import Problem
from fleetvpp.optimizers.reserve import Plan
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import IntervalReading, clip, energy_of
from fleetvpp.protocol.messages.flexibility import ReserveBaseline
from fleetvpp.protocol.messages.market import Activation, ReserveBid, ReserveBidPoint
from fleetvpp.protocol.quarters import HOUR, QUARTER_H, quarter_of, quarter_start
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import AGGREGATOR


class Reserve(Part):
    def __init__(
        self, site: Role[SiteState], scenario: Scenario, pose: Callable[[list[Stay]], Problem]
    ) -> None:
        super().__init__(site, scenario)
        self._pose = pose
        site.on(Activation, [AGGREGATOR], self._take_call)

    @property
    def _book(self) -> ReserveBook:
        return self.site.state.reserve

    def _take_call(self, message: Message[Activation]) -> None:
        self._book.take(message.payload)
        self.reschedule()

    def take_readings(self, readings: Sequence[IntervalReading]) -> None:
        stays = self.site.state.stays
        self._book.take_readings(r for r in readings if _is_free(stays.get(r.session_id)))

    def wake(self) -> None:
        book, next_offered = self._book, self.scenario.reserve_quarter(self.now)
        book.forget(quarter_of(self.now))
        for quarter in sorted(book.called_kw.keys() - book.baseline_kw.keys()):
            self._state_baseline(quarter)
        if next_offered not in book.offers:
            self._offer(next_offered)

    def _plan(self) -> Plan:
        """With the calls that have a baseline."""
        stays = self.site.state.stays.values()
        waiting = [s for s in stays if s.wants_energy(self.now) or (s.need and s.need.plan)]
        return Plan(self._pose(waiting)).following(self._targets_kw())

    def _state_baseline(self, quarter: int) -> None:
        """The baseline is what the site would have drawn without this call."""
        drawn_kwh, hours_left = self._progress(quarter)
        kwh = drawn_kwh + self._plan().expected.power_kw(quarter) * hours_left
        self._tell(ReserveBaseline(time=quarter_start(quarter), power_kw=round(kwh / QUARTER_H, 3)))

    def _offer(self, quarter: int) -> None:
        book, plan = self._book, self._plan()
        # The calls for this quarter-hour and the next have come, and are in the plan.
        still_open = {q: offer for q, offer in book.offers.items() if q > quarter_of(self.now) + 1}
        price_per_kwh = self.scenario.market.reserve_price_per_mwh / 1000
        point = ReserveBidPoint(
            time=quarter_start(quarter),
            up_kw=plan.offer_kw(quarter, -1, {q: o.up_kw for q, o in still_open.items()}, price_per_kwh),
            down_kw=plan.offer_kw(quarter, 1, {q: o.down_kw for q, o in still_open.items()}, price_per_kwh),
        )
        book.offers[quarter] = point
        if point.up_kw or point.down_kw:
            self._tell(ReserveBid(points=[point]))

    def _tell(self, payload: ReserveBid | ReserveBaseline) -> None:
        self._book.take(payload)
        self.site.send(AGGREGATOR, payload)

    def _progress(self, quarter: int) -> tuple[float, float]:
        """A quarter-hour's kWh so far, and its hours left. What is not yet metered counts as ordered."""
        start, stays = quarter_start(quarter), filter(_is_free, self.site.state.stays.values())
        unmetered_kwh = sum(energy_of(clip(s.profile, start, self.now)) for s in stays if start < self.now)
        hours_left = (quarter_start(quarter + 1) - max(start, self.now)) / HOUR
        return self._book.metered_kwh.get(quarter, 0.0) + unmetered_kwh, hours_left

    def _targets_kw(self) -> dict[int, float]:
        """By called quarter-hour: the power for what is left of it."""
        book, targets_kw = self._book, {}
        for quarter in (quarter for quarter in book.baseline_kw if book.called_kw[quarter]):
            drawn_kwh, hours_left = self._progress(quarter)
            wanted_kwh = (book.baseline_kw[quarter] + book.called_kw[quarter]) * QUARTER_H
            targets_kw[quarter] = max(0.0, wanted_kwh - drawn_kwh) / hours_left
        return targets_kw

    def with_calls(self, problem: Problem) -> Problem:
        """Changes the room and the prices of the called quarter-hours, as far as that does no harm."""
        targets_kw = self._targets_kw()
        return Plan(problem).following(targets_kw).problem if targets_kw else problem


def _is_free(stay: Stay | None) -> bool:
    """Whether the tariff times it. One that is no longer known was full."""
    return stay is None or stay.need is None or stay.need.plan is None
