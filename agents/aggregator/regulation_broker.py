"""Offers the depots' parked vehicles as one regulating unit, and shares out its award and its signal."""

from collections import Counter
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

from fleetvpp.agents.aggregator.regulation import RegulationBook
from fleetvpp.agents.runtime.role import Role
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.flexibility import RegulationStatus
from fleetvpp.protocol.messages.market import CapacityPoint, RegulationAward, RegulationBid, RegulationSignal
from fleetvpp.protocol.quarters import quarter_of, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario


class RegulationState(Model):
    offers: dict[date, dict[str, RegulationBid]] = {}  # then by company
    books: dict[str, RegulationBook] = {}


class RegulationBroker:
    """Part of the aggregator's role. `state` is looked up anew, since a restart replaces the role's."""

    def __init__(self, role: Role[Any], scenario: Scenario, state: Callable[[], RegulationState]) -> None:
        self._role, self._scenario, self._state = role, scenario, state
        self.companies = companies = [name for name, config in scenario.sbvpp.items() if config.regulation]
        role.on(RegulationBid, companies, self._take_offer)
        role.on(RegulationStatus, companies, lambda m: self.book(m.header.source).take_status(m.payload))
        role.on(RegulationAward, [scenario.market_party], self._take_award)
        role.on(RegulationSignal, [scenario.market_party], self._take_signal)

    def book(self, company: str) -> RegulationBook:
        return self._state().books.setdefault(company, RegulationBook())

    def _offered_kw(self, day: date) -> Counter[int]:
        total_kw: Counter[int] = Counter()
        for _, offer in sorted(self._state().offers.get(day, {}).items()):
            total_kw.update({quarter_of(point.time): point.capacity_kw for point in offer.points})
        return total_kw

    def _take_offer(self, message: Message[RegulationBid]) -> None:
        day = message.payload.day
        self._state().offers.setdefault(day, {})[message.header.source] = message.payload
        points = [
            CapacityPoint(time=quarter_start(quarter), capacity_kw=round(kw, 3))
            for quarter, kw in sorted(self._offered_kw(day).items())
        ]
        self._role.send(self._scenario.market_party, RegulationBid(day=day, points=points))

    def _take_award(self, message: Message[RegulationAward]) -> None:
        """Each company gets the same share of its offer."""
        day = message.payload.day
        awarded = {quarter_of(point.time): point for point in message.payload.points}
        offered_kw = self._offered_kw(day)
        for company, offer in sorted(self._state().offers.pop(day, {}).items()):
            points = []
            for point in offer.points:
                if point.capacity_kw and (whole := awarded.get(quarter := quarter_of(point.time))):
                    kw = round(point.capacity_kw * min(1, whole.capacity_kw / offered_kw[quarter]), 3)
                    points.append(whole.model_copy(update={"capacity_kw": kw}))
            award = RegulationAward(day=day, points=points)
            self.book(company).take_award(award)
            self._role.send(company, award)

    def _take_signal(self, message: Message[RegulationSignal]) -> None:
        signal, quarter = message.payload, quarter_of(message.payload.start)
        entries = {company: self.book(company).quarters.get(quarter) for company in self.companies}
        awarded_kw = {
            company: entry.awarded_kw for company, entry in entries.items() if entry and entry.awarded_kw
        }
        for company, kw in awarded_kw.items():
            share = max(-1.0, min(1.0, signal.power_kw / sum(awarded_kw.values())))
            part = signal.model_copy(update={"power_kw": round(share * kw, 3)})
            self.book(company).take_signal(part)
            self._role.send(company, part, expires=signal.end)

    def accounts(self, quarters: range, price_per_mwh: Mapping[int, float]) -> dict[str, dict[str, float]]:
        """By company."""
        books, fee_per_mwh = sorted(self._state().books.items()), self._scenario.market.imbalance_fee_per_mwh
        accounts = ((company, book.account(quarters, price_per_mwh, fee_per_mwh)) for company, book in books)
        return {company: account for company, account in accounts if account}

    def forget(self, before: date) -> None:
        state, first = self._state(), quarters_of_day(before, self._scenario.zone).start
        state.offers = {day: offers for day, offers in state.offers.items() if day >= before}
        for book in state.books.values():
            book.quarters = {quarter: entry for quarter, entry in book.quarters.items() if quarter >= first}
