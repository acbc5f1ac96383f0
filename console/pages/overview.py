"""The first page, and the whole list of what needs attention."""

from datetime import date

from fleetvpp.console.drawing.markup import Html, card, figures, number, tag
from fleetvpp.console.pages.frame import page
from fleetvpp.console.pages.grid import load_chart
from fleetvpp.console.pages.market import request_chart
from fleetvpp.console.pages.parts import heading, pager, when, why_form, why_url
from fleetvpp.console.views.attention import Attention, attention
from fleetvpp.console.views.depots import depot_day
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.views.power import MarketDay, grid_day, market_day
from fleetvpp.console.views.status import events, status
from fleetvpp.console.wording import counted

SHOWN_CONCERNS, SHOWN_EVENTS, PAGE = 5, 8, 50


def overview(moment: Moment) -> Html:
    market = market_day(moment) if moment.scenario.market_companies else None
    concerns = attention(moment, SHOWN_CONCERNS)
    more = tag("a", f"All {concerns.total:,}", href="/attention") if concerns.total > SHOWN_CONCERNS else None
    charts = [
        card(
            "The plant's load and limits",
            load_chart(moment, grid_day(moment)),
            aside=tag("a", "Grid", href="/grid"),
        )
    ]
    if market:
        link = tag("a", "Market", href="/market")
        charts.append(card("The market's request, and the meters", request_chart(moment, market), aside=link))
    lines = [
        tag("li", tag("time", when(moment, e.time)), tag("span", e.text))
        for e in events(moment)[:SHOWN_EVENTS]
    ]
    return page(
        moment,
        "Overview",
        "/",
        tag("h1.unseen", "Overview"),
        card("Needs attention", _concerns(concerns), aside=more) if concerns.total else _all_is_well(moment),
        _figures(moment, market),
        tag("div.columns", charts),
        tag(
            "div.columns",
            card("Latest events", tag("ol.events", lines) if lines else tag("p.empty", "None yet.")),
            card("Ask", why_form(), _waiting_cars(moment)),
        ),
    )


def attention_page(moment: Moment, offset: int) -> Html:
    concerns = attention(moment, PAGE, offset)
    listed = card(
        counted(concerns.total, "concern"),
        _concerns(concerns),
        pager("/attention", concerns.total, offset, PAGE),
    )
    return page(
        moment,
        "Needs attention",
        "/",
        heading("Needs attention"),
        listed if concerns.total else _all_is_well(moment),
    )


def _all_is_well(moment: Moment) -> Html:
    if moment.phase == "starting":
        detail = (
            "They buy the first day's energy now."
            " The very first run also compiles the solvers, which may take a minute."
        )
        return tag("p.verdict.wary", tag("b", "The agents are starting. "), detail)
    detail = (
        "No vehicle is set to miss its departure, no route is unserved, and no charger or agent is silent."
    )
    if moment.is_over:
        detail = "The run is over. The command fleetvpp report writes up its results."
    return tag("p.verdict.good", tag("b", "Nothing needs attention. "), detail)


def _concerns(concerns: Attention) -> Html:
    items = []
    for concern in concerns.concerns:
        link = None
        if concern.subject:
            link = tag(
                "a.button",
                "Why?",
                href=why_url(concern.subject, concern.owner),
                aria_label=f"Why? {concern.title}",
            )
        label = tag("span.pill.bad", "urgent") if concern.urgent else tag("span.pill.wary", "notice")
        items.append(tag("li", label, tag("p", tag("b", concern.title), tag("span", concern.detail)), link))
    return tag("ul.concerns", items)


def _figures(moment: Moment, market: MarketDay | None) -> Html:
    now = status(moment)
    counts, cap = now.chargers, now.restriction_kw
    limit = "No restriction" if cap is None else f"Restricted to {number(cap, 0, 'kW')}"
    remark = f"{counts.get('waiting', 0):,} waiting, {counts.get('full', 0):,} full"
    items = [
        ("Load now", number(now.power_kw, 0, "kW"), limit),
        ("Vehicles charging", f"{counts.get('charging', 0):,}", remark),
    ]
    if now.depots:
        items.append(_routes(moment, now.depots, moment.today))
    if market and all(kw is None for kw in market.requested_kw):
        items.append(("Imbalance today", number(None), "nothing was bought for today"))
    elif market:
        account = market.so_far
        share = 100 * account.imbalance_kwh / account.energy_kwh if account.energy_kwh > 0 else None
        items += [
            ("Imbalance today", number(share, 1, "%"), f"of {number(account.energy_kwh, 0, 'kWh')} metered"),
            (
                "Reserve called today",
                number(account.activated_kwh, 0, "kWh"),
                f"earning {number(account.reserve_revenue, 2)}",
            ),
        ]
    return figures(*items)


def _routes(moment: Moment, depots: list[str], day: date) -> tuple[str, str, str]:
    days = [depot_day(moment, name, day) for name in depots]
    ends = {(each.name, trip.route_id): trip.end for each in days for trip in each.trips}
    out = sum(trip.start <= moment.now < trip.end for each in days for trip in each.trips)
    unserved = {(each.name, route_id) for each in days for route_id in each.unserved}
    driven = sum(end <= moment.now for end in ends.values())
    remark = f"{out:,} on the road" + (f", {len(unserved):,} unserved" if unserved else "")
    return "Routes driven today", f"{driven:,} of {len(unserved | set(ends)):,}", remark


def _waiting_cars(moment: Moment) -> Html | None:
    """A few to try the question on."""
    waiting = [flow.charger for flow in moment.flows.values() if flow.status == "waiting"][:3]
    subjects = [(charger.charger_id, charger.owner) for charger in waiting]
    subjects += [
        (v.vehicle_id, name) for name, diary in moment.plant.depots.items() for v in diary.depot.vehicles[:1]
    ][:2]
    links = [tag("a.button", own_id, href=why_url(own_id, owner)) for own_id, owner in subjects]
    return tag("div", tag("p.note", "For example:"), tag("p.buttons", links)) if links else None
