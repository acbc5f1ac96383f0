"""The calls of an OCPP 2.0.1 station, where an EVSE stands for 1.6's connector."""

from collections import defaultdict
from typing import Any

from fleetvpp.gateways.numbers import as_number, device_time
from fleetvpp.gateways.ocpp.calls.hearing import Hearing, Line
from fleetvpp.gateways.ocpp.proxy.back_end import BackEnd
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.frames import Json, at, plain
from fleetvpp.gateways.ocpp.wire.samples import samples_of
from fleetvpp.protocol.messages.field import DeviceReport, ReportKind

_STATUSES: dict[str, ReportKind] = {"occupied": "busy", "unavailable": "unavailable", "faulted": "faulted"}
# An EVSE may have another connector, whose status is yet to come, and a transaction's end may follow too.
FREE_AFTER_S = 15


def _kwh(watt_hours: Any) -> float | None:
    number = as_number(watt_hours)
    return None if number is None else number / 1000


class Hearing201(Hearing):
    def __init__(self, station: Station, line: Line, back_end: BackEnd | None) -> None:
        super().__init__(station, line, back_end)
        self._occupied: dict[str, set[float | None]] = defaultdict(set)  # Each charger's connectors.
        self.handlers |= {
            "Authorize": self._authorize,
            "StatusNotification": self._status,
            "MeterValues": self._meter,
            "TransactionEvent": self._transaction,
            "NotifyEVChargingNeeds": self._needs,
        }

    def about(self, boot: Json) -> list[object]:
        return [at(boot, "chargingStation", key) for key in ("vendorName", "model", "firmwareVersion")]

    async def _authorize(self, payload: Json) -> Json:
        answer = self.back_end and await self.back_end.relay("Authorize", payload)
        theirs = answer.payload if answer else {}
        verdict = self.verdict(at(payload, "idToken", "idToken") or "", theirs.get("idTokenInfo"))
        return theirs | {"idTokenInfo": verdict}

    async def _status(self, payload: Json) -> Json:
        evse, connector = as_number(payload.get("evseId")), as_number(payload.get("connectorId"))
        status = str(payload.get("connectorStatus")).lower()
        kind = _STATUSES.get(status, "ready")
        if self.back_end:
            self.back_end.copy("StatusNotification", payload, topic=f"status {evse} {connector}")
        if not evse:
            self.station.report_all("station_faulted" if kind == "faulted" else "station_sound", "Faulted")
        if (plug := self.station.plug_at(evse)) is None:
            return {}
        occupied = self._occupied[plug.charger_id]
        # Unless it has booted, a station tells only of the connectors that have changed.
        knows_all = self.has_booted or connector in occupied
        if kind == "busy":
            occupied.add(connector)
            self.note_plug_in(plug)
        elif kind != "faulted":
            occupied.discard(connector)
            if occupied:
                return {}
            self.note_plug_out(plug)
        report = DeviceReport(
            kind="free" if status == "available" and knows_all else kind,
            device=plug.charger_id,
            device_time=device_time(payload.get("timestamp")),
            delay_s=FREE_AFTER_S,
            detail="Faulted",
        )
        self.board.report(report)
        return {}

    async def _meter(self, payload: Json) -> Json:
        if plug := self.station.plug_at(payload.get("evseId")):
            for sample in samples_of(payload.get("meterValue"), device=plug.charger_id):
                self.board.report(sample)
        if self.back_end:
            await self.back_end.deliver("MeterValues", payload)
        return {}

    async def _needs(self, payload: Json) -> Json:
        if self.back_end:
            self.back_end.copy(
                "NotifyEVChargingNeeds", payload, topic=f"needs {as_number(payload.get('evseId'))}"
            )
        if (plug := self.station.plug_at(payload.get("evseId"))) is None:
            return {"status": "Rejected"}
        needs = payload.get("chargingNeeds")
        figures = at(needs, "dcChargingParameters") or at(needs, "acChargingParameters")
        report = DeviceReport(
            kind="needs",
            device=plug.charger_id,
            departure=device_time(at(needs, "departureTime")),
            needed_kwh=_kwh(at(figures, "energyAmount")),
            battery_kwh=_kwh(at(figures, "evEnergyCapacity")),
            soc_percent=as_number(at(figures, "stateOfCharge")),
        )
        self.board.report(report)
        return {"status": "Accepted"}

    async def _transaction(self, payload: Json) -> Json:
        event_type, tag = payload.get("eventType"), at(payload, "idToken", "idToken")
        name, evse = at(payload, "transactionInfo", "transactionId"), at(payload, "evse", "id")
        answer: Json = {}
        if self.back_end:
            awaits_answer = tag is not None or event_type == "Ended"
            answer = (await self.back_end.deliver("TransactionEvent", payload, awaits_answer)).answer or {}
        # Only one event of a transaction need name the EVSE.
        facts, plug = self.anywhere(), None
        if evse is not None or len(self.station.plugs) == 1:
            plug = self.station.plug_at(next(iter(self.station.plugs)) if evse is None else evse)
            facts = {"device": plug and plug.charger_id}
        if tag is not None:
            answer["idTokenInfo"] = self.verdict(tag, answer.get("idTokenInfo"))
            facts |= self.card(tag, answer["idTokenInfo"])
        if name is None or facts["device"] is None:
            self.station.notice(
                "an event was left out, since it names no transaction or no EVSE of the scenario"
            )
            return answer
        facts["transaction"] = name = plain(name, 100)
        if plug and tag is not None:
            self.note_start(plug)
        if self.back_end and event_type == "Ended":
            self.back_end.note_end(name)
        elif self.back_end and plug:
            self.back_end.note_start(None, plug.config.connector, name)
        if event_type == "Started":
            await self.line.await_defaults()
        *reports, last = _reports_of(payload, facts)
        for report in reports:
            self.board.report(report)
        if event_type == "Updated" and evse is None and tag is None:
            self.board.report(last)
        else:
            # The first reading is stored with the start, or a crash would lose what is counted from it.
            await self.board.store(last)
        return answer


def _reports_of(payload: Json, facts: dict[str, Any]) -> list[DeviceReport]:
    event = facts | {"device_time": device_time(payload.get("timestamp"))}
    state = str(at(payload, "transactionInfo", "chargingState"))
    if payload.get("eventType") == "Ended":
        samples = samples_of(payload.get("meterValue"), is_history=True, **facts)
        return [*samples, DeviceReport(kind="stopped", **event)]
    samples = samples_of(payload.get("meterValue"), **facts)
    if payload.get("eventType") == "Started":
        return [DeviceReport(kind="started", **event), *samples]
    if state.startswith("Suspended"):
        return [*samples, DeviceReport(kind="sampled", power_kw=0, current_a=0, **event)]
    samples = samples or [DeviceReport(kind="sampled", **event)]
    # The first sample places a transaction that began without an EVSE.
    return [*samples, DeviceReport(kind="busy", **event)] if state == "Charging" else samples
