"""A run's summary in an operator's words."""

from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

from fleetvpp.agents.community.run_results import community_lines
from fleetvpp.cli.bill_text import bill_lines
from fleetvpp.cli.markets_text import market_lines
from fleetvpp.cli.text import printable

Summary = dict[str, Any]


def print_summary(summary: Summary, run: Path) -> None:
    print(*summary_lines(summary), f"\nResults are in {run}", sep="\n")


def summary_lines(summary: Summary) -> Iterator[str]:
    ending = "" if summary["complete"] else " (stopped early)"
    yield f"\n{summary['scenario']}, {_span(summary)}{ending}"
    for heading, lines in (
        ("Vehicles", _vehicles(summary)),
        ("Bill", bill_lines(summary)),
        ("Grid", _grid(summary)),
        ("Market", chain(_market(summary), market_lines(summary))),
        ("Community", community_lines(summary)),
        ("Attention", _attention(summary)),
        ("Assumptions", iter(summary["assumptions"])),
    ):
        if section := [f"  {printable(line)}" for line in lines]:
            yield from (f"\n{heading}", *section)


def change_lines(before: Summary, after: Summary) -> Iterator[str]:
    yield f"\n{'':28}{'recorded':>10}{'replayed':>10}"
    for (label, was), (_, now) in zip(_headline(before), _headline(after), strict=True):
        yield f"  {label:26}{was or 0:>10,.1f}{now or 0:>10,.1f}"


def _headline(summary: Summary) -> list[tuple[str, float | None]]:
    return [
        ("routes driven", sum(depot["driven"] for depot in summary["depots"].values())),
        ("drivers short, kWh", summary["sessions"]["short_kwh"]),
        ("imbalance, %", summary["imbalance_percent"]),
        ("reserve called, kWh", summary["activated_kwh"]),
        ("market cost", summary["account"]["total_cost"]),
    ]


def _span(period: Summary) -> str:
    start, end = datetime.fromisoformat(period["start"]), datetime.fromisoformat(period["end"])
    return f"{start:%d %b %Y %H:%M} to {end:{'%H:%M' if end.date() == start.date() else '%d %b %Y %H:%M'}}"


def _vehicles(summary: Summary) -> Iterator[str]:
    for company, depot in summary["depots"].items():
        under_way = f", {depot['under_way']} under way" if depot["under_way"] else ""
        yield (
            f"{company}: {depot['driven']} of {depot['routes']} routes driven{under_way},"
            f" {depot['energy_kwh']:,.0f} kWh charged at the depot."
        )
    sessions, public = summary["sessions"], summary["public_charging"]
    if sessions["arrived"]:
        short = f"{sessions['left_short']:,} left with {sessions['short_kwh']:,.1f} kWh less in all"
        verdict = short if sessions["left_short"] else "nobody left with less"
        yield (
            f"{sessions['arrived']:,} sessions wanted {sessions['wanted_kwh']:,.1f} kWh;"
            f" {verdict} than charging on arrival gives."
        )
    if public["slots"] or public["refused"]:
        yield (
            f"Outside charging: {public['slots']} slots granted, {len(public['refused'])} refused,"
            f" {public['energy_kwh']:,.0f} kWh charged."
        )


def _grid(summary: Summary) -> Iterator[str]:
    for restriction in summary["restrictions"]:
        verdict = "kept" if restriction["peak_kw"] <= restriction["limit_kw"] + 1e-3 else "EXCEEDED"
        yield (
            f"Restriction to {restriction['limit_kw']:g} kW, {_span(restriction)}:"
            f" {verdict}, with a metered peak of {restriction['peak_kw']:,.1f} kW."
        )


def _market(summary: Summary) -> Iterator[str]:
    account, on_arrival = summary["account"], summary["on_arrival_account"]
    if summary["imbalance_percent"] is None or not on_arrival["energy_kwh"]:
        return
    on_arrival_percent = 100 * on_arrival["imbalance_kwh"] / on_arrival["energy_kwh"]
    yield (
        f"Missed the market's schedule by {summary['imbalance_percent']:.1f} %"
        f" of {account['energy_kwh']:,.0f} kWh;"
        f" charging on arrival misses by {on_arrival_percent:.1f} %."
    )
    yield (
        f"Paid {account['total_cost']:,.2f}: energy {account['energy_cost']:,.2f},"
        f" imbalance fees {account['imbalance_cost']:,.2f}, less {account['reserve_revenue']:,.2f}"
        f" for {summary['activated_kwh']:,.0f} kWh of reserve."
    )
    deferred_kwh, deferred_cost = summary["deferred"]["energy_kwh"], summary["deferred"]["cost"]
    if deferred_kwh >= 1:
        yield f"Another {deferred_kwh:,.0f} kWh, worth {deferred_cost:,.2f}, was put off past the end."
    if summary["lost_rentals"]:
        yield f"Cars that left with too little range lost {summary['lost_rentals']:,.2f} in rentals."
    if (saving := summary["cost_saving_percent"]) is not None:
        verdict = f"{abs(saving):.1f} % {'less' if saving >= 0 else 'more'}"
        yield f"In all that is {verdict} than the {on_arrival['total_cost']:,.2f} of charging on arrival."


def _attention(summary: Summary) -> Iterator[str]:
    for company, depot in summary["depots"].items():
        yield from (f"{company}: a vehicle ran flat on {route_id}." for route_id in depot["stranded"])
        unserved = list(depot["unserved"].items())
        yield from (f"{company}: {route_id}: {reason}." for route_id, reason in unserved[:5])
        if len(unserved) > 5:
            yield f"{company}: {len(unserved) - 5} more unserved routes are in summary.json."
    for request_id, reason in list(summary["public_charging"]["refused"].items())[:5]:
        yield f"No public slot for {request_id}: {reason}."
    if summary["sessions"]["left_short"]:
        yield "The drivers who left short are listed in shortfalls.csv."
    if summary["set_aside"]:
        yield f"{summary['set_aside']} messages were set aside; search events.jsonl for SetAside."
