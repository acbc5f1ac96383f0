"""The results of trades, discharging and regulation: their files, and their keys in summary.json."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from fleetvpp.agents.aggregator.regulation import RegulationBook
from fleetvpp.agents.recorder.ledger import Key, Ledger
from fleetvpp.protocol.quarters import quarter_start
from fleetvpp.tables.csv_table import write_table

_BOOK_COLUMNS = (
    "awarded_kw",
    "available_kw",
    "capacity_per_mwh",
    "basepoint_kw",
    "up_kwh",
    "down_kwh",
    "metered_kwh",
)

Row = tuple[str | float, ...]


def wear_cost(ledger: Ledger, start: datetime, end: datetime) -> float:
    return sum(
        kwh * terms.wear_per_mwh / 1000
        for (owner, _), kwh in ledger.discharged_kwh(start, end).items()
        if (terms := ledger.scenario.sbvpp[owner].discharge)
    )


def market_summary(ledger: Ledger, start: datetime, end: datetime) -> dict[str, Any]:
    """Empty for a run without these markets."""
    quarters, position, summary = ledger.quarters, ledger.position, dict[str, Any]()
    if ledger.scenario.aggregator.bidding:
        summary["markets"] = {market: _rounded(sums) for market, sums in position.by_market(quarters).items()}
        discharged = {
            "energy_kwh": sum(ledger.discharged_kwh(start, end).values()),
            "losses_kwh": sum(ledger.losses_kwh(start, end).values()),
            "wear_cost": wear_cost(ledger, start, end),
        }
        summary["discharged"] = _rounded(discharged)
    fee_per_mwh = ledger.scenario.market.imbalance_fee_per_mwh
    for company, book in _metered_books(ledger).items():
        if account := book.account(quarters, position.price_per_mwh, fee_per_mwh):
            summary.setdefault("regulation", {})[company] = _rounded(account)
    for company in sorted({*ledger.scenario.reserve_companies, *ledger.reserve}):
        account = ledger.reserve[company].account(quarters, ledger.scenario.market)
        summary.setdefault("reserve", {})[company] = _rounded(account)
    return summary


def write_market_files(run: Path, ledger: Ledger, charger_names: Mapping[Key, str]) -> None:
    if ledger.scenario.aggregator.bidding:
        write_table(run / "trades.csv", ("time", "market", "energy_kwh", "price_per_mwh"), _trades(ledger))
    if ledger.regulation:
        _write_regulation(run, ledger, charger_names)


def _trades(ledger: Ledger) -> Iterator[Row]:
    for quarter in ledger.quarters:
        time = ledger.scenario.local_text(quarter_start(quarter))
        for market, kwh, price_per_mwh in ledger.position.dealings(quarter):
            yield time, market, round(kwh, 6), price_per_mwh


def _write_regulation(run: Path, ledger: Ledger, charger_names: Mapping[Key, str]) -> None:
    books, figures, parked = _metered_books(ledger), list[Row](), list[Row]()
    for quarter in ledger.quarters:
        time = ledger.scenario.local_text(quarter_start(quarter))
        price_per_mwh = ledger.position.price_per_mwh.get(quarter, 0.0)
        for company, book in books.items():
            if entry := book.quarters.get(quarter):
                values = (round(getattr(entry, column), 6) for column in _BOOK_COLUMNS)
                figures.append((time, company, *values, price_per_mwh))
                parked += [
                    (time, company, vehicle_id, charger_names.get((company, charger_id), charger_id))
                    for charger_id, vehicle_id in entry.vehicles.items()
                ]
    write_table(run / "regulation.csv", ("time", "company", *_BOOK_COLUMNS, "price_per_mwh"), figures)
    write_table(run / "parked.csv", ("time", "company", "vehicle_id", "charger_id"), parked)


def _metered_books(ledger: Ledger) -> dict[str, RegulationBook]:
    """With the chargers' own readings, not those that the company passed on."""
    books = {company: book.model_copy(deep=True) for company, book in sorted(ledger.regulation.items())}
    for company, book in books.items():
        book.take_readings(ledger.readings[company])
    return books


def _rounded(figures: Mapping[str, float]) -> dict[str, float]:
    return {key: round(value, 3) + 0.0 for key, value in figures.items()}  # Adding 0.0 turns -0.0 into 0.0.
