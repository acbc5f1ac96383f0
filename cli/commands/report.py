from fleetvpp.cli.options import RunFolder
from fleetvpp.cli.progress import working


def report(run: RunFolder) -> None:
    """Write RUN/report.html: cost, imbalance, reserve, service to drivers and the assumptions."""
    from fleetvpp.console.report import write_report

    with working(f"Reading the entries of {run}") as task:
        path = write_report(run, task.advance)
    print(f"The report is in {path}")
