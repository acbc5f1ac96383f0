"""What a recording says of the community: its files in a run's folder, and its part of the summary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from itertools import chain
from pathlib import Path
from typing import Any

from fleetvpp.agents.community.result_files import (
    PLAN_COLUMNS,
    PLANS_FILE,
    PRICE_COLUMNS,
    PRICES_FILE,
    STATEMENT_COLUMNS,
    STATEMENTS_FILE,
    plan_rows,
    statement_row,
)
from fleetvpp.protocol.community import DaySteps
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.community import (
    CommunityClearing,
    CommunitySettlement,
    MemberPlan,
    MemberSchedule,
)
from fleetvpp.protocol.messages.planning import DepotPlan, VehicleReports
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.tables.csv_table import write_table


class CommunityLedger:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._clearings: dict[date, CommunityClearing] = {}
        self._schedules: dict[date, dict[str, MemberSchedule]] = defaultdict(dict)  # then by member
        self._settlements: dict[date, CommunitySettlement] = {}
        self._rentals: dict[str, dict[str, Any]] = {
            company: {"returned": 0, "stranded": [], "unserved": {}} for company in scenario.rental_companies
        }

    def take(self, message: Message[Any]) -> None:
        header = message.header
        match payload := message.payload:
            case CommunityClearing():
                self._clearings[payload.day] = payload
            case MemberPlan():
                self._schedules[payload.day][payload.schedule.name] = payload.schedule
            case CommunitySettlement():
                self._settlements[payload.day] = payload
            case DepotPlan() if header.source in self._rentals:
                self._rentals[header.source]["unserved"] |= {
                    k: why for k, why in payload.unserved.items() if _is_rental(k)
                }
            case VehicleReports() if (fleet := self._rentals.get(header.destination or "")) is not None:
                reports = [report for report in payload.reports if _is_rental(report.route_id or "")]
                fleet["returned"] += sum(report.event == "returned" for report in reports)
                fleet["stranded"] += [report.route_id for report in reports if report.event == "stranded"]

    def write(self, run: Path) -> None:
        if self._scenario.community is None:
            return
        statements = (
            [str(day), *statement_row(s), s.deviation_kwh, settlement.revision, s.remark]
            for day, settlement in self._settlements.items()
            for s in settlement.statements
        )
        columns = ("day", *STATEMENT_COLUMNS, "deviation_kwh", "revision", "remark")
        write_table(run / STATEMENTS_FILE, columns, statements)
        plans, prices = [], []
        for day, clearing in self._clearings.items():
            times = DaySteps(clearing.step_minutes, day, self._scenario.zone).labels()
            plans.append(plan_rows(self._schedules[day].values(), times))
            prices.append(zip(times, clearing.prices_per_kwh, clearing.net_kw, strict=True))
        write_table(run / PLANS_FILE, PLAN_COLUMNS, chain(*plans))
        write_table(run / PRICES_FILE, PRICE_COLUMNS, chain(*prices))

    def summary(self) -> dict[str, Any]:
        """The key that it adds to summary.json, if there is a community."""
        if self._scenario.community is None:
            return {}
        days = []
        for day, clearing in self._clearings.items():
            settled = self._settlements.get(day)
            days.append(
                clearing.model_dump(
                    mode="json", exclude={"start", "step_minutes", "prices_per_kwh", "net_kw"}
                )
                | {
                    "settled_cents": settled and settled.total_cents,
                    "metered_peak_kw": settled and settled.peak_kw,
                    "deviation_cents": settled and {s.name: s.deviation_cents for s in settled.statements},
                }
            )
        return {"community": {"days": days, "rentals": self._rentals}}


def community_lines(summary: dict[str, Any]) -> Iterator[str]:
    community = summary.get("community") or {"days": [], "rentals": {}}
    for day in community["days"]:
        planned = f"planned at {day['total_cost']:,.2f} against {day['standalone_cost']:,.2f} apart"
        if day["settled_cents"] is None:
            yield f"{day['day']}: {planned}; not settled yet."
        else:
            extra = ", ".join(f"{name} {n / 100:+,.2f}" for name, n in day["deviation_cents"].items() if n)
            yield f"{day['day']}: {planned}; deviations: {extra or 'none'}."
        yield from (f"  {name} was left out: {reason}." for name, reason in day["left_out"].items())
    for company, fleet in community["rentals"].items():
        yield f"{company}: {fleet['returned']:,} rentals came back; {len(fleet['stranded']):,} ran empty."
        yield from (f"  {request} was not served: {reason}." for request, reason in fleet["unserved"].items())


def _is_rental(route_id: str) -> bool:
    """A rental's id begins with its day. The company may have a depot's routes too."""
    return bool(re.match(r"\d{4}-\d\d-\d\d/", route_id))
