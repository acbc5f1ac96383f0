"""The bills of a run's summary, for a terminal."""

from collections.abc import Iterator
from typing import Any

from fleetvpp.console.bills import ComparedBill, Rows


def bill_lines(summary: dict[str, Any]) -> Iterator[str]:
    for company, figures in summary.get("bills", {}).items():
        bill = ComparedBill.model_validate(figures)
        yield f"{company}, under {bill.limit_kw:g} kW. {' '.join(bill.verdict())}"
        yield from _columns(bill.rows())
        yield from bill.notes
        if account := summary.get("reserve", {}).get(company):
            yield _reserve_line(account)


def _reserve_line(account: dict[str, float]) -> str:
    if not account["offered_up_kwh"] + account["offered_down_kwh"]:
        return "It offered no reserve: its plan had none to spare that would have paid."
    return (
        f"Beside the bill, reserve earned {account['reserve_revenue']:,.2f}, less fees of"
        f" {account['imbalance_cost']:,.2f}: it delivered {account['delivered_kwh']:,.1f} of the"
        f" {account['activated_kwh']:,.1f} kWh called."
    )


def sweep_lines(figures: dict[str, Any]) -> Iterator[str]:
    bill = ComparedBill.model_validate(figures)
    if bill.sweep:
        yield f"\nOther connections, with bills in {bill.currency}"
        yield from (f"  {line}" for line in (*_columns(bill.sweep.rows()), bill.sweep.verdict()))


def _columns(rows: Rows) -> Iterator[str]:
    """Labels stand to the left, and numbers to the right."""
    label_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for label, *cells in rows:
        yield "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths)])
