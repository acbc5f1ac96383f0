"""What surrounds every page: the clock and its controls, the navigation, and the token's dialog."""

from fleetvpp.console.drawing.document import document
from fleetvpp.console.drawing.markup import Content, Html, tag
from fleetvpp.console.pages.parts import field, pill
from fleetvpp.console.views.attention import attention
from fleetvpp.console.views.moment import Moment

SPEEDS: dict[float | None, str] = {60: "1 min/s", 600: "10 min/s", 3600: "1 h/s", None: "Full speed"}


def page(moment: Moment, title: str, section: str, *content: Content) -> Html:
    content = (tag("p.verdict.bad", moment.trouble) if moment.trouble else None, *content)
    return _framed(
        f"{title} · {moment.scenario.name}",
        _top(moment),
        _navigation(moment, section),
        content,
        not moment.is_over,
    )


def bare_page(title: str, *content: Content) -> Html:
    """It says nothing of the plant."""
    return _framed(title, None, None, [tag("div.heading", tag("h1", title)), content], True)


def _framed(title: str, top: Content, navigation: Content, content: Content, is_live: bool) -> Html:
    brand = tag("a.brand", "fleetvpp", href="/")
    shown = tag(
        "div",
        tag("header.top", tag("div.masthead", brand, top), navigation),
        tag("main", content, id="main", tabindex=-1),
        tag("footer", tag("a", "The JSON API, as OpenAPI", href="/openapi.json")),
        id="page",
        data_every_ms=1000 if is_live else 5000,
    )
    token_form = tag(
        "form",
        tag("h2", "This needs the console's token"),
        tag("p.note", "It is in console.token in the run's folder, unless FLEETVPP_CONSOLE_TOKEN set it."),
        field("Token", "token", "password", required=True, autocomplete="off"),
        tag("p.problem", "That token was not accepted.", id="token-refused", hidden=True),
        tag(
            "div.buttons",
            tag("button.primary", "Continue", value="yes"),
            tag("button", "Cancel", value="no", formnovalidate=True),
        ),
        method="dialog",
    )
    return document(
        f"{title} · fleetvpp",
        [
            tag("link", rel="stylesheet", href="/static/style.css"),
            tag("script", src="/static/console.js", defer=True),
        ],
        tag("a.skip", "Skip to the content", href="#main"),
        tag(
            "p.banner",
            "The console does not answer. This page is no longer up to date.",
            id="lost",
            role="alert",
            hidden=True,
        ),
        tag(
            "p.banner",
            "Without the token this page is not kept up to date. ",
            tag("button", "Enter the token", id="unlock"),
            id="locked",
            role="alert",
            hidden=True,
        ),
        shown,
        tag("p.toast", id="toast", role="status"),
        tag("dialog", token_form, id="token", aria_label="Token"),
    )


def _top(moment: Moment) -> Content:
    now = moment.local(moment.now)
    is_simulated = moment.scenario.clock == "simulated"
    clock = tag(
        "time",
        tag("span", f"{now:%a} {now.day} {now:%b} "),
        tag("b", f"{now:%H:%M}"),
        id="clock",
        datetime=now.isoformat(),
    )
    kind = tag(
        "span.plant", moment.scenario.name, tag("span", " · simulated time" if is_simulated else " · live")
    )
    return (
        kind,
        tag("div.clock", clock, pill(moment.phase)),
        _pace(moment) if is_simulated and not moment.obstacle else None,
    )


def _pace(moment: Moment) -> Html:
    pace = moment.plant.pace
    speeds = SPEEDS if pace.speed in SPEEDS else {pace.speed: f"{pace.speed:,g} s/s", **SPEEDS}
    options = [
        tag("option", text, value=speed or "", selected=speed == pace.speed) for speed, text in speeds.items()
    ]
    return tag(
        "form.pace",
        tag("input", type="hidden", name="paused", value=str(pace.paused).lower()),
        tag("select", options, name="speed", aria_label="Speed of simulated time", data_submits=True),
        tag(
            "button", "Resume" if pace.paused else "Pause", name="paused", value=str(not pace.paused).lower()
        ),
        data_action="pace",
        data_key="pace",
    )


def _navigation(moment: Moment, section: str) -> Html:
    plant, urgent = moment.plant, attention(moment, 0).urgent
    sections = {
        "/": "Overview",
        "/chargers": "Chargers",
        "/depots": plant.depots and "Depots",
        "/grid": "Grid",
        "/market": (moment.scenario.market_companies or plant.market.regulation) and "Market",
        "/community": moment.scenario.community and "Community",
        "/agents": "Agents",
    }
    badge = tag("span.badge", f"{urgent:,}", tag("span.unseen", " urgent")) if urgent else None
    links = (
        tag("a", text, badge if path == "/" else None, href=path, aria_current=path == section and "page")
        for path, text in sections.items()
        if isinstance(text, str)
    )
    return tag("nav.sections", links, aria_label="Sections")
