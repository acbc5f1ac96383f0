import os
from datetime import UTC, datetime
from typing import Annotated, Literal

import typer

from fleetvpp.cli.options import finite
from fleetvpp.tables.errors import InputError

PASSWORD_VARIABLE = "FLEETVPP_CHARGER_PASSWORD"


def charger(
    url: Annotated[
        str, typer.Argument(help="The gateway's URL and the charger's identity: ws://HOST:PORT/ID.")
    ],
    ocpp: Annotated[Literal["1.6", "2.0.1"], typer.Option(help="The version that it speaks.")] = "1.6",
    max_current_a: Annotated[int, typer.Option(min=6, max=5000)] = 16,
    phases: Annotated[int, typer.Option(min=1, max=3)] = 3,
    energy_kwh: Annotated[
        float, typer.Option(min=0.001, max=10_000, callback=finite, help="What the car takes.")
    ] = 20,
    meter_every_s: Annotated[float, typer.Option(min=0.1, max=3600, callback=finite)] = 10,
    tag: Annotated[str, typer.Option(help="The driver's card.")] = "virtual",
) -> None:
    """Be an OCPP charger with one car, until it is full. FLEETVPP_CHARGER_PASSWORD gives a password."""
    import asyncio

    from fleetvpp.deploy.local.stopping import stop_request
    from fleetvpp.gateways.virtual.client import Visit
    from fleetvpp.gateways.virtual.visit import play
    from fleetvpp.gateways.virtual.wallbox import Wallbox

    if len(tag) > 20:
        raise InputError("--tag: OCPP allows 20 characters")
    visit = Visit(Wallbox(max_current_a, phases, energy_kwh, datetime.now(UTC)), tag)

    def say(news: str) -> None:
        print(f"{datetime.now().astimezone():%H:%M:%S}  {news}", flush=True)

    async def main() -> None:
        await play(url, ocpp, os.environ.get(PASSWORD_VARIABLE), visit, meter_every_s, stop.event(), say)

    with stop_request() as stop:
        asyncio.run(main())
