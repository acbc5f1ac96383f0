"""Members' statements, in whole cents that add up along every row and down every column."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.community import sharing
from fleetvpp.optimizers.community.problem import Tariff
from fleetvpp.protocol.messages.community import Statement

LINES = ("grid_bought", "grid_sold", "community_bought", "community_sold", "fee", "own", "share", "deviation")
AMOUNTS = (*LINES, "cost", "payable", "standalone")


def _energy_lines(tariff: Tariff, net_kw: Floats, prices_per_kwh: Floats) -> dict[str, Floats]:
    traded_kwh = sharing.community_kw(tariff, net_kw) * tariff.hours
    grid_kwh = net_kw * tariff.hours - traded_kwh
    return {
        "grid_bought": np.maximum(grid_kwh, 0) @ tariff.import_per_kwh,
        "grid_sold": np.minimum(grid_kwh, 0) @ tariff.export_per_kwh,
        "community_bought": np.maximum(traded_kwh, 0) @ prices_per_kwh,
        "community_sold": np.minimum(traded_kwh, 0) @ prices_per_kwh,
        "fee": np.abs(traded_kwh).sum(1) * tariff.fee_per_kwh,
    }


def _statement(name: str, lines: dict[str, int], cost: int, standalone: int) -> Statement:
    amounts = lines | {
        "share": cost - sum(lines.values()),
        "deviation": 0,
        "cost": cost,
        "payable": cost - lines["own"],
        "standalone": standalone,
    }
    return Statement.model_validate({"name": name} | {f"{key}_cents": n for key, n in amounts.items()})


def planned_statements(
    names: Sequence[str],
    tariff: Tariff,
    prices_per_kwh: Floats,
    net_kw: Floats,
    own_costs: Floats,
    costs: Floats,
    standalone_costs: Floats,
) -> list[Statement]:
    lines = _energy_lines(tariff, net_kw, prices_per_kwh) | {"own": own_costs}
    # Sales are rounded as amounts received, so that the community's two sides match to the cent.
    sales = [-amount for amount in sharing.in_cents(-lines["community_sold"])]
    columns = {key: sharing.in_cents(amounts) for key, amounts in lines.items()} | {"community_sold": sales}
    # Rounding must not show anyone as worse off than alone.
    rounded = zip(names, sharing.in_cents(costs), sharing.in_cents(standalone_costs), strict=True)
    return [
        _statement(name, {key: column[row] for key, column in columns.items()}, cost, max(cost, standalone))
        for row, (name, cost, standalone) in enumerate(rounded)
    ]


def metered_statements(
    planned: Sequence[Statement], tariff: Tariff, planned_kw: Floats, metered_kw: Floats
) -> list[Statement]:
    """A member that kept to the plan pays what the plan said, to the cent."""
    extra_cents = sharing.in_cents(sharing.deviation_costs(tariff, planned_kw, metered_kw))
    off_kwh = np.abs(sharing.deviations_kw(planned_kw, metered_kw)) @ tariff.hours
    return [
        statement.model_copy(
            update={
                "deviation_cents": extra,
                "cost_cents": statement.cost_cents + extra,
                "payable_cents": statement.payable_cents + extra,
                "deviation_kwh": round(float(kwh), 3),
            }
        )
        for statement, extra, kwh in zip(planned, extra_cents, off_kwh, strict=True)
    ]


def outsider_statement(name: str, tariff: Tariff, metered_kw: Floats) -> Statement:
    """For a member that took no part in the day: the grid's prices, and its own peak."""
    net_kw = metered_kw[None]
    amounts = _energy_lines(tariff, net_kw, 0 * tariff.hours)
    lines = {key: sharing.cents(amount[0]) for key, amount in amounts.items()} | {"own": 0}
    cost = sum(lines.values()) + sharing.cents(sharing.peak_kw(net_kw) * tariff.peak_per_kw)
    return _statement(name, lines, cost, cost)


def amounts_of(statement: Statement) -> list[int]:
    return [getattr(statement, f"{key}_cents") for key in AMOUNTS]


def as_money(cents: int) -> Decimal:
    return Decimal(cents).scaleb(-2)
