from typing import Annotated

import typer

from fleetvpp.cli.options import Broker, Headless, InProcess, Out


def demo(
    out: Out = None,
    broker: Broker = None,
    headless: Headless = False,
    in_process: InProcess = False,
    live: Annotated[bool, typer.Option("--live", help="Follow the wall clock until stopped.")] = False,
) -> None:
    """Run the built-in scenario: two depots, a carsharing fleet and the levels above them, for one day."""
    from fleetvpp.cli.running import open_runner
    from fleetvpp.inputs.scenario_file import load_demo

    with open_runner(out, broker, headless, in_process) as runner:
        runner.run(load_demo(live))
