"""Carries reports from a gateway's sockets to its role, and orders back."""

import asyncio
from collections.abc import Callable
from itertools import count
from typing import Any

from fleetvpp.protocol.messages.field import (
    DeviceCommand,
    DeviceOrder,
    DeviceOrders,
    DeviceReport,
    DeviceReports,
    ReportKind,
)
from fleetvpp.protocol.payload import Payload

# Samples wait this long for company, since each turn costs a write to disk. Registers count up, so a
# sample that a crash takes with it loses no energy.
GATHER_S = 0.25
STORE_WAIT_S = 20.0


class Switchboard:
    def __init__(self, post: Callable[[Payload], None]) -> None:
        self._post = post
        self._reports: list[DeviceReport] = []
        self._flush_due: asyncio.Handle | None = None
        self._tickets = count()
        self._waiting: dict[int, asyncio.Future[str | None]] = {}
        self.lines: dict[str, Callable[[DeviceOrder], None]] = {}  # by charger
        self.command_lines: dict[str, Callable[[DeviceCommand], None]] = {}

    def report(self, report: DeviceReport) -> None:
        loop = asyncio.get_running_loop()
        self._reports.append(report)
        if report.kind not in ("sampled", "site_power", "notice") or report.ticket is not None:
            if self._flush_due:
                self._flush_due.cancel()
            self._flush_due = loop.call_soon(self._flush)
        elif self._flush_due is None:
            self._flush_due = loop.call_later(GATHER_S, self._flush)

    async def store(self, report: DeviceReport) -> str | None:
        """Returns once it would survive a crash, with the name of the transaction that it starts or stops."""
        report.ticket = ticket = next(self._tickets)
        stored = self._waiting[ticket] = asyncio.Future[str | None]()
        self.report(report)
        try:
            return await asyncio.wait_for(stored, STORE_WAIT_S)
        finally:
            del self._waiting[ticket]

    def answer(self, order: DeviceOrder, kind: ReportKind, detail: str = "", **facts: Any) -> None:
        self.report(
            DeviceReport(kind=kind, device=order.charger_id, order=order.number, detail=detail, **facts)
        )

    def conclude(self, command: DeviceCommand, succeeded: bool, says: str) -> None:
        kind: ReportKind = "done" if succeeded else "failed"
        self.report(
            DeviceReport(kind=kind, device=command.asked.charger_id, order=command.number, detail=says)
        )

    def notice(self, device: str, says: str) -> None:
        """Leaves the operator a line, in the log and in the records."""
        self.report(DeviceReport(kind="notice", device=device, detail=says))

    def _flush(self) -> None:
        reports, self._reports, self._flush_due = self._reports, [], None
        self._post(DeviceReports(reports=reports))

    def take(self, mail: Payload) -> None:
        if not isinstance(mail, DeviceOrders):
            return
        for ticket, transaction in mail.stored.items():
            if (stored := self._waiting.get(ticket)) and not stored.done():
                stored.set_result(transaction)
        for order in mail.orders:
            if line := self.lines.get(order.charger_id):
                line(order)
            else:
                self.answer(order, "unanswered", "it is not connected")
        for command in mail.commands:
            self.command_lines[command.asked.charger_id](command)
