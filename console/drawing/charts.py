"""Charts of values over an axis, and timelines."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

from fleetvpp.console.drawing.axes import Axis, round_step
from fleetvpp.console.drawing.markup import Content, Html, join, number, tag

Colour = Literal["blue", "teal", "amber", "violet", "rose", "grey", "ink", "red"]
PALETTE: tuple[Colour, ...] = ("blue", "teal", "amber", "violet", "rose", "grey")
Values = Sequence[float | None]

# More steps than this are averaged, and more than the second get no tooltips.
MOST_STEPS, MOST_TOOLTIPS = 800, 200
ROW_HEIGHT, LONGEST_LABEL = 26, 14


class Series(NamedTuple):
    """Values hold for equal steps across the axis, but those of a curve are points, from end to end.

    Areas are stacked, and fills are not.
    """

    label: str
    values: Values
    colour: Colour
    style: Literal["area", "fill", "line", "dashed", "curve"] = "line"


class Bar(NamedTuple):
    start: float
    end: float
    kind: str  # A key of the timeline's legend.
    label: str
    detail: str


class Row(NamedTuple):
    label: str
    bars: list[Bar]
    link: str | None = None


def finite(values: Sequence[float]) -> list[float | None]:
    """An endless value becomes a gap."""
    return [value if math.isfinite(value) else None for value in values]


def _figure(title: str, legend: Iterable[tuple[str, str]], kind: str, height: int, *marks: Content) -> Html:
    keys = (tag("li", tag(f"i.key.{look}"), label) for label, look in legend)
    drawing = tag(
        "svg",
        marks,
        width="100%",
        height=height,
        role="img" if kind == "values" else "group",
        aria_label=title,
    )
    return tag("figure", tag("ul.legend", keys), tag(f"div.plot.{kind}", drawing))


def _averaged(values: Values) -> Values:
    if len(values) <= MOST_STEPS:
        return values
    edges = [len(values) * step // MOST_STEPS for step in range(MOST_STEPS + 1)]
    parts = ([v for v in values[a:b] if v is not None] for a, b in pairwise(edges))
    return [sum(part) / len(part) if part else None for part in parts]


def _runs(values: Values) -> Iterator[list[tuple[int, float]]]:
    """The stretches without gaps."""
    for _, run in groupby(enumerate(values), lambda item: item[1] is None):
        if points := [(index, value) for index, value in run if value is not None]:
            yield points


def chart(
    title: str,
    unit: str,
    axis: Axis,
    series: Sequence[Series],
    *,
    height: int = 200,
    mark: tuple[float, str] | None = None,
    from_zero: bool = True,
) -> Html:
    """`title` is for those who cannot see it. A series without any value is left out."""
    drawn = [s._replace(values=_averaged(s.values)) for s in series if any(v is not None for v in s.values)]
    if not drawn:
        return tag("p.empty", "Nothing to draw yet.")
    layers, stack = [], [0.0] * len(drawn[0].values)
    for each in drawn:
        floor, tops = [0.0] * len(each.values), each.values
        if each.style == "area":
            floor, tops = (
                stack,
                [None if v is None else v + base for v, base in zip(tops, stack, strict=True)],
            )
            stack = [base if top is None else top for top, base in zip(tops, stack, strict=True)]
        layers.append((each, floor, tops))
    known = [top for *_, tops in layers for top in tops if top is not None] + ([0.0] if from_zero else [])
    spread = max(known) - min(known)
    step = round_step(spread if spread > 1e-9 else abs(max(known)) / 10 or 1, 5 if height > 150 else 3)
    lowest = math.floor(min(known) / step + 1e-9)
    highest = max(math.ceil(max(known) / step - 1e-9), lowest + 1)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))

    def y(value: float) -> float:
        return round(height * (highest - value / step) / (highest - lowest), 1)

    marks: list[Content] = [tag("text.unit", unit, x=-44, y=-19), axis.draw(height)]
    for level in range(lowest, highest + 1):
        place = y(level * step)
        marks.append(tag("line.rule" if level else "line.zero", x1=0, x2="100%", y1=place, y2=place))
        marks.append(tag("text.end", _short(level * step, decimals), x=-7, y=place + 4))
    paths = [
        _path(each, [y(v) for v in floor], [v if v is None else y(v) for v in tops])
        for each, floor, tops in layers
    ]
    box = {"viewBox": f"0 0 1000 {height}", "preserveAspectRatio": "none"}
    marks.append(tag("svg", paths, width="100%", height=height, **box))
    marks += [axis.mark(*mark, height) if mark else None, _tooltips(axis, drawn, unit, decimals + 1, height)]
    legend = [(each.label, f"{each.colour}.{each.style}") for each in drawn]
    return _figure(f"{title}, in {unit}", legend, "values", height + 40, marks)


def _short(value: float, decimals: int) -> str:
    if abs(value) >= 1e6:
        return f"{value / 1e6:.4g}M"
    return f"{value / 1e3:.4g}k" if abs(value) >= 1e5 else number(value, decimals)


def _path(series: Series, floor: list[float], tops: Values) -> Html:
    is_curve = series.style == "curve"
    width, outlines = 1000 / max(1, len(tops) - is_curve), []
    for run in _runs(tops):
        points = run if is_curve else [(index + side, top) for index, top in run for side in (0, 1)]
        if series.style in ("area", "fill"):
            points += [(index + side, floor[index]) for index, _ in reversed(run) for side in (1, 0)]
        outlines.append("M" + " ".join(f"{index * width:.1f},{top:g}" for index, top in points))
    line = tag(f"path.{series.colour}.{series.style}", d="".join(outlines))
    if not is_curve:
        return line
    # A dot where it ends, which is all there is of a curve with one point.
    index, top = points[-1]
    return join([line, tag(f"path.{series.colour}.curve.dot", d=f"M{index * width:.1f},{top:g}h0")])


def _tooltips(axis: Axis, series: Sequence[Series], unit: str, decimals: int, height: int) -> Iterator[Html]:
    steps = len(series[0].values)
    if steps > MOST_TOOLTIPS or any(len(s.values) != steps or s.style == "curve" for s in series):
        return
    for index in range(steps):
        lines = [
            f"{s.label}: {number(v, decimals, unit)}" for s in series if (v := s.values[index]) is not None
        ]
        text = "\n".join([axis.describe(axis.start + (axis.end - axis.start) * index / steps), *lines])
        place = {"x": f"{100 * index / steps:.2f}%", "width": f"{100 / steps:.2f}%"}
        yield tag("rect.hover", tag("title", text), height=height, **place)


def timeline(
    title: str, axis: Axis, rows: Sequence[Row], kinds: dict[str, Colour], now: float | None = None
) -> Html:
    height = ROW_HEIGHT * len(rows)
    marks: list[Content] = [axis.draw(height)]
    for index, row in enumerate(rows):
        top, name = index * ROW_HEIGHT, row.label
        # Ids tend to differ at their ends.
        short = name if len(name) <= LONGEST_LABEL else f"…{name[1 - LONGEST_LABEL :]}"
        label = tag("text.end.row-label", short, tag("title", name), x=-8, y=top + 17)
        marks.append(tag("a", label, href=row.link) if row.link else label)
        marks.append(tag("line.rule", x1=0, x2="100%", y1=top + ROW_HEIGHT, y2=top + ROW_HEIGHT))
        marks += [
            _bar(axis, bar, top, kinds[bar.kind], now is not None and bar.start > now)
            for bar in row.bars
            if bar.start < axis.end and bar.end > axis.start
        ]
    marks.append(axis.mark(now, "now", height))
    used = {bar.kind for row in rows for bar in row.bars}
    legend = [(kind, f"{colour}.area") for kind, colour in kinds.items() if kind in used]
    kind = "rows.short-labels" if all(len(row.label) <= LONGEST_LABEL // 2 + 1 for row in rows) else "rows"
    return _figure(title, legend, kind, height + 40, marks)


def _bar(axis: Axis, bar: Bar, top: int, colour: Colour, is_ahead: bool) -> Html:
    place = {"x": axis.place(bar.start), "width": axis.width(bar.start, bar.end)}
    look = f"rect.bar.{colour}{'.ahead' if is_ahead else ''}"
    block = tag(look, tag("title", bar.detail), y=top + 4, height=ROW_HEIGHT - 8, rx=3, **place)
    # A label shows only where a desktop's width has room for it.
    if not bar.label or (axis.share(bar.end) - axis.share(bar.start)) * 1000 < 6 * len(bar.label) + 4:
        return block
    middle = axis.place((max(bar.start, axis.start) + min(bar.end, axis.end)) / 2)
    return join([block, tag("text.middle.bar-label", bar.label, x=middle, y=top + 17)])
