"""OCPP 1.6J."""

import hashlib
from typing import Any

from ocpp.v16 import ChargePoint, call, call_result

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.handling import handles
from fleetvpp.gateways.ocpp.profiles import Parts
from fleetvpp.gateways.ocpp.samples import device_time, objects, samples_of
from fleetvpp.gateways.ocpp.station import SettingNames, Station
from fleetvpp.protocol.messages.field import DeviceOrder, DeviceReport, ReportKind

_STATUSES: dict[str, ReportKind] = {
    "Available": "free",
    "Charging": "busy",
    "SuspendedEV": "busy",
    "SuspendedEVSE": "busy",
    "Faulted": "faulted",
}


def _kwh(watt_hours: Any) -> float | None:
    number = as_number(watt_hours)
    return None if number is None or number < 0 else number / 1000


def _name(transaction_id: Any) -> str | None:
    """A charger that has not got its id yet says -1 or 0."""
    number = int(as_number(transaction_id) or 0)
    return str(number) if number > 0 else None


class Station16(Station, ChargePoint):  # type: ignore[misc]
    settings = SettingNames(
        "ChargingScheduleAllowedChargingRateUnit",
        "ChargeProfileMaxStackLevel",
        "MeterValueSampleInterval",
        "MeterValuesSampledData",
    )

    async def read_settings(self) -> dict[str, str]:
        answer = await self.ask(call.GetConfiguration(key=list(self.settings)))
        return {
            str(x.get("key")): str(x.get("value", "")) for x in objects(answer and answer.configuration_key)
        }

    async def write_setting(self, name: str, value: str) -> bool:
        answer = await self.ask(call.ChangeConfiguration(key=name, value=value))
        return bool(answer and answer.status in ("Accepted", "RebootRequired"))

    def profile_call(self, connector: int, order: DeviceOrder, parts: Parts) -> Any:
        number, profile, schedule = parts
        transaction = int(order.transaction) if order.transaction and order.transaction.isdigit() else None
        profile |= {
            "charging_profile_id": number,
            "transaction_id": transaction,
            "charging_schedule": schedule,
        }
        return call.SetChargingProfile(connector_id=connector, cs_charging_profiles=profile)

    def sample_call(self, connector: int) -> Any:
        return call.TriggerMessage(requested_message="MeterValues", connector_id=connector)

    @handles("Authorize")
    def on_authorize(self, id_tag: Any = "", **_: Any) -> Any:
        return call_result.Authorize(self.card_status(id_tag))

    @handles("StatusNotification")
    def on_status(self, connector_id: Any = 0, status: Any = "", error_code: Any = "", **_: Any) -> Any:
        if charger := self.charger_at(connector_id):
            kind = _STATUSES.get(str(status), "ready")
            self._board.report(DeviceReport(kind=kind, device=charger, detail=f"{error_code!a:.60}"))
            if str(status).startswith("Suspended"):  # Many stop metering then.
                self._board.report(DeviceReport(kind="sampled", device=charger, power_kw=0, current_a=0))
        return call_result.StatusNotification()

    @handles("StartTransaction")
    async def on_start(
        self,
        connector_id: Any = 0,
        id_tag: Any = "",
        meter_start: Any = None,
        timestamp: Any = None,
        **_: Any,
    ) -> Any:
        charger = self.charger_at(connector_id)
        if charger is None:
            return call_result.StartTransaction(0, {"status": "Invalid"})
        await self.await_defaults()
        report = DeviceReport(
            kind="started",
            device=charger,
            fingerprint=hashlib.sha256(ascii((id_tag, meter_start, timestamp)).encode()).hexdigest()[:16],
            device_time=device_time(timestamp),
            register_kwh=_kwh(meter_start),
            **self.card(id_tag),
        )
        return call_result.StartTransaction(
            int(await self._board.store(report) or 0), self.card_status(id_tag)
        )

    @handles("MeterValues")
    def on_meter(
        self, connector_id: Any = 0, meter_value: Any = None, transaction_id: Any = None, **_: Any
    ) -> Any:
        if charger := self.charger_at(connector_id):
            for sample in samples_of(meter_value, device=charger, transaction=_name(transaction_id)):
                self._board.report(sample)
        return call_result.MeterValues()

    @handles("StopTransaction")
    async def on_stop(
        self,
        transaction_id: Any = None,
        meter_stop: Any = None,
        timestamp: Any = None,
        transaction_data: Any = None,
        **_: Any,
    ) -> Any:
        facts = self.anywhere() | {"transaction": _name(transaction_id)}
        for sample in samples_of(transaction_data if facts["transaction"] else [], is_history=True, **facts):
            self._board.report(sample)
        stop = DeviceReport(
            kind="stopped", device_time=device_time(timestamp), register_kwh=_kwh(meter_stop), **facts
        )
        await self._board.store(stop)
        return call_result.StopTransaction()
