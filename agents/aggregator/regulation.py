"""What each company was awarded and called for in regulation, what it did, and its account."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from fleetvpp.protocol.base import Model
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import IntervalReading
from fleetvpp.protocol.messages.flexibility import RegulationStatus
from fleetvpp.protocol.messages.market import RegulationAward, RegulationSignal
from fleetvpp.protocol.quarters import QUARTER_H, energy_by_quarter, quarter_of
from fleetvpp.protocol.scenario.names import AGGREGATOR


class RegulatedQuarter(Model):
    awarded_kw: float = 0.0
    capacity_per_mwh: float = 0.0
    vehicles: dict[str, str] = {}  # by charger
    available_kw: float = 0.0
    basepoint_kw: float = 0.0
    up_kwh: float = 0.0
    down_kwh: float = 0.0
    metered_kwh: float = 0.0

    def account(self, price_per_mwh: float, fee_per_mwh: float) -> dict[str, float]:
        """Capacity is paid as far as it was there. Energy goes at the day-ahead price; a miss is fined."""
        paid_kw_h = min(self.awarded_kw, self.available_kw) * QUARTER_H
        missed_kwh = abs(self.metered_kwh - self.basepoint_kw * QUARTER_H - self.down_kwh + self.up_kwh)
        revenue = paid_kw_h * self.capacity_per_mwh / 1000
        energy_cost = self.metered_kwh * price_per_mwh / 1000
        imbalance_cost = missed_kwh * fee_per_mwh / 1000
        return {
            "awarded_kw_h": self.awarded_kw * QUARTER_H,
            "paid_kw_h": paid_kw_h,
            "up_kwh": self.up_kwh,
            "down_kwh": self.down_kwh,
            "energy_kwh": self.metered_kwh,
            "imbalance_kwh": missed_kwh,
            "capacity_revenue": revenue,
            "energy_cost": energy_cost,
            "imbalance_cost": imbalance_cost,
            "total_cost": energy_cost + imbalance_cost - revenue,
        }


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

    def take_readings(self, readings: Iterable[IntervalReading]) -> list[IntervalReading]:
        """Only the parked vehicles' chargers count. Returns the other readings."""
        others = []
        for reading in readings:
            parts = energy_by_quarter(reading.start, reading.end, reading.power_kw)
            entries = [(self.quarters[quarter], kwh) for quarter, kwh in parts if quarter in self.quarters]
            parked = [(entry, kwh) for entry, kwh in entries if reading.charger_id in entry.vehicles]
            for entry, kwh in parked:
                entry.metered_kwh += kwh
            others += [] if parked else [reading]
        return others

    def account(
        self, quarters: range, price_per_mwh: Mapping[int, float], fee_per_mwh: float
    ) -> dict[str, float]:
        """Empty if it has none of these quarter-hours."""
        totals: dict[str, float] = {}
        for quarter in sorted(quarter for quarter in self.quarters if quarter in quarters):
            account = self.quarters[quarter].account(price_per_mwh.get(quarter, 0.0), fee_per_mwh)
            for key, value in account.items():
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
