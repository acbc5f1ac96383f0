"""The calls of an OCPP 1.6J station."""

from typing import Any

from fleetvpp.gateways.numbers import as_number, device_time
from fleetvpp.gateways.ocpp.calls.hearing import Hearing, Line
from fleetvpp.gateways.ocpp.proxy.back_end import BackEnd
from fleetvpp.gateways.ocpp.proxy.spool import fingerprint, transaction_name
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.frames import Json, at, plain
from fleetvpp.gateways.ocpp.wire.samples import samples_of
from fleetvpp.protocol.messages.field import DeviceReport, ReportKind

_STATUSES: dict[str, ReportKind] = {
    "available": "free",
    "preparing": "waiting",
    "charging": "busy",
    "suspendedev": "busy",
    "suspendedevse": "busy",
    "unavailable": "unavailable",
    "faulted": "faulted",
}


def _kwh(watt_hours: Any) -> float | None:
    number = as_number(watt_hours)
    return None if number is None or number < 0 else number / 1000


class Hearing16(Hearing):
    def __init__(self, station: Station, line: Line, back_end: BackEnd | None) -> None:
        super().__init__(station, line, back_end)
        self.handlers |= {
            "Authorize": self._authorize,
            "StatusNotification": self._status,
            "StartTransaction": self._start,
            "MeterValues": self._meter,
            "StopTransaction": self._stop,
        }

    def about(self, boot: Json) -> list[object]:
        return [boot.get(key) for key in ("chargePointVendor", "chargePointModel", "firmwareVersion")]

    async def _authorize(self, payload: Json) -> Json:
        answer = self.back_end and await self.back_end.relay("Authorize", payload)
        theirs = answer.payload.get("idTagInfo") if answer else None
        return {"idTagInfo": self.verdict(payload.get("idTag", ""), theirs)}

    async def _status(self, payload: Json) -> Json:
        connector, status = as_number(payload.get("connectorId")), str(payload.get("status")).lower()
        kind, error = _STATUSES.get(status, "ready"), plain(payload.get("errorCode", ""), 60)
        if self.back_end:
            self.back_end.copy("StatusNotification", payload, topic=f"status {connector}")
        if not connector:
            self.station.report_all("station_faulted" if kind == "faulted" else "station_sound", error)
        elif plug := self.station.plug_at(connector):
            facts: dict[str, Any] = {
                "device": plug.charger_id,
                "device_time": device_time(payload.get("timestamp")),
            }
            self.board.report(DeviceReport(kind=kind, detail=error, **facts))
            if status.startswith("suspended"):  # Many stop metering then.
                self.board.report(
                    DeviceReport(kind="sampled", power_kw=0, current_a=0, context="clock", **facts)
                )
            if kind == "waiting":
                self.note_plug_in(plug)
            elif kind == "free":
                self.note_plug_out(plug)
        return {}

    async def _start(self, payload: Json) -> Json:
        plug, tag = self.station.plug_at(payload.get("connectorId")), payload.get("idTag", "")
        if plug is None:
            self.station.notice("a start was refused, since it names no connector of the scenario")
            return {"transactionId": 0, "idTagInfo": {"status": "Invalid"}}
        self.note_start(plug)
        start = fingerprint(tag, payload.get("meterStart"), payload.get("timestamp"))
        entry = self.back_end and await self.back_end.deliver("StartTransaction", payload, awaits_answer=True)
        verdict = self.verdict(tag, at(entry.answer, "idTagInfo") if entry else None)
        await self.line.await_defaults()
        report = DeviceReport(
            kind="started",
            device=plug.charger_id,
            transaction=(entry.own_name or transaction_name(entry.their_name)) if entry else None,
            fingerprint=start,
            device_time=device_time(payload.get("timestamp")),
            register_kwh=_kwh(payload.get("meterStart")),
            **self.card(tag, verdict),
        )
        name = await self.board.store(report) or "0"
        if self.back_end and entry:
            self.back_end.note_start(entry, plug.config.connector, name)
        return {"transactionId": int(name), "idTagInfo": verdict}

    async def _meter(self, payload: Json) -> Json:
        if plug := self.station.plug_at(payload.get("connectorId")):
            name = transaction_name(payload.get("transactionId"))
            for sample in samples_of(payload.get("meterValue"), device=plug.charger_id, transaction=name):
                self.board.report(sample)
        if self.back_end:
            await self.back_end.deliver("MeterValues", payload)
        return {}

    async def _stop(self, payload: Json) -> Json:
        facts = self.anywhere() | {"transaction": transaction_name(payload.get("transactionId"))}
        if facts["transaction"]:
            for sample in samples_of(payload.get("transactionData"), is_history=True, **facts):
                self.board.report(sample)
        time, register_kwh = device_time(payload.get("timestamp")), _kwh(payload.get("meterStop"))
        name = await self.board.store(
            DeviceReport(kind="stopped", device_time=time, register_kwh=register_kwh, **facts)
        )
        if self.back_end is None:
            return {}
        self.back_end.note_end(name)
        entry = await self.back_end.deliver("StopTransaction", payload, awaits_answer=True, own_name=name)
        return entry.answer or {}
