import json
import textwrap
from typing import Annotated

import typer

from fleetvpp.cli.options import Json, RunFolder
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import printable
from fleetvpp.tables.errors import InputError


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
    as_json: Json = False,
) -> None:
    """Say why a car is charging or not, and through which messages."""
    from fleetvpp.console.looking_back import moment_of
    from fleetvpp.console.views import explain as explaining
    from fleetvpp.console.views.moment import NotFoundError

    with working(f"Reading the entries of {run}") as task:
        moment = moment_of(run, at, task.advance)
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
