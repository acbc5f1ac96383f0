"""The `report` and `explain` commands, and the option with which other commands draw their results."""

from pathlib import Path
from typing import Annotated

import typer

from fleetvpp.cli.viewing import RunFolder
from fleetvpp.tables.errors import InputError


def _drawable(path: Path | None) -> Path | None:
    """Checked before the work begins, so that none is lost."""
    if path:
        from fleetvpp.console.drawing.document import check_target

        check_target(path)
    return path


Draw = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", callback=_drawable, help="Also draw the result, as one HTML file."),
]


def report(run: RunFolder) -> None:
    """Write RUN/report.html: cost, imbalance, reserve, service to drivers and the assumptions."""
    from fleetvpp.cli.progress import reading
    from fleetvpp.console.report import write_report

    with reading(run) as advance:
        path = write_report(run, advance)
    print(f"The report is in {path}")


def explain(
    run: RunFolder,
    subject: Annotated[
        str, typer.Argument(metavar="ID", help="A charger, vehicle, session or route; or OWNER/ID.")
    ],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Such as 13:30 or 2026-06-02T13:30, in local time. By default the latest."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print what the console's API gives.")] = False,
) -> None:
    """Say why a car is charging or not, and through which messages."""
    import json
    import textwrap

    from fleetvpp.cli.progress import reading
    from fleetvpp.cli.summary_text import printable
    from fleetvpp.console.looking_back import moment_of
    from fleetvpp.console.views import explain as explaining
    from fleetvpp.console.views.moment import NotFoundError

    with reading(run) as advance:
        moment = moment_of(run, at, advance)
    try:
        explanations = explaining.explain(moment, subject)
    except NotFoundError as error:
        raise InputError(printable(f"{run}: {error}")) from None
    if as_json:
        print(json.dumps([each.model_dump(mode="json") for each in explanations], indent=2))
        return
    for each in explanations:
        print(printable(f"{each.subject}, a {each.kind} of {each.owner}, on {each.time:%d %b %Y at %H:%M}"))
        print(f"\n{textwrap.fill(printable(each.answer), 100, break_on_hyphens=False)}\n")
        for step in each.steps:
            print(printable(f"  {step.time:%d %b %H:%M}  {step.says}"))
            print(
                printable(f"{'':16}{step.noun} from {step.source} to {step.destination}, {step.message_id}")
            )
