"""The `reserve` command."""

import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fleetvpp.cli import logs
from fleetvpp.cli.options import Draw, Json
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.agents.site.planning.regulation_split import PeriodSplit, Split

# A large fleet's table shows this many alternatives on each side of the choice.
ROWS_AROUND = 8


def reserve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The fleet, its periods and prices, as TOML.")],
    as_json: Json = False,
    revenue_scale: Annotated[
        Literal["day", "period"] | None,
        typer.Option(help="From zero to the day's largest (the default), or over each period's own range."),
    ] = None,
    draw: Draw = None,
) -> None:
    """Choose how many vehicles to park for regulation in each period."""
    from pydantic import ValidationError

    from fleetvpp.agents.site.planning.regulation_split import NoSplitError, split_fleet
    from fleetvpp.protocol.base import explain
    from fleetvpp.protocol.scenario.regulation import ReserveFile
    from fleetvpp.tables.text import read_toml

    try:
        config = ReserveFile.model_validate(read_toml(file))
        config.revenue_scale = revenue_scale or config.revenue_scale
        with working("Weighing the alternatives"):
            split = split_fleet(config, config.vehicles)
    except ValidationError as error:
        raise InputError(printable(f"{file}: {explain(error)}")) from None
    except NoSplitError as error:
        raise InputError(f"{file}: {error}") from None
    for warning in split.warnings:
        logs.say(f"Warning: {warning}.", logging.WARNING)
    with working("Writing the alternatives"):
        if draw:
            from fleetvpp.console.drawing.reserve import draw_reserve

            draw_reserve(draw, split)
        text = json.dumps(_answer(split), indent=2) if as_json else "\n".join(_lines(split))
    print(text)


def _answer(split: "Split") -> dict[str, Any]:
    return {
        "periods": [_period_answer(period) for period in split.periods],
        "weights": split.weights._asdict(),
        "consistency_ratio": split.consistency_ratio,
        "warnings": split.warnings,
    }


def _lines(split: "Split") -> Iterator[str]:
    yield "Weights: revenue {:.2f}, cost {:.2f}, waiting {:.2f}.".format(*split.weights)
    for period in split.periods:
        yield from _period_lines(period)
    revenue = sum(period.revenue[period.parked] for period in split.periods)
    cost = sum(period.cost[period.parked] for period in split.periods)
    yield f"\nIn all, the day earns {revenue:,.2f} and costs {cost:,.2f}."


def _alternatives(split: "PeriodSplit") -> range:
    """Parking none is listed only where it is the choice."""
    return range(min(1, split.parked), len(split.revenue))


def _period_answer(split: "PeriodSplit") -> dict[str, Any]:
    revenue, cost, wait_minutes, degree = (
        values.round(6).tolist() for values in (split.revenue, split.cost, split.wait_minutes, split.degree)
    )
    return {
        "start": f"{split.period.start:%H:%M}",
        "hours": split.period.hours,
        "parked": split.parked,
        "compensation": split.compensation,
        "alternatives": [
            {
                "parked": parked,
                "revenue": revenue[parked],
                "cost": cost[parked],
                "wait_minutes": None if math.isinf(wait_minutes[parked]) else wait_minutes[parked],
                "allowed": bool(split.keeps_guarantee[parked]),
                "degree": degree[parked],
            }
            for parked in _alternatives(split)
        ],
    }


def _period_lines(split: "PeriodSplit") -> Iterator[str]:
    vehicles = len(split.revenue) - 1
    yield f"\n{split.period.label}: park {split.parked:,} of {vehicles:,}."
    yield f"{'parked':>8}{'revenue':>12}{'cost':>12}{'wait, min':>12}{'degree':>8}"
    for parked in _alternatives(split):
        if abs(parked - split.parked) > ROWS_AROUND:
            continue
        stable = math.isfinite(split.wait_minutes[parked])
        wait = f"{split.wait_minutes[parked]:,.1f}" if stable else "unstable"
        remark = "  breaks the guarantee" * (stable and not split.keeps_guarantee[parked])
        yield (
            f"{parked:>8,}{split.revenue[parked]:>12,.2f}{split.cost[parked]:>12,.2f}{wait:>12}"
            f"{split.degree[parked]:>8.3f}{'  chosen' if parked == split.parked else remark}"
        )
