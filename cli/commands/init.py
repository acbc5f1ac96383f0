from pathlib import Path
from typing import Annotated

import typer


def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write the built-in scenario, with comments, as a start for your own."""
    from fleetvpp.inputs.demo_files import write_demo

    print(f"Wrote {write_demo(folder)}. Edit it, then run it with `fleetvpp up`.")
