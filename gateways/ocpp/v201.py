"""OCPP 2.0.1, where an EVSE stands for 1.6's connector."""

from typing import Any

from ocpp.v201 import ChargePoint, call, call_result

from fleetvpp.gateways.ocpp.handling import handles
from fleetvpp.gateways.ocpp.profiles import Parts
from fleetvpp.gateways.ocpp.samples import device_time, objects, samples_of
from fleetvpp.gateways.ocpp.station import SettingNames, Station
from fleetvpp.protocol.messages.field import DeviceOrder, DeviceReport, ReportKind

_STATUSES: dict[str, ReportKind] = {"Occupied": "busy", "Faulted": "faulted"}
_COMPONENTS = {
    "RateUnit": "SmartChargingCtrlr",
    "ProfileStackLevel": "SmartChargingCtrlr",
    "TxUpdatedInterval": "SampledDataCtrlr",
    "TxUpdatedMeasurands": "SampledDataCtrlr",
}


def _variable(name: str) -> dict[str, Any]:
    return {"component": {"name": _COMPONENTS[name]}, "variable": {"name": name}}


def _key(table: Any, key: str) -> Any:
    return table.get(key) if isinstance(table, dict) else None


class Station201(Station, ChargePoint):  # type: ignore[misc]
    settings = SettingNames("RateUnit", "ProfileStackLevel", "TxUpdatedInterval", "TxUpdatedMeasurands")

    async def read_settings(self) -> dict[str, str]:
        answer = await self.ask(call.GetVariables([_variable(name) for name in self.settings]))
        return {
            str(_key(result.get("variable"), "name")): str(result.get("attribute_value", ""))
            for result in objects(answer and answer.get_variable_result)
            if result.get("attribute_status") == "Accepted"
        }

    async def write_setting(self, name: str, value: str) -> bool:
        answer = await self.ask(call.SetVariables([_variable(name) | {"attribute_value": value}]))
        results = objects(answer and answer.set_variable_result)
        return any(result.get("attribute_status") in ("Accepted", "RebootRequired") for result in results)

    def profile_call(self, connector: int, order: DeviceOrder, parts: Parts) -> Any:
        number, profile, schedule = parts
        profile |= {
            "id": number,
            "transaction_id": order.transaction,
            "charging_schedule": [schedule | {"id": number}],
        }
        return call.SetChargingProfile(evse_id=connector, charging_profile=profile)

    def sample_call(self, connector: int) -> Any:
        return call.TriggerMessage(requested_message="MeterValues", evse={"id": connector})

    @handles("Authorize")
    def on_authorize(self, id_token: Any = None, **_: Any) -> Any:
        return call_result.Authorize(self.card_status(_key(id_token, "id_token") or ""))

    @handles("StatusNotification")
    def on_status(self, evse_id: Any = 0, connector_status: Any = "", **_: Any) -> Any:
        # One connector being available ends nothing, since its EVSE may have another.
        if charger := self.charger_at(evse_id):
            kind = _STATUSES.get(str(connector_status), "ready")
            self._board.report(DeviceReport(kind=kind, device=charger, detail="Faulted"))
        return call_result.StatusNotification()

    @handles("MeterValues")
    def on_meter(self, evse_id: Any = 0, meter_value: Any = None, **_: Any) -> Any:
        if charger := self.charger_at(evse_id):
            for sample in samples_of(meter_value, device=charger):
                self._board.report(sample)
        return call_result.MeterValues()

    @handles("TransactionEvent")
    async def on_transaction(
        self,
        event_type: Any = "",
        timestamp: Any = None,
        transaction_info: Any = None,
        evse: Any = None,
        id_token: Any = None,
        meter_value: Any = None,
        **_: Any,
    ) -> Any:
        tag, name = _key(id_token, "id_token"), _key(transaction_info, "transaction_id")
        answer = call_result.TransactionEvent(id_token_info=None if tag is None else self.card_status(tag))
        # Only a transaction's first event need name the EVSE.
        place = self.anywhere() if evse is None else {"device": self.charger_at(_key(evse, "id"))}
        if name is None or place["device"] is None:
            return answer
        facts = place | self.card(tag) | {"transaction": f"{name!s:.100}"}
        event = {"device_time": device_time(timestamp)} | facts
        reports = samples_of(meter_value, **facts)
        if event_type == "Started":
            await self.await_defaults()
            # The first reading is stored with the start, or a crash would lose what is counted from it.
            reports.insert(0, DeviceReport(kind="started", **event))
        elif event_type == "Ended":
            reports = samples_of(meter_value, is_history=True, **facts)
            reports.append(DeviceReport(kind="stopped", **event))
        elif str(_key(transaction_info, "charging_state")).startswith("Suspended"):
            reports.append(DeviceReport(kind="sampled", power_kw=0, current_a=0, **event))
        elif _key(transaction_info, "charging_state") == "Charging":
            reports = [
                DeviceReport(kind="busy", **event),
                *(reports or [DeviceReport(kind="sampled", **event)]),
            ]
        elif not reports:
            reports.append(DeviceReport(kind="sampled", **event))
        for report in reports[:-1]:
            self._board.report(report)
        if event_type == "Updated":
            self._board.report(reports[-1])
        else:
            await self._board.store(reports[-1])
        return answer
