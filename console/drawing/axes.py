"""Horizontal axes. Places are percentages, so that a drawing fits any width and its text keeps its size."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, time, tzinfo

from fleetvpp.console.drawing.markup import Html, tag
from fleetvpp.protocol.quarters import DAY, HOUR

MOST_TICKS = 8


@dataclass(frozen=True)
class Axis:
    start: float
    end: float
    ticks: list[tuple[float, str]]
    title: str
    describe: Callable[[float], str]

    def share(self, x: float) -> float:
        return min(1.0, max(0.0, (x - self.start) / ((self.end - self.start) or 1)))

    def place(self, x: float) -> str:
        return f"{100 * self.share(x):.3f}%"

    def width(self, start: float, end: float) -> str:
        return f"{100 * (self.share(end) - self.share(start)):.3f}%"

    def draw(self, height: int) -> Iterator[Html]:
        """Under a plot of that height. Every other label gives way where there is little room."""
        for index, (x, label) in enumerate(self.ticks):
            place, minor = self.place(x), index % 2 and len(self.ticks) > 5
            yield tag("line.tick", x1=place, x2=place, y1=0, y2=height + 4)
            yield tag(f"text.middle{'.minor' if minor else ''}", label, x=place, y=height + 18)
        yield tag("text.middle.axis-title", self.title, x="50%", y=height + 35)

    def mark(self, x: float | None, label: str, height: int) -> Iterator[Html]:
        if x is not None and self.start <= x <= self.end:
            yield tag("line.mark", x1=self.place(x), x2=self.place(x), y1=-4, y2=height)
            yield tag("text.middle.mark-label", label, x=self.place(x), y=-6)


def round_step(span: float, most_steps: int) -> float:
    size = 10.0 ** math.floor(math.log10(span / most_steps))
    return next(size * factor for factor in (1, 2, 5, 10, 20) if span / (size * factor) <= most_steps)


def count_axis(start: float, end: float, title: str) -> Axis:
    """Its ticks are whole numbers."""
    step = max(1, round(round_step(max(end - start, 1), MOST_TICKS)))
    ticks = [(float(x), f"{x:,}") for x in range(math.ceil(start / step) * step, math.floor(end) + 1, step)]
    return Axis(start, end, ticks, title, lambda x: f"{title} {x:g}")


def time_axis(start: datetime, end: datetime, zone: tzinfo | None) -> Axis:
    """In seconds since the epoch, with ticks at round local times."""
    hours = (end.timestamp() - start.timestamp()) / 3600
    step_h = next((h for h in (1, 2, 3, 6, 12) if hours / h <= MOST_TICKS + 0.5), 24)
    first, last = start.astimezone(zone).date(), end.astimezone(zone).date()
    days = range(0, (last - first).days + 1, max(1, math.ceil(hours * HOUR / DAY / MOST_TICKS)))
    moments = {
        datetime.combine(first + d * DAY, time(h), zone).astimezone(UTC)
        for d in days
        for h in range(0, 24, step_h)
    }

    def label(moment: datetime) -> str:
        local = moment.astimezone(zone)
        return f"{local.day} {local:%b}" if hours > 25 and not local.hour else f"{local:%H:%M}"

    ticks = [(moment.timestamp(), label(moment)) for moment in sorted(moments) if start <= moment <= end]
    return Axis(
        start.timestamp(),
        end.timestamp(),
        ticks,
        f"Time in {zone}",
        lambda x: f"{datetime.fromtimestamp(x, zone):%d %b %H:%M}",
    )
