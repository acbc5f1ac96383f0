"""The options and arguments that several commands share, and their checks."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from fleetvpp.tables.errors import InputError


def finite(value: float | None) -> float | None:
    """An option's `min` and `max` let NaN pass."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number")
    return value


def _known_zone(timezone: str | None) -> str | None:
    if not timezone:
        return None
    from fleetvpp.protocol.scenario.plant import known_zone

    try:
        return known_zone(timezone)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None


def _drawable(path: Path | None) -> Path | None:
    """Checked before the work begins, so that none is lost."""
    if path:
        from fleetvpp.console.drawing.document import check_target

        check_target(path)
    return path


def broker_option(remark: str = "") -> Any:
    text = f"MQTT broker, as mqtt://[USER:PASSWORD@]HOST:PORT or mqtts://. {remark}"
    return typer.Option(metavar="URL", envvar="FLEETVPP_BROKER", help=text.strip())


def date_option(*names: str, help: str) -> Any:
    return typer.Option(*names, formats=["%Y-%m-%d"], metavar="DATE", help=help)


RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")]
Out = Annotated[
    Path | None, typer.Option(metavar="RUN", help="Folder for the results; by default under runs/.")
]
Broker = Annotated[str | None, broker_option("By default an embedded one.")]
Headless = Annotated[
    bool, typer.Option("--headless", help="Open no browser, and exit when the scenario ends.")
]
InProcess = Annotated[bool, typer.Option("--in-process", help="Run every agent in this process.")]
Json = Annotated[bool, typer.Option("--json", help="Print the whole answer, as JSON.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", callback=_known_zone, help="For times without an offset, as Europe/Oslo."),
]
Draw = Annotated[
    Path | None,
    typer.Option(metavar="FILE.html", callback=_drawable, help="Also draw the result, as one HTML file."),
]
