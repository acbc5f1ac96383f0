"""Builds HTML and SVG. Every string is escaped unless it is `Html`, so users' text stays text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Union

VOID_TAGS = ("input", "meta", "link")


class Html(str):
    """Markup that `tag` has made."""

    __slots__ = ()


Content = Union[str, None, Iterable["Content"]]  # noqa: UP007  (a string cannot be an operand of |)


def join(content: Content) -> Html:
    if isinstance(content, str):
        return content if isinstance(content, Html) else Html(escape(content))
    return Html("".join(map(join, content or ())))


def tag(selector: str, /, *content: Content, **attributes: str | float | bool | None) -> Html:
    """`tag("p.note", text, aria_label=...)`. An attribute that is None or False is left out."""
    name, *classes = selector.split(".")
    written = "".join(
        f' {key.replace("_", "-")}="{"" if value is True else escape(str(value))}"'
        for key, value in {"class": " ".join(classes) or None, **attributes}.items()
        if value is not None and value is not False
    )
    return Html(f"<{name}{written}>" + ("" if name in VOID_TAGS else f"{join(content)}</{name}>"))


def number(value: float | None, decimals: int = 1, unit: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text


def card(
    title: str, *content: Content, note: Content = None, aside: Content = None, key: str | None = None
) -> Html:
    """`key` tells the page's updates that it is the same card, where its title changes."""
    heading = tag("div", tag("h2", title), note and tag("p.note", note))
    return tag("section.card", tag("header", heading, aside), content, data_key=key or title)


def figures(*items: tuple[str, str, Content]) -> Html:
    """Each is a label, a value and a remark."""
    tiles = (
        tag("div", tag("dt", label), tag("dd.value", value), tag("dd.note", remark))
        for label, value, remark in items
    )
    return tag("dl.figures", tiles)


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], empty: str = "None.") -> Html:
    """A heading that begins with # is of a column of numbers. On a phone, each row becomes a small card."""
    kinds = [".number" if heading.startswith("#") else "" for heading in headings]
    labels = [heading.removeprefix("#") for heading in headings]
    body = [
        tag(
            "tr",
            (
                tag(f"td{kind}", cell, data_label=label)
                for kind, label, cell in zip(kinds, labels, row, strict=True)
            ),
        )
        for row in rows
    ]
    if not body:
        return tag("p.empty", empty)
    head = tag(
        "tr", (tag(f"th{kind}", label, scope="col") for kind, label in zip(kinds, labels, strict=True))
    )
    return tag(
        "div.scrolls",
        tag(f"table{'.stacks' if len(headings) > 3 else ''}", tag("thead", head), tag("tbody", body)),
    )
