"""Whole HTML documents."""

from importlib.resources import files
from pathlib import Path

from fleetvpp.console.drawing.markup import Content, Html, tag
from fleetvpp.tables.errors import InputError

ICON = (
    "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'%3E"
    "%3Cpath d='M9.5 0 2 9.5h5L6 16l8-10H9z' fill='%230d9488'/%3E%3C/svg%3E"
)
GENERATOR = tag("meta", name="generator", content="fleetvpp")


def static_text(name: str) -> str:
    return (files("fleetvpp.console") / "static" / name).read_text(encoding="utf-8")


def document(title: str, head: Content, *body: Content) -> Html:
    common = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        GENERATOR,
        tag("title", title),
        tag("link", rel="icon", href=ICON),
    ]
    return Html("<!doctype html>" + tag("html", tag("head", common, head), tag("body", body), lang="en"))


def check_target(path: Path) -> None:
    """Only an earlier drawing of ours is ever replaced."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a drawing is an HTML file, so its name must end in .html")
    if path.exists():
        with path.open("rb") as file:
            if GENERATOR.encode() not in file.read(1000):
                raise InputError(
                    f"{path}: it exists and fleetvpp did not write it; move it or choose another name"
                )


def write_document(path: Path, title: str, subtitle: str, *content: Content) -> None:
    """One file that loads nothing and runs nothing. It appears whole."""
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
    head = [
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("style", Html(static_text("style.css"))),
    ]
    heading = tag(
        "div.heading", tag("div", tag("h1", title), tag("p.note", subtitle)), tag("span.brand", "fleetvpp")
    )
    check_target(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    draft.write_text(document(title, head, tag("main", heading, content)), encoding="utf-8")
    draft.replace(path)
