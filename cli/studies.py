"""What `dispatch` and `simulate` share: their options, and running a study."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fleetvpp.cli.options import finite
from fleetvpp.cli.progress import counting, working
from fleetvpp.tables.errors import InputError

if TYPE_CHECKING:
    from fleetvpp.studies.dispatch.cases import Case, StudyOptions

LARGEST_NUMBER = 1e9

Solver = Annotated[
    Literal["lookahead", "habc", "abc", "exact", "none"], typer.Option(help="`none` charges on arrival.")
]
Deadlines = Annotated[Literal["hard", "soft"], typer.Option(help="`soft` lets a charge be late, at a price.")]
Control = Annotated[
    Literal["start", "power"], typer.Option(help="One stretch at full power, or modulation and pauses.")
]
Window = Annotated[
    float, typer.Option(min=0.25, max=24, callback=finite, help="How far each decision looks ahead.")
]
MinCurrent = Annotated[
    float, typer.Option(min=0, max=100, callback=finite, help="Below it a charger pauses; most need 6.")
]
MaxPauses = Annotated[int | None, typer.Option(min=0, help="For each session; by default no cap.")]
Limit = Annotated[
    float | None,
    typer.Option(
        min=0.001, max=LARGEST_NUMBER, callback=finite, help="The feeder's limit, for all sessions."
    ),
]


def number(option: str, text: str) -> float:
    try:
        if abs(float(text)) <= LARGEST_NUMBER:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option}: {text!r} is not a usable number")


def study_options(
    deadlines: str,
    min_current_a: float,
    limit_kw: float | None,
    site_kw: dict[str, float],
    seed: int,
    **aggregator: object,
) -> "StudyOptions":
    """`aggregator` has keys of a scenario's [aggregator]."""
    from fleetvpp.protocol.scenario.levels import AggregatorConfig
    from fleetvpp.studies.dispatch.cases import StudyOptions
    from fleetvpp.studies.dispatch.study import Grid

    return StudyOptions(
        AggregatorConfig.model_validate(aggregator),
        grid=Grid(limit_kw or math.inf, site_kw, float(min_current_a)),
        soft_deadlines=deadlines == "soft",
        seed=seed,
    )


def run_study(case: "Case", out: Path | None) -> None:
    from fleetvpp.agents.recorder.results import write_results
    from fleetvpp.cli.summary_text import print_summary
    from fleetvpp.deploy.local import run_folder

    run = out or run_folder.new_folder(case.setup.scenario.name)
    with run_folder.locked(run):
        with counting("quarter-hours", len(case.quarters)) as task:
            charging = case.run(task.advance)
        run_folder.make_room(run)
        with working("Writing the results"):
            summary = write_results(run, case.ledger(charging))
    print_summary(summary, run)
