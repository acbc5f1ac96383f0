from pathlib import Path

from fleetvpp.cli.options import Broker, Headless, InProcess, Out
from fleetvpp.cli.progress import working


def up(
    scenario: Path,
    out: Out = None,
    broker: Broker = None,
    headless: Headless = False,
    in_process: InProcess = False,
) -> None:
    """Run and supervise a scenario."""
    with working(f"Reading {scenario}"):
        from fleetvpp.cli.running import open_runner
        from fleetvpp.inputs.scenario_file import load_setup

        setup = load_setup(scenario)
    with open_runner(out, broker, headless, in_process) as runner:
        runner.run(setup)
