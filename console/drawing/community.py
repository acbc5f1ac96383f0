"""A community's statements, as the console and the report show them."""

from fleetvpp.console.drawing.markup import Html, number, table
from fleetvpp.protocol.messages.community import CommunitySettlement


def statements_table(settlement: CommunitySettlement) -> Html:
    headings = ("Grid", "Community", "Fee", "Own costs", "Share", "Deviation", "Cost", "Payable", "Alone")
    rows = []
    for s in settlement.statements:
        cents = (
            s.grid_bought_cents + s.grid_sold_cents,
            s.community_bought_cents + s.community_sold_cents,
            *(s.fee_cents, s.own_cents, s.share_cents, s.deviation_cents),
            *(s.cost_cents, s.payable_cents, s.standalone_cents),
        )
        rows.append([s.name, *(number(amount / 100, 2) for amount in cents), s.remark])
    return table(["Member", *(f"#{heading}" for heading in headings), "Remark"], rows)
