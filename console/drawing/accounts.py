"""The accounts of a price-maker's markets and of regulation, as the console and the report show them."""

from collections.abc import Mapping

from fleetvpp.console.drawing.markup import Html, card, number, table

Accounts = Mapping[str, Mapping[str, float]]

MARKETS = {
    "day_ahead": "Day-ahead",
    "adjustment": "Adjustment",
    "balancing": "Balancing",
    "sale": "Sales of discharged energy",
    "deviation": "Metered, less all of these",
}
REGULATION = {
    "awarded_kw_h": ("Awarded, kW·h", 0),
    "paid_kw_h": ("Paid, kW·h", 0),
    "imbalance_kwh": ("Missed, kWh", 1),
    "capacity_revenue": ("Revenue", 2),
    "energy_cost": ("Energy cost", 2),
    "imbalance_cost": ("Fees", 2),
    "total_cost": ("Total cost", 2),
}


def markets_card(markets: Accounts) -> Html | None:
    rows = [
        (MARKETS.get(name, name), number(x.get("energy_kwh"), 0), number(x.get("cost"), 2))
        for name, x in markets.items()
    ]
    return card("Energy by market", table(("Market", "#Energy, kWh", "#Cost"), rows)) if rows else None


def regulation_card(companies: Accounts) -> Html | None:
    headings = ["Company", *(f"#{label}" for label, _ in REGULATION.values())]
    rows = [
        [company, *(number(account.get(key, 0), decimals) for key, (_, decimals) in REGULATION.items())]
        for company, account in companies.items()
    ]
    note = "Capacity is paid as far as the vehicles were there. A negative cost is a gain."
    return card("Regulation's account", table(headings, rows), note=note) if rows else None
