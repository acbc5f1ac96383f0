"""Links, forms and other small parts that the pages share."""

from collections.abc import Sequence
from datetime import date, datetime
from urllib.parse import urlencode

from fleetvpp.console.drawing.axes import Axis, time_axis
from fleetvpp.console.drawing.markup import Content, Html, tag
from fleetvpp.console.plant.state import KEPT
from fleetvpp.console.views.moment import Moment
from fleetvpp.console.wording import dated
from fleetvpp.protocol.quarters import DAY, quarter_start

TONES = {
    **dict.fromkeys(("charging", "working", "running"), "good"),
    **dict.fromkeys(("waiting", "paused", "starting", "out_of_service", "in force"), "wary"),
    **dict.fromkeys(("silent", "failing", "faulted", "uncontrolled"), "bad"),
    **dict.fromkeys(("full", "discharging"), "calm"),
}


def url(path: str, **query: object) -> str:
    given = {key: value for key, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def why_url(subject: str, owner: str | None = None) -> str:
    return url("/why", id=subject, owner=owner)


def pill(state: str) -> Html:
    return tag(f"span.pill.{TONES.get(state, 'plain')}", state.replace("_", " "))


def when(moment: Moment, time: datetime | None) -> str:
    return moment.clock(time).replace(" on ", ", ") if time else "\N{EN DASH}"


def day_axis(moment: Moment, day: date) -> Axis:
    quarters = moment.quarters(day)
    return time_axis(quarter_start(quarters.start), quarter_start(quarters.stop), moment.zone)


def now_mark(moment: Moment) -> tuple[float, str]:
    return moment.now.timestamp(), "now"


def heading(title: str, *aside: Content) -> Html:
    return tag("div.heading", tag("h1", title), aside)


def day_picker(moment: Moment, path: str, day: date, **query: object) -> Html:
    """Tomorrow has bids and plans already."""
    first, last = max(moment.scenario.start, moment.today - KEPT + DAY), moment.today + DAY

    def step(other: date, arrow: str, label: str) -> Html | None:
        link = url(path, **query, day=None if other == moment.today else other)
        return tag("a.button", arrow, href=link, aria_label=label) if first <= other <= last else None

    shown = tag("span", f"{day:%a} {dated(day)}")
    return tag(
        "nav.days",
        step(day - DAY, "←", "The day before"),
        shown,
        step(day + DAY, "→", "The day after"),
        aria_label="Day",
    )


def pager(path: str, total: int, offset: int, size: int, **query: object) -> Html | None:
    if total <= size and not offset:
        return None
    before = tag("a.button", "Previous", href=url(path, **query, offset=max(0, offset - size)))
    after = tag("a.button", "Next", href=url(path, **query, offset=offset + size))
    shown = tag("span", f"{min(offset + 1, total):,} to {min(offset + size, total):,} of {total:,}")
    return tag(
        "nav.pager",
        before if offset else None,
        shown,
        after if offset + size < total else None,
        aria_label="Pages",
    )


def tabs(label: str, choices: Sequence[tuple[str, str, bool]]) -> Html:
    """Each is a text, a link and whether it is the present one."""
    links = (tag("a", text, href=link, aria_current=here and "page") for text, link, here in choices)
    return tag("nav.tabs", links, aria_label=label)


def field(label: str, name: str, kind: str, **attributes: str | float | bool | None) -> Html:
    return tag("label", tag("span", label), tag("input", name=name, type=kind, **attributes))


def choice(label: str, name: str, options: Sequence[str]) -> Html:
    listed = (tag("option", option, value=option, data_key=option) for option in options)
    # Should the chosen one leave the list, the form falls back to this and not to another.
    nothing = tag("option", "Choose…", value="")
    return tag("label", tag("span", label), tag("select", nothing, listed, name=name, required=True))


def time_field(
    moment: Moment, label: str, name: str, value: datetime | None = None, required: bool = True
) -> Html:
    text = f"{moment.local(value):%Y-%m-%dT%H:%M}" if value else None
    return field(label, name, "datetime-local", value=text, required=required)


def action(moment: Moment, name: str, button: str, *fields: Content, **fixed: str) -> Html | None:
    """A form that console.js posts to the API. Its key keeps a page's update from changing its target."""
    if moment.obstacle:
        return None
    hidden = [tag("input", type="hidden", name=key, value=value) for key, value in fixed.items()]
    submit = tag("button.primary" if fields else "button", button)
    return tag("form.action", hidden, fields, submit, data_action=name, data_key=url(name, **fixed))


def obstacle_note(moment: Moment) -> Html | None:
    return tag("p.empty", moment.obstacle) if moment.obstacle else None


def why_form(subject: str = "") -> Html:
    label = "Why is this car not charging?"
    box = field(
        label, "id", "search", value=subject, placeholder="Charger, vehicle, session or route", required=True
    )
    return tag("form.search", box, tag("button", "Explain"), action="/why", role="search", data_key="why")
