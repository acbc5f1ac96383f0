"""Writes a cleared community day as CSV."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from fleetvpp.agents.community.cleared_day import ClearedDay
from fleetvpp.agents.community.result_files import (
    COMMUNITY_FILES,
    PLAN_COLUMNS,
    PRICE_COLUMNS,
    STATEMENT_COLUMNS,
    plan_rows,
    statement_row,
)
from fleetvpp.deploy.local.run_folder import make_room
from fleetvpp.protocol.community import Community, DaySteps
from fleetvpp.protocol.messages.community import Statement
from fleetvpp.tables.csv_table import csv_cell, write_table

DAY_FILES = (*COMMUNITY_FILES, "rentals.csv")


def statements_csv(statements: Iterable[Statement]) -> str:
    rows = ([csv_cell(name), *map(str, amounts)] for name, *amounts in map(statement_row, statements))
    return "".join(",".join(row) + "\n" for row in (STATEMENT_COLUMNS, *rows))


def write_day(folder: Path, cleared: ClearedDay, given: Community, steps: DaySteps) -> None:
    make_room(folder, DAY_FILES, "results")
    statements, plans, prices, rentals = (folder / name for name in DAY_FILES)
    write_table(statements, STATEMENT_COLUMNS, map(statement_row, cleared.statements))
    write_table(plans, PLAN_COLUMNS, plan_rows(cleared.schedules, steps.labels()))
    by_step = zip(steps.labels(), cleared.prices_per_kwh, cleared.net_kw, strict=True)
    write_table(prices, PRICE_COLUMNS, by_step)
    write_table(
        rentals, ("member", "request", "leaves", "returns", "vehicle", "reason"), _rentals(cleared, given)
    )


def _rentals(cleared: ClearedDay, given: Community) -> Iterator[tuple[str, ...]]:
    for member, own in zip(given.members, cleared.schedules, strict=True):
        reasons = {left.request: left.reason for left in own.unserved}
        for r in member.requests:
            yield member.name, r.id, r.leaves, r.returns, own.assignment.get(r.id, ""), reasons.get(r.id, "")
