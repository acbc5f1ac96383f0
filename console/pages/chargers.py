"""Chargers, past sessions, and the answer to "why?"."""

from fleetvpp.console.drawing.markup import Content, Html, card, number, table, tag
from fleetvpp.console.pages import parts
from fleetvpp.console.pages.devices import device_card
from fleetvpp.console.pages.frame import page
from fleetvpp.console.views.chargers import PAGE, ChargerView, SessionView, chargers, past_sessions
from fleetvpp.console.views.depots import movable_routes
from fleetvpp.console.views.explain import Explanation, explain
from fleetvpp.console.views.moment import NOTICEABLE_KWH, Moment, NotFoundError, Status
from fleetvpp.console.wording import counted


def _heading(path: str) -> Html:
    views = [("Now", "/chargers", path == "/chargers"), ("Past sessions", "/sessions", path == "/sessions")]
    return parts.heading("Chargers", parts.tabs("Views", views))


def _search(path: str, search: str) -> Html:
    box = parts.field("Find", "search", "search", value=search, placeholder="Charger, vehicle or owner")
    return tag("form.search", box, tag("button", "Search"), action=path, role="search", data_key="search")


def _energy(session: SessionView | None) -> Content:
    if session is None:
        return None
    if not session.wanted_kwh:
        return number(session.delivered_kwh)
    about = "about " if session.is_guess else ""
    text = f"{number(session.delivered_kwh)} of {about}{number(session.wanted_kwh)}"
    return tag(
        "span.energy",
        text,
        tag("progress", value=session.delivered_kwh, max=session.wanted_kwh, aria_hidden="true"),
    )


def _status(charger: ChargerView) -> Content:
    if charger.short_kwh <= NOTICEABLE_KWH:
        return parts.pill(charger.status)
    return parts.pill(charger.status), tag("span.note", f" {number(charger.short_kwh, 1, 'kWh')} short")


def _charge_now(moment: Moment, charger: ChargerView) -> Html | None:
    if not charger.takes_orders or charger.status not in ("waiting", "discharging"):
        return None
    return parts.action(
        moment, "charge-now", "Charge now", owner=charger.owner, charger_id=charger.charger_id
    )


def chargers_page(moment: Moment, search: str, status: Status | None, offset: int) -> Html:
    found = chargers(moment, search, status, offset)
    counts: dict[Status | None, int] = {None: sum(found.counts.values())}
    counts.update(found.counts.items())
    counts.setdefault(status, 0)
    filters = [
        (
            f"{(each or 'all').replace('_', ' ').capitalize()} {count:,}",
            parts.url("/chargers", search=search, status=each),
            each == status,
        )
        for each, count in counts.items()
    ]
    rows = [
        (
            tag("a", each.charger_id, href=parts.why_url(each.charger_id, each.owner)),
            each.owner,
            _status(each),
            (each.session.vehicle_id or each.session.session_id) if each.session else None,
            number(each.power_kw) if each.power_kw else None,
            _energy(each.session),
            parts.when(moment, each.session.departure) if each.session and each.session.departure else None,
        )
        for each in found.chargers
    ]
    headings = ("Charger", "Owner", "Status", "Vehicle or session", "#Power, kW", "#Energy, kWh", "Leaves")
    listed = card(
        counted(found.total, "charger"),
        parts.tabs("Status", filters),
        table(headings, rows, "No charger matches."),
        parts.pager("/chargers", found.total, offset, PAGE, search=search, status=status),
        note="Choose one to see why it charges or waits, and to act on it.",
        aside=_search("/chargers", search),
        key="list",
    )
    return page(moment, "Chargers", "/chargers", _heading("/chargers"), listed)


def sessions_page(moment: Moment, search: str, offset: int) -> Html:
    found = past_sessions(moment, search, offset)
    rows = [
        (
            tag("a", each.vehicle_id or each.session_id, href=parts.why_url(each.session_id, each.owner)),
            each.owner,
            each.charger_id,
            parts.when(moment, each.arrival),
            parts.when(moment, each.departure),
            _energy(each),
        )
        for each in found.sessions
    ]
    listed = card(
        counted(found.total, "past session"),
        table(
            ("Vehicle or session", "Owner", "Charger", "Arrived", "Left", "#Energy, kWh"),
            rows,
            "No session matches." if search else "No vehicle has left yet.",
        ),
        parts.pager("/sessions", found.total, offset, PAGE, search=search),
        note="The last to leave comes first.",
        aside=_search("/sessions", search),
        key="list",
    )
    return page(moment, "Past sessions", "/chargers", _heading("/sessions"), listed)


def why_page(moment: Moment, subject: str, owner: str | None) -> Html:
    content: Content
    try:
        content = (
            [_explanation(moment, each) for each in explain(moment, subject, owner)] if subject else None
        )
    except NotFoundError as error:
        content = tag("p.verdict.wary", str(error))
    return page(moment, "Why?", "/chargers", parts.heading("Why?", parts.why_form(subject)), content)


def _explanation(moment: Moment, explanation: Explanation) -> Content:
    steps = [
        tag(
            "li",
            tag("time", parts.when(moment, step.time)),
            tag(
                "p",
                step.says,
                tag("span.note", f"{step.noun} from {step.source} to {step.destination} · {step.message_id}"),
            ),
        )
        for step in explanation.steps
    ]
    charger = explanation.charger
    answer = card(
        explanation.subject,
        tag("p.answer", explanation.answer),
        [tag("h3", "The messages behind it"), tag("ol.trace", steps)] if steps else None,
        note=f"A {explanation.kind} of {explanation.owner}",
        aside=parts.pill(charger.status) if charger else None,
    )
    device = device_card(moment, charger.owner, charger.site, charger.charger_id) if charger else None
    if not (charger and charger.session and charger.takes_orders) or moment.obstacle:
        return answer, device
    change = _departure_form(moment, charger.session)
    note = "Charging now ends any waiting or discharging. Limits still hold."
    acts = card(f"Act on {charger.charger_id}", change, note=note, aside=_charge_now(moment, charger))
    return answer, acts, device


def _departure_form(moment: Moment, session: SessionView) -> Html | None:
    """A van that follows its depot's plan leaves when its route does."""
    leaves = parts.time_field(moment, "Leaves at", "departure", session.departure or moment.now)
    owner, route_id = session.owner, session.route_id
    if route_id is None:
        energy = parts.field("Energy, kWh (optional)", "energy_kwh", "number", min=0, step="any")
        label = "Change the departure"
        return parts.action(
            moment, "departure", label, leaves, energy, owner=owner, charger_id=session.charger_id
        )
    if route_id not in movable_routes(moment, owner):
        return tag("p.empty", f"By the plan {route_id} has begun, so its departure cannot be changed.")
    return parts.action(moment, "departure", f"Move {route_id}", leaves, owner=owner, route_id=route_id)
