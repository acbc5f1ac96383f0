from pathlib import Path
from typing import Annotated

import typer


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    site: Annotated[bool, typer.Option("--site", help="Write one car park on a tariff instead.")] = False,
) -> None:
    """Write the built-in scenario, with comments, as a start for your own."""
    from fleetvpp.inputs.demo_files import write_demo, write_site_example

    scenario = write_site_example(folder) if site else write_demo(folder)
    print(f"Wrote {scenario}. Edit it, then run it with `fleetvpp up`.")
