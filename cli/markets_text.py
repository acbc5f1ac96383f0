"""A run's trades and regulation in an operator's words."""

from collections.abc import Iterator
from typing import Any

PURCHASES = {"day_ahead": "a day ahead", "adjustment": "in adjustment", "balancing": "in balancing"}


def market_lines(summary: dict[str, Any]) -> Iterator[str]:
    if markets := summary.get("markets"):
        bought = (
            f"{markets[key]['energy_kwh']:,.0f} kWh {words} for {markets[key]['cost']:,.2f}"
            for key, words in PURCHASES.items()
        )
        yield f"Bought {', '.join(bought)}."
        if (sale := markets["sale"])["energy_kwh"]:
            discharged = summary["discharged"]
            yield (
                f"Sold {-sale['energy_kwh']:,.0f} kWh for {-sale['cost']:,.2f}; cars discharged"
                f" {discharged['energy_kwh']:,.0f} kWh, with wear of {discharged['wear_cost']:,.2f}."
            )
    for company, account in summary.get("regulation", {}).items():
        yield (
            f"{company} held {account['paid_kw_h']:,.0f} of {account['awarded_kw_h']:,.0f} kW-hours ready"
            f" for regulation, for {account['capacity_revenue']:,.2f}; of {account['up_kwh']:,.1f} kWh up"
            f" and {account['down_kwh']:,.1f} down it missed {account['imbalance_kwh']:,.1f}."
        )
        yield (
            f"Its parked vehicles took {account['energy_kwh']:,.1f} kWh net,"
            f" for {account['energy_cost']:,.2f} and fees of {account['imbalance_cost']:,.2f}."
        )
