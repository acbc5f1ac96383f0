"""Between stretches of metered power and a day's steps."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.protocol.community import DaySteps
from fleetvpp.protocol.messages.devices import P, Stretch, clip
from fleetvpp.protocol.quarters import HOUR


def corrected(known: list[P], news: Iterable[P]) -> list[P]:
    """In order and without overlap: each new stretch replaces what was said of its time."""
    known = list(known)
    for stretch in news:
        first = bisect_right(known, stretch.start, key=lambda old: old.end)
        last = bisect_left(known, stretch.end, key=lambda old: old.start)
        touched = known[first:last]
        known[first:last] = [*clip(touched, until=stretch.start), stretch, *clip(touched, since=stretch.end)]
    return known


def by_step(stretches: Iterable[Stretch], steps: DaySteps) -> tuple[Floats, Floats]:
    """The kWh in each step, and the hours that the stretches cover."""
    kwh, hours = np.zeros(steps.count), np.zeros(steps.count)
    for stretch in clip(stretches, steps.start, steps.end):
        for step in steps.touched(stretch.start, stretch.end):
            span = min(stretch.end, steps.edges[step + 1]) - max(stretch.start, steps.edges[step])
            hours[step] += span / HOUR
            kwh[step] += span / HOUR * stretch.power_kw
    return kwh, hours


def mean_kw(readings: list[Stretch], steps: DaySteps, expected_kw: Sequence[float]) -> tuple[Floats, float]:
    """With the expected power where readings are missing, and the hours for which they are."""
    kwh, covered_h = by_step(readings, steps)
    missing_h = np.maximum(0, steps.hours - covered_h)
    return (kwh + missing_h * expected_kw) / steps.hours, round(float(missing_h.sum()), 3)


def stretches_of(power_kw: Iterable[float], edges: Sequence[datetime]) -> list[Stretch]:
    """Neighbours of equal power are joined."""
    stretches: list[Stretch] = []
    for (start, end), exact_kw in zip(pairwise(edges), power_kw, strict=True):
        kw = round(float(exact_kw), 6) + 0.0
        if stretches and stretches[-1].power_kw == kw:
            stretches[-1].end = end
        else:
            stretches.append(Stretch(start=start, end=end, power_kw=kw))
    return stretches
