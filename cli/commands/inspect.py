import json
import logging
import math
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fleetvpp.cli import file_options, logs
from fleetvpp.cli.options import Json, Timezone
from fleetvpp.cli.progress import working
from fleetvpp.cli.text import aligned, printable

if TYPE_CHECKING:
    from fleetvpp.tables.activations import Activations
    from fleetvpp.tables.prices import Prices
    from fleetvpp.tables.session_log import SessionColumns

_ROWS_SHOWN = 3


def inspect(
    file: Annotated[Path, typer.Argument(help="A log of sessions, prices, or activations of reserve.")],
    as_json: Json = False,
    timezone: Timezone = None,
    kind: Annotated[
        Literal["sessions", "prices", "activations"] | None,
        typer.Option(help="By default told from the file."),
    ] = None,
    price_zone: file_options.PriceZone = None,
    columns: file_options.Columns = None,
    units: file_options.Units = None,
    date_order: file_options.Order = None,
    decimal: file_options.Decimal = None,
    encoding: file_options.Encoding = None,
    sheet: file_options.SheetName = None,
) -> None:
    """Show how a file of sessions, prices or activations is read, before anything runs."""
    from fleetvpp.tables.inspection import read_any
    from fleetvpp.tables.session_log import SessionColumns

    hints = file_options.hints_from(columns, units, date_order, decimal, encoding, sheet)
    with working(f"Reading {file}"):
        read = read_any(file, kind, timezone, price_zone, hints)
    facts = _of_log(read) if isinstance(read, SessionColumns) else _of_series(read, timezone)
    facts["skipped"] = sum(len(skipped.lines) for skipped in read.skipped)
    facts["skipped_rows"] = [
        {"reason": s.reason, "count": len(s.lines), "lines": s.lines} for s in read.skipped
    ]
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for line in _lines(facts):
        print(printable(line))
    sys.stdout.flush()
    for warning in facts["warnings"]:
        logs.say(printable(warning), logging.WARNING)


def _local(moment: datetime, timezone: str) -> str:
    from zoneinfo import ZoneInfo

    return moment.astimezone(ZoneInfo(timezone)).isoformat()


def _of_log(log: "SessionColumns") -> dict[str, Any]:
    examples, zone = log.log(slice(_ROWS_SHOWN)).sessions, log.timezone
    return {
        "kind": "sessions",
        "count": len(log.session_ids),
        "first": _local(examples[0].arrival, zone),
        "last": _local(log.log(slice(-1, None)).sessions[0].arrival, zone),
        "timezone": zone,
        "energy_kwh": round(math.fsum(log.energy_kwh), 6),
        "chargers": len(log.chargers.names),
        "columns": log.columns,
        "examples": [
            s._asdict() | {"arrival": _local(s.arrival, zone), "departure": _local(s.departure, zone)}
            for s in examples
        ],
        "warnings": log.assumptions,
    }


def _of_series(series: "Prices | Activations", timezone: str | None) -> dict[str, Any]:
    from fleetvpp.tables.prices import Prices

    zone = timezone or series.timezone or "UTC"
    hours = [length.total_seconds() / 3600 for length in series.lengths]
    own: dict[str, Any]
    if isinstance(series, Prices):
        kind, name, values = "prices", "price_per_mwh", series.prices_per_mwh
        own = {
            "mean_price": round(series.mean_price_per_mwh, 6),
            "min_price": min(values),
            "max_price": max(values),
            "price_zone": series.zone,
            "currency": series.currency,
        }
    else:
        kind, name, values = "activations", "power_kw", series.power_kw
        kwh = [kw * length for kw, length in zip(values, hours, strict=True)]
        own = {
            "up_kwh": round(math.fsum(-part for part in kwh if part < 0), 6),
            "down_kwh": round(math.fsum(part for part in kwh if part > 0), 6),
        }
    return {
        "kind": kind,
        "count": len(values),
        "first": _local(series.starts[0], zone),
        "last": _local(series.starts[-1], zone),
        "timezone": zone,
        "period_minutes": sorted({round(length * 60) for length in hours}),
        **own,
        "examples": [
            {"start": _local(start, zone), name: value}
            for start, value in zip(series.starts[:_ROWS_SHOWN], values, strict=False)
        ],
        "warnings": series.warnings,
    }


def _lines(facts: dict[str, Any]) -> list[str]:
    what = "sessions" if facts["kind"] == "sessions" else f"periods of {facts['kind']}"
    rows = {"first": facts["first"], "last": facts["last"], "time zone": facts["timezone"]}
    if facts["kind"] == "sessions":
        rows |= {"energy": f"{facts['energy_kwh']:,.1f} kWh", "plugs": f"{facts['chargers']:,}"}
        rows |= {f"{meaning} column": name for meaning, name in facts["columns"].items()}
    else:
        rows["periods"] = f"{', '.join(map(str, facts['period_minutes']))} minutes"
    if facts["kind"] == "prices":
        rows["bidding zone"] = facts["price_zone"] or "not named"
        rows["mean price"] = f"{facts['mean_price']:,.2f} {facts['currency'] or ''}".strip() + " per MWh"
        rows["range"] = f"{facts['min_price']:,.2f} to {facts['max_price']:,.2f}"
    elif facts["kind"] == "activations":
        rows |= {"net upward": f"{facts['up_kwh']:,.1f} kWh", "net downward": f"{facts['down_kwh']:,.1f} kWh"}
    examples = [list(facts["examples"][0]), *(list(row.values()) for row in facts["examples"])]
    return [
        f"{facts['count']:,} {what}; {facts['skipped']:,} rows skipped.",
        *(f"  {name:<20}{value}" for name, value in rows.items()),
        "",
        *(f"  {line}" for line in aligned(examples)),
        "",
    ]
