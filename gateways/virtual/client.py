"""The OCPP side of a virtual charger. Unlike the gateway, it holds every message to the schemas."""

from itertools import count
from typing import Any

from ocpp import v16, v201
from ocpp.charge_point import ChargePoint

from fleetvpp.gateways.ocpp.wire.handling import handles
from fleetvpp.gateways.ocpp.wire.profiles import ocpp_time
from fleetvpp.gateways.ocpp.wire.samples import CURRENT, ENERGY, POWER
from fleetvpp.gateways.virtual.wallbox import Wallbox


class Visit:
    """What outlasts a connection."""

    def __init__(self, wallbox: Wallbox, tag: str) -> None:
        self.wallbox, self.tag = wallbox, tag
        self.has_booted = False
        self.transaction: int | str | None = None
        self.event_numbers = count()

    @property
    def time(self) -> str:
        return ocpp_time(self.wallbox.now)

    def values(self) -> list[tuple[str, str, float]]:
        box = self.wallbox
        return [
            (ENERGY, "Wh", round(box.register_kwh * 1000)),
            (POWER, "W", round(box.power_kw * 1000)),
            (CURRENT, "A", round(box.current_a, 1)),
        ]


class Client(ChargePoint):  # type: ignore[misc]
    visit: Visit

    async def boot(self) -> None:
        raise NotImplementedError

    async def begin(self) -> bool:
        """Returns whether the card was accepted."""
        raise NotImplementedError

    async def meter(self) -> None:
        raise NotImplementedError

    async def end(self) -> None:
        raise NotImplementedError

    @handles("TriggerMessage", by_schema=True)
    def on_trigger(self, **_: Any) -> Any:
        return self._call_result.TriggerMessage("NotImplemented")

    def keep(self, profile: dict[str, Any], schedule: dict[str, Any]) -> Any:
        purpose = profile["charging_profile_purpose"]
        if purpose == "TxProfile" and self.visit.wallbox.began is None:
            return self._call_result.SetChargingProfile("Rejected")
        self.visit.wallbox.profiles[purpose] = (profile["charging_profile_kind"], schedule)
        return self._call_result.SetChargingProfile("Accepted")


class Client16(Client, v16.ChargePoint):  # type: ignore[misc]
    @handles("GetConfiguration", by_schema=True)
    def on_question(self, **_: Any) -> Any:
        units = {"key": "ChargingScheduleAllowedChargingRateUnit", "readonly": True, "value": "Current,Power"}
        return v16.call_result.GetConfiguration([units])

    @handles("SetChargingProfile", by_schema=True)
    def on_profile(self, cs_charging_profiles: dict[str, Any], **_: Any) -> Any:
        return self.keep(cs_charging_profiles, cs_charging_profiles["charging_schedule"])

    async def boot(self) -> None:
        await self.call(v16.call.BootNotification("virtual", "fleetvpp"), suppress=False)

    async def begin(self) -> bool:
        visit = self.visit
        began = ocpp_time(visit.wallbox.began or visit.wallbox.now)
        answer = await self.call(v16.call.StartTransaction(1, visit.tag, 0, began), suppress=False)
        visit.transaction = answer.transaction_id
        return bool(answer.id_tag_info["status"] == "Accepted")

    async def meter(self) -> None:
        visit = self.visit
        sampled = [
            {"measurand": name, "unit": unit, "value": str(value)} for name, unit, value in visit.values()
        ]
        values = [{"timestamp": visit.time, "sampled_value": sampled}]
        await self.call(v16.call.MeterValues(1, values, int(visit.transaction or 0)), suppress=False)

    async def end(self) -> None:
        visit = self.visit
        stop = v16.call.StopTransaction(int(visit.values()[0][2]), visit.time, int(visit.transaction or 0))
        await self.call(stop, suppress=False)


class Client201(Client, v201.ChargePoint):  # type: ignore[misc]
    @handles("GetVariables", by_schema=True)
    def on_question(self, get_variable_data: list[dict[str, Any]], **_: Any) -> Any:
        return v201.call_result.GetVariables(
            [x | {"attribute_status": "UnknownVariable"} for x in get_variable_data]
        )

    @handles("SetChargingProfile", by_schema=True)
    def on_profile(self, charging_profile: dict[str, Any], **_: Any) -> Any:
        return self.keep(charging_profile, charging_profile["charging_schedule"][0])

    async def boot(self) -> None:
        station = {"model": "virtual", "vendor_name": "fleetvpp"}
        await self.call(v201.call.BootNotification(station, "PowerUp"), suppress=False)

    async def _event(self, kind: str, trigger: str, **more: Any) -> Any:
        visit = self.visit
        sampled = [
            {"measurand": name, "unit_of_measure": {"unit": unit}, "value": value}
            for name, unit, value in visit.values()
        ]
        transaction = {"transaction_id": f"{(visit.wallbox.began or visit.wallbox.now).timestamp():.3f}"}
        event = v201.call.TransactionEvent(
            kind,
            visit.time,
            trigger,
            next(visit.event_numbers),
            transaction,
            meter_value=[{"timestamp": visit.time, "sampled_value": sampled}],
            **more,
        )
        answer = await self.call(event, suppress=False)
        visit.transaction = transaction["transaction_id"]
        return answer

    async def begin(self) -> bool:
        card = {"id_token": self.visit.tag, "type": "ISO14443"}
        answer = await self._event("Started", "Authorized", evse={"id": 1}, id_token=card)
        return answer.id_token_info is None or answer.id_token_info["status"] == "Accepted"

    async def meter(self) -> None:
        await self._event("Updated", "MeterValuePeriodic")

    async def end(self) -> None:
        await self._event("Ended", "EVDeparted")
