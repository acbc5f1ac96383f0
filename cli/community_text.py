"""A cleared community day as the `community` command says it: warnings, JSON, or a table."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from fleetvpp.agents.community.cleared_day import ClearedDay
from fleetvpp.agents.community.statements import as_money
from fleetvpp.protocol.messages.community import Statement

MOST_ASSIGNMENTS_SHOWN = 40


def warnings(cleared: ClearedDay, seconds: float) -> Iterator[str]:
    for own in cleared.schedules:
        yield from (
            f"request {left.request} of {own.name} is not served: {left.reason}" for left in own.unserved
        )
    if cleared.timed_out:
        yield f"a search used up its part of the {seconds:g} s; a longer --time-limit may find a better plan"
        if cleared.gap_percent is None:
            yield "there is no lower bound yet, and so no gap to report"


def _assignment(cleared: ClearedDay) -> dict[str, str]:
    """A request's id is its member's own, so one that two members use becomes MEMBER/ID."""
    uses = Counter(
        r for own in cleared.schedules for r in (*own.assignment, *(x.request for x in own.unserved))
    )
    return {
        request if uses[request] == 1 else f"{own.name}/{request}": vehicle
        for own in cleared.schedules
        for request, vehicle in own.assignment.items()
    }


def answer(cleared: ClearedDay, times: list[str]) -> dict[str, Any]:
    whole = {key: value for key, value in vars(cleared).items() if key not in ("schedules", "statements")}
    return whole | {
        "times": times,
        "total_cents": sum(statement.cost_cents for statement in cleared.statements),
        "assignment": _assignment(cleared),
        "unserved": [{"member": own.name} | dict(left) for own in cleared.schedules for left in own.unserved],
        "members": [
            own.model_dump() | {"statement": statement.model_dump(exclude={"name", "remark"})}
            for own, statement in zip(cleared.schedules, cleared.statements, strict=True)
        ],
    }


def _table(statements: list[Statement]) -> Iterator[str]:
    rows = [
        (
            *(s.name, s.grid_cents, s.community_cents, s.fee_cents, s.own_cents, s.share_cents),
            *(s.cost_cents, s.standalone_cents, s.standalone_cents - s.cost_cents),
        )
        for s in statements
    ]
    names, *columns = zip(*rows, strict=True)
    headings = ("grid", "community", "fee", "own costs", "share", "cost", "alone", "gain")
    table = [["member", *names, "total"]] + [
        [heading, *(f"{as_money(cents):,}" for cents in (*column, sum(column)))]
        for heading, column in zip(headings, columns, strict=True)
    ]
    widths = [max(map(len, column)) for column in table]
    for name, *cells in zip(*table, strict=True):
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])


def lines(cleared: ClearedDay) -> Iterator[str]:
    yield from _table(cleared.statements)
    yield ""
    gain = (
        "" if cleared.gain_percent is None else f", a gain of {cleared.gain_percent:.1f} % on each cost alone"
    )
    yield f"The day costs {cleared.total_cost:,.3f} together and {cleared.standalone_cost:,.3f} apart{gain}."
    yield f"The peak is {cleared.peak_kw:,.1f} kW, and the reserve {cleared.reserve_kw:,.1f} kW."
    if cleared.gap_percent is not None:
        yield f"The gap to the lower bound of {cleared.lower_bound:,.3f} is {cleared.gap_percent:.2f} %."
    if served := list(_assignment(cleared).items()):
        yield ""
        yield from (f"{request} takes {vehicle}" for request, vehicle in served[:MOST_ASSIGNMENTS_SHOWN])
    if len(served) > MOST_ASSIGNMENTS_SHOWN:
        yield f"... and {len(served) - MOST_ASSIGNMENTS_SHOWN:,} more; --json and --out have them all."
    for own in cleared.schedules:
        yield from (f"{left.request} of {own.name} is not served: {left.reason}." for left in own.unserved)
