"""Bids, reserve and settlement, and an energy community's day."""

from datetime import date

from fleetvpp.console.drawing.accounts import markets_card, regulation_card
from fleetvpp.console.drawing.charts import Series, chart
from fleetvpp.console.drawing.community import clearing_cards, statements_card
from fleetvpp.console.drawing.markup import Content, Html, card, figures, number, table, tag
from fleetvpp.console.pages.frame import page
from fleetvpp.console.pages.parts import day_axis, day_picker, heading, now_mark
from fleetvpp.console.views.community import community_day
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import MarketDay, RegulationDay, market_day
from fleetvpp.console.wording import dated, sentence
from fleetvpp.protocol.messages.market import Settlement

SHOWN_DAYS = 31


def request_chart(moment: Moment, market: MarketDay) -> Html:
    series = [
        Series("Metered", market.metered_kw, "amber", "area"),
        Series("Bought", market.baseline_kw, "grey", "dashed"),
        Series("Requested, with reserve", market.requested_kw, "ink"),
    ]
    axis = day_axis(moment, market.day)
    return chart("Requested and metered power", "kW", axis, series, mark=now_mark(moment))


def _total(account: Settlement) -> float:
    return account.energy_cost + account.imbalance_cost - account.reserve_revenue


def market_page(moment: Moment, day: date | None) -> Html:
    if not moment.scenario.has_market:
        nothing = tag("p.empty", "This plant is no party to a market, so nothing is bid or settled.")
        return page(moment, "Market", "/market", heading("Market"), card("No market", nothing))
    market, buys = market_day(moment, day), bool(moment.scenario.market_companies)
    return page(
        moment,
        "Market",
        "/market",
        heading("Market", day_picker(moment, "/market", market.day)),
        _energy_cards(moment, market) if buys else None,
        [_regulation(moment, market, each) for each in market.regulation],
        regulation_card({each.company: each.so_far for each in market.regulation}),
        _settlement_card(market) if buys else None,
    )


def _energy_cards(moment: Moment, market: MarketDay) -> Content:
    axis, mark, account = day_axis(moment, market.day), now_mark(moment), market.so_far
    reserve = [
        Series("Offered: draw more", market.offered_down_kw, "teal", "fill"),
        Series("Offered: draw less", [kw and -kw for kw in market.offered_up_kw], "violet", "fill"),
        Series("Called", market.activation_kw, "ink", "area"),
    ]
    bid = [Series("Bid", market.bid_kw, "blue"), Series("Bought", market.baseline_kw, "blue", "fill")]
    prices = [Series("Day-ahead price", market.price_per_mwh, "violet")]
    return (
        figures(
            (
                "Bought",
                number(market.bought_kwh, 0, "kWh"),
                f"{number(account.energy_kwh, 0, 'kWh')} metered so far",
            ),
            (
                "Imbalance",
                number(account.imbalance_kwh, 0, "kWh"),
                f"fees of {number(account.imbalance_cost, 2)}",
            ),
            (
                "Reserve called",
                number(account.activated_kwh, 0, "kWh"),
                f"earning {number(account.reserve_revenue, 2)}",
            ),
            ("Cost so far", number(_total(account), 2), "in the prices' currency"),
        ),
        card(
            "Requested and metered",
            request_chart(moment, market),
            note="The aggregator times the sessions of"
            f" {', '.join(moment.scenario.market_companies)} to follow the request.",
        ),
        card("Reserve", chart("Reserve offered and called", "kW", axis, reserve, height=160, mark=mark))
        if moment.scenario.aggregator.offer_reserve
        else None,
        tag(
            "div.columns",
            card("Day-ahead bid", chart("Bid and award", "kW", axis, bid, height=130, mark=mark)),
            card("Price", chart("Day-ahead price", "per MWh", axis, prices, height=130, mark=mark)),
        ),
        markets_card(market.markets),
    )


def _settlement_card(market: MarketDay) -> Html:
    rows = [
        (
            dated(each.day),
            *(number(kwh, 0) for kwh in (each.energy_kwh, each.imbalance_kwh, each.activated_kwh)),
            *(
                number(x, 2)
                for x in (each.energy_cost, each.imbalance_cost, each.reserve_revenue, _total(each))
            ),
        )
        for each in market.settlements[:SHOWN_DAYS]
    ]
    headings = (
        "Energy, kWh",
        "Imbalance, kWh",
        "Reserve, kWh",
        "Energy cost",
        "Imbalance fees",
        "Reserve revenue",
        "Total cost",
    )
    settled = table(["Day", *(f"#{h}" for h in headings)], rows, "A day is settled once it has ended.")
    return card("Settlement", settled)


def _regulation(moment: Moment, market: MarketDay, regulation: RegulationDay) -> Html:
    series = [
        Series("Parked and available", regulation.available_kw, "teal", "fill"),
        Series("Awarded", regulation.awarded_kw, "teal"),
        Series("Signal; below zero is to draw less", regulation.signal_kw, "ink", "area"),
    ]
    drawing = chart(
        "Regulation", "kW", day_axis(moment, market.day), series, height=160, mark=now_mark(moment)
    )
    return card(f"Regulation at {regulation.company}", drawing)


def community_page(moment: Moment, day: date | None) -> Html:
    community = community_day(moment, day)
    content: list[Content] = [card("Clearing", tag("p.empty", "This day has not been cleared."))]
    if clearing := community.clearing:
        content = [
            clearing_cards(clearing, day_axis(moment, community.day), now_mark(moment)),
            card(
                "Left out",
                table(("Member", "Why"), [(n, sentence(why)) for n, why in clearing.left_out.items()]),
            )
            if clearing.left_out
            else None,
        ]
    statements = card("Statements", tag("p.empty", "A day is settled from the meters once it has ended."))
    if settlement := community.settlement:
        statements = statements_card(f"Statements, revision {settlement.revision}", settlement.statements)
    top = heading("Community", day_picker(moment, "/community", community.day))
    return page(moment, "Community", "/community", top, content, statements)
