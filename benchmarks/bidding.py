"""The three bidding solvers at equal time, a large case, and cost against CVaR as the risk weight rises."""

import argparse
import resource
import time
from pathlib import Path

from fleetvpp.inputs.bids.files import read_document
from fleetvpp.optimizers.bidding import Answer, NoBidsFound, Problem, solve
from fleetvpp.optimizers.bidding.synthetic import synthetic_problem

KINDS = ("Price and energy bids", "Self-schedule")
BETAS = (0, 0.1, 0.25, 0.5, 0.75, 1)
# Enough that the time limit is what stops the paper's solvers.
ENDLESS_EFFORT = 1000


def timed(problem: Problem, **options) -> tuple[Answer | None, float]:
    began = time.perf_counter()
    try:
        answer = solve(problem, **options)
    except NoBidsFound:
        answer = None
    return answer, time.perf_counter() - began


def report(name: str, answer: Answer | None, seconds: float, bound: float) -> None:
    result = "no feasible bids"
    if answer:
        result = (
            f"{answer.objective:9.2f}, {100 * (answer.objective - bound) / abs(bound):.3f} % above the bound"
        )
    print(f"  {name:8}{seconds:6.1f} s  {result}", flush=True)


def equal_time(problem: Problem, factors: list[float]) -> None:
    solve(synthetic_problem(2, 2, seed=1))  # Loads HiGHS.
    default, seconds = timed(problem)
    print(f"{problem.periods} periods by {len(problem.scenarios)} scenarios, bound {default.lower_bound:.2f}")
    report("descent", default, seconds, default.lower_bound)
    for factor in factors:
        print(f"With {factor:g} times the default's time:")
        for solver in ("milp", "ga"):
            rival = timed(problem, solver=solver, effort=ENDLESS_EFFORT, time_limit_s=factor * seconds)
            report(solver, *rival, default.lower_bound)


def large() -> None:
    for beta in (0, 0.5):
        began = time.process_time()
        answer, seconds = timed(synthetic_problem(96, 50, seed=1, beta=beta))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(
            f"96 by 50, beta {beta}: {time.process_time() - began:.1f} s of CPU, {megabytes:.0f} MB at most"
        )
        report("descent", answer, seconds, answer.lower_bound)


def frontier(problem: Problem, self_schedule: bool) -> list[tuple[float, float]]:
    print(f"{KINDS[self_schedule]}: beta, expected cost, CVaR, gap to the bound")
    points = []
    for beta in BETAS:
        problem.risk.beta = beta
        answer = solve(problem, self_schedule=self_schedule, effort=2)
        gap = answer.objective - answer.lower_bound
        print(f"  {beta:4} {answer.expected_cost:9.2f} {answer.cvar:9.2f} {gap:6.2f}", flush=True)
        points.append((answer.cvar, answer.expected_cost))
    return points


def draw(frontiers: list[list[tuple[float, float]]], alpha: float, drawing: Path) -> None:
    import matplotlib  # It comes with pyswarms.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, title, points in zip(figure.subplots(1, 2), KINDS, frontiers, strict=True):
        axes.plot(*zip(*points, strict=True), marker="o")
        for index, (beta, point) in enumerate(zip(BETAS, points, strict=True)):
            # On alternate sides, since neighbours can lie close.
            offset, side = ((-4, -11), "right") if index % 2 else ((5, 4), "left")
            axes.annotate(f"β = {beta:g}", point, offset, textcoords="offset points", ha=side)
        axes.set(title=title, xlabel=f"CVaR at {alpha:.0%}", ylabel="Expected cost")
        axes.margins(0.22)
        axes.grid(alpha=0.3)
    drawing.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fleetvpp"}):
        figure.savefig(drawing, metadata={"Date": None})
    print(f"The drawing is in {drawing}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="of solvers, risk and large; by default all")
    parser.add_argument("--problem", type=Path, help="by default a synthetic one of 24 hours by 12 scenarios")
    parser.add_argument("--factors", type=float, nargs="+", default=[1, 50], help="of the default's time")
    parser.add_argument("--drawing", type=Path, default=Path("runs/bidding-risk.svg"))
    options = parser.parse_args()
    problem = (
        read_document(options.problem, Problem) if options.problem else synthetic_problem(24, 12, seed=1)
    )
    parts = {
        "large": large,
        "solvers": lambda: equal_time(problem, options.factors),
        "risk": lambda: draw(
            [frontier(problem, kind) for kind in (False, True)], problem.risk.alpha, options.drawing
        ),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
