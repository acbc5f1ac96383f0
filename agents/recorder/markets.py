"""What a recording says of trades, discharging and regulation, and the results that follow from it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fleetvpp.agents.aggregator.regulation import RegulationBook, enter_in_books
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.devices import clip, energy_of
from fleetvpp.protocol.messages.market import Trades
from fleetvpp.protocol.quarters import quarter_start
from fleetvpp.tables.csv_table import write_table

if TYPE_CHECKING:
    from fleetvpp.agents.recorder.ledger import Key, Ledger

MARKET_FILES = ("trades.csv", "discharging_sessions.csv", "discharging.csv", "regulation.csv", "parked.csv")

Row = tuple[str | float, ...]


class MarketRecords:
    """Part of a ledger."""

    def __init__(self, ledger: "Ledger") -> None:
        self._ledger = ledger
        self._books: defaultdict[str, RegulationBook] = defaultdict(RegulationBook)  # by company

    def take(self, message: Message[Any]) -> None:
        if isinstance(message.payload, Trades):
            self._ledger.position.take_trades(message.payload)
        enter_in_books(self._books, message)

    def losses_kwh(self, start: datetime | None = None, end: datetime | None = None) -> dict["Key", float]:
        """For each session that discharged: what its refill takes beyond what it gave."""
        sellers = self._ledger.scenario.sbvpp
        return {
            key: kwh * (1 / config.round_trip - 1)
            for key, kwh in self._discharged_kwh(start, end).items()
            if (config := sellers[key[0]].discharge)
        }

    def wear_cost(self, start: datetime, end: datetime) -> float:
        sellers = self._ledger.scenario.sbvpp
        return sum(
            kwh * config.wear_per_mwh / 1000
            for key, kwh in self._discharged_kwh(start, end).items()
            if (config := sellers[key[0]].discharge)
        )

    def _discharged_kwh(self, start: datetime | None, end: datetime | None) -> dict["Key", float]:
        given_kwh: dict[Key, float] = defaultdict(float)
        for owner in (name for name, company in self._ledger.scenario.sbvpp.items() if company.discharge):
            for reading in clip((r for r in self._ledger.readings[owner] if r.power_kw < 0), start, end):
                given_kwh[owner, reading.session_id] -= energy_of([reading])
        return given_kwh

    def _metered_books(self) -> dict[str, RegulationBook]:
        """With the chargers' own readings, not those that the company passed on."""
        books = {company: book.model_copy(deep=True) for company, book in sorted(self._books.items())}
        for company, book in books.items():
            book.take_readings(self._ledger.readings[company])
        return books

    def summary(self) -> dict[str, Any]:
        """Keys for summary.json; none for a run without these markets."""
        ledger, summary = self._ledger, dict[str, Any]()
        quarters, market = ledger.quarters, ledger.scenario.market
        start, end = quarter_start(quarters.start), quarter_start(quarters.stop)
        if ledger.scenario.aggregator.bidding:
            summary["markets"] = {key: _rounded(x) for key, x in ledger.position.by_market(quarters).items()}
            discharged = {
                "energy_kwh": sum(self._discharged_kwh(start, end).values()),
                "losses_kwh": sum(self.losses_kwh(start, end).values()),
                "wear_cost": self.wear_cost(start, end),
            }
            summary["discharged"] = _rounded(discharged)
        for company, book in self._metered_books().items():
            if account := book.account(quarters, ledger.position.price_per_mwh, market.imbalance_fee_per_mwh):
                summary.setdefault("regulation", {})[company] = _rounded(account)
        return summary

    def write(self, run: Path, charger_names: Mapping["Key", str]) -> None:
        if self._ledger.scenario.aggregator.bidding:
            write_table(run / "trades.csv", ("time", "market", "energy_kwh", "price_per_mwh"), self._trades())
        if not self._books:
            return
        ledger, figures, parked = self._ledger, list[Row](), list[Row]()
        columns = (
            "awarded_kw",
            "available_kw",
            "capacity_per_mwh",
            "basepoint_kw",
            "up_kwh",
            "down_kwh",
            "metered_kwh",
        )
        books = self._metered_books()
        for quarter in ledger.quarters:
            time, price = self._local(quarter), ledger.position.price_per_mwh.get(quarter, 0.0)
            for company, book in books.items():
                if entry := book.quarters.get(quarter):
                    figures.append(
                        (time, company, *(round(getattr(entry, key), 6) for key in columns), price)
                    )
                    parked += [
                        (time, company, v, charger_names[company, c]) for c, v in entry.vehicles.items()
                    ]
        write_table(run / "regulation.csv", ("time", "company", *columns, "price_per_mwh"), figures)
        write_table(run / "parked.csv", ("time", "company", "vehicle_id", "charger_id"), parked)

    def _local(self, quarter: int) -> str:
        return quarter_start(quarter).astimezone(self._ledger.scenario.zone).isoformat()

    def _trades(self) -> Iterator[Row]:
        for quarter in self._ledger.quarters:
            for market, kwh, price_per_mwh in self._ledger.position.dealings(quarter):
                yield self._local(quarter), market, round(kwh, 6), price_per_mwh


def _rounded(figures: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value, 3) + 0.0 for key, value in figures.items()}
