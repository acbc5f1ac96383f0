"""Offers the depots' parked vehicles as one regulating unit, shares out its signal, and keeps the account."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import Any

from fleetvpp.agents.runtime.role import Role
from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import IntervalReading
from fleetvpp.protocol.messages.flexibility import RegulationStatus
from fleetvpp.protocol.messages.market import CapacityPoint, RegulationAward, RegulationBid, RegulationSignal
from fleetvpp.protocol.quarters import (
    QUARTER_H,
    energy_by_quarter,
    quarter_of,
    quarter_start,
    quarters_of_day,
)
from fleetvpp.protocol.scenario import AGGREGATOR, Scenario


class RegulatedQuarter(Model):
    awarded_kw: float = 0.0
    capacity_per_mwh: float = 0.0
    vehicles: dict[str, str] = {}  # by charger
    available_kw: float = 0.0
    basepoint_kw: float = 0.0
    up_kwh: float = 0.0
    down_kwh: float = 0.0
    metered_kwh: float = 0.0


class RegulationBook(Model):
    """One company's, by quarter-hour."""

    quarters: dict[int, RegulatedQuarter] = {}

    def _at(self, quarter: int) -> RegulatedQuarter:
        return self.quarters.setdefault(quarter, RegulatedQuarter())

    def take_award(self, award: RegulationAward) -> None:
        for point in award.points:
            entry = self._at(quarter_of(point.time))
            entry.awarded_kw, entry.capacity_per_mwh = point.capacity_kw, point.price_per_mwh

    def take_status(self, status: RegulationStatus) -> None:
        entry = self._at(quarter_of(status.time))
        entry.vehicles, entry.available_kw = status.vehicles, status.available_kw
        entry.basepoint_kw = status.basepoint_kw

    def take_signal(self, signal: RegulationSignal) -> None:
        for quarter, kwh in energy_by_quarter(signal.start, signal.end, signal.power_kw):
            self._at(quarter).up_kwh += max(0.0, -kwh)
            self._at(quarter).down_kwh += max(0.0, kwh)

    def take_readings(self, readings: Iterable[IntervalReading]) -> None:
        """Only the parked vehicles' chargers count."""
        for reading in readings:
            for quarter, kwh in energy_by_quarter(reading.start, reading.end, reading.power_kw):
                if quarter in self.quarters and reading.charger_id in self.quarters[quarter].vehicles:
                    self.quarters[quarter].metered_kwh += kwh

    def account(
        self, quarters: range, price_per_mwh: Mapping[int, float], fee_per_mwh: float
    ) -> dict[str, float]:
        """Capacity is paid as far as it was there. Energy goes at the day-ahead price; a miss is fined."""
        totals: dict[str, float] = {}
        for quarter, entry in sorted(self.quarters.items()):
            if quarter not in quarters:
                continue
            paid_kwh = min(entry.awarded_kw, entry.available_kw) * QUARTER_H
            missed_kwh = abs(
                entry.metered_kwh - entry.basepoint_kw * QUARTER_H - entry.down_kwh + entry.up_kwh
            )
            revenue = paid_kwh * entry.capacity_per_mwh / 1000
            energy_cost = entry.metered_kwh * price_per_mwh.get(quarter, 0.0) / 1000
            for key, value in {
                "awarded_kw_h": entry.awarded_kw * QUARTER_H,
                "paid_kw_h": paid_kwh,
                "up_kwh": entry.up_kwh,
                "down_kwh": entry.down_kwh,
                "energy_kwh": entry.metered_kwh,
                "imbalance_kwh": missed_kwh,
                "capacity_revenue": revenue,
                "energy_cost": energy_cost,
                "imbalance_cost": missed_kwh * fee_per_mwh / 1000,
                "total_cost": energy_cost + missed_kwh * fee_per_mwh / 1000 - revenue,
            }.items():
                totals[key] = totals.get(key, 0.0) + value
        return totals


def enter_in_books(books: defaultdict[str, RegulationBook], message: Message[Any]) -> None:
    """For those who keep each company's book from a recording. Any other message is passed over."""
    header, payload = message.header, message.payload
    match payload:
        case RegulationAward() if header.source == AGGREGATOR:
            books[header.destination].take_award(payload)
        case RegulationSignal() if header.source == AGGREGATOR:
            books[header.destination].take_signal(payload)
        case RegulationStatus():
            books[header.source].take_status(payload)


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
        day, awarded = (
            message.payload.day,
            {quarter_of(point.time): point for point in message.payload.points},
        )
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
