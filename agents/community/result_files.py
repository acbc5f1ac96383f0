"""A community's results as rows of CSV, for the command and for a run's folder."""

from collections.abc import Iterable, Iterator
from typing import Any

from fleetvpp.agents.community.statements import AMOUNTS, amounts_of, as_money
from fleetvpp.protocol.messages.community import MemberSchedule, Statement

STATEMENTS_FILE, PLANS_FILE, PRICES_FILE = COMMUNITY_FILES = (
    "statements.csv",
    "member_plans.csv",
    "community_prices.csv",
)
PRICE_COLUMNS = ("time", "price_per_kwh", "net_kw")
STATEMENT_COLUMNS = ("member", *AMOUNTS)
PLAN_COLUMNS = ("time", "member", "device", "power_kw")


def statement_row(statement: Statement) -> list[Any]:
    return [statement.name, *map(as_money, amounts_of(statement))]


def plan_rows(schedules: Iterable[MemberSchedule], times: list[str]) -> Iterator[list[Any]]:
    """Power is positive when consumed, so a member's devices add up to its meter."""
    for own in schedules:
        profiles = {"meter": own.net_kw}
        for kind, sign, table in (
            ("load", 1, own.loads_kw),
            ("generator", -1, own.generators_kw),
            ("storage", 1, own.storage_kw),
        ):
            profiles |= {f"{kind} {n}": [sign * kw + 0.0 for kw in row] for n, row in enumerate(table, 1)}
        profiles |= {f"vehicle {name}": row for name, row in own.vehicles_kw.items()}
        for device, profile in profiles.items():
            yield from ([time, own.name, device, kw] for time, kw in zip(times, profile, strict=True))
