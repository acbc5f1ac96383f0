"""A site's bill beside its yardsticks, as the report shows it."""

from collections.abc import Iterator, Mapping

from fleetvpp.console.bills import ComparedBill, Rows
from fleetvpp.console.drawing.markup import Html, card, table, tag

YARDSTICKS = (
    "A plain load balancer charges every car from its arrival, and shares the limit evenly. Hindsight knows"
    " every arrival, price and load beforehand. Neither has a minimum current or heeds a grid restriction."
)


def bill_cards(bills: Mapping[str, ComparedBill]) -> Iterator[Html]:
    for company, bill in bills.items():
        yield card(
            f"The bill of {company}, under {bill.limit_kw:g} kW",
            tag("p", " ".join(bill.verdict())),
            _table(bill.rows()),
            (tag("p.note", note) for note in bill.notes),
            note=YARDSTICKS if bill.balancer else None,
        )
        if bill.sweep:
            title = f"Other connections for {company}"
            note = f"Bills are in {bill.currency}."
            yield card(title, tag("p", bill.sweep.verdict()), _table(bill.sweep.rows()), note=note)


def _table(rows: Rows) -> Html:
    first, *others = rows[0]
    return table([first or "Item", *(f"#{heading}" for heading in others)], rows[1:])
