"""How versions 1.6 and 2.0.1 word the calls that the gateway makes. An EVSE stands for 1.6's connector."""

from typing import ClassVar, NamedTuple

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.wire.frames import Answer, Json, at, objects
from fleetvpp.gateways.ocpp.wire.profiles import Profile
from fleetvpp.protocol.messages.field import DeviceCommand


class Call(NamedTuple):
    action: str
    payload: Json


class SettingNames(NamedTuple):
    allowed_units: str
    most_stack_level: str
    sample_interval: str
    measurands: str
    edge_measurands: tuple[str, ...] = ()  # What a transaction's start and end carry.

    @property
    def all(self) -> list[str]:
        own = [self.allowed_units, self.most_stack_level, self.sample_interval, self.measurands]
        return [*own, *self.edge_measurands]


class Dialect:
    version: ClassVar[str]
    settings: ClassVar[SettingNames]
    maximum_purpose: ClassVar[str]
    connector_key: ClassVar[str]

    def read(self, names: list[str]) -> Call:
        raise NotImplementedError

    def values_in(self, answer: Answer) -> dict[str, str | None]:
        """By name in lower case. A value is None for a setting that the charger says it does not have."""
        raise NotImplementedError

    def write(self, name: str, value: str) -> Call:
        raise NotImplementedError

    def write_status(self, answer: Answer) -> Answer:
        return answer

    def set_profile(self, profile: Profile, transaction: str | None) -> Call:
        raise NotImplementedError

    def clear(self, purpose: str | None, connector: int | None = None) -> Call:
        raise NotImplementedError

    def trigger(self, message: str, connector: int | None = None) -> Call:
        raise NotImplementedError

    def start(self, connector: int, tag: str, number: int) -> Call:
        raise NotImplementedError

    def command(self, command: DeviceCommand, connector: int) -> Call:
        """For stop, unlock, reset, and taking out of service or putting back."""
        raise NotImplementedError

    def composite(self, connector: int, duration_s: int) -> Call:
        return Call("GetCompositeSchedule", {self.connector_key: connector, "duration": duration_s})

    def limits_in(self, composite: Answer) -> tuple[list[float], object]:
        """The limits of a composite schedule in their order, and their unit."""
        schedule = composite.payload.get("chargingSchedule") or composite.payload.get("schedule")
        limits = (
            as_number(period.get("limit")) for period in objects(at(schedule, "chargingSchedulePeriod"))
        )
        return [limit for limit in limits if limit is not None and limit >= 0], at(
            schedule, "chargingRateUnit"
        )


def _availability(command: DeviceCommand) -> str:
    return "Inoperative" if command.asked.command == "take_out_of_service" else "Operative"


def _given(**keys: object) -> Json:
    return {key: value for key, value in keys.items() if value is not None}


class Dialect16(Dialect):
    version = "ocpp1.6"
    settings = SettingNames(
        "ChargingScheduleAllowedChargingRateUnit",
        "ChargeProfileMaxStackLevel",
        "MeterValueSampleInterval",
        "MeterValuesSampledData",
    )
    maximum_purpose = "ChargePointMaxProfile"
    connector_key = "connectorId"

    def read(self, names: list[str]) -> Call:
        return Call("GetConfiguration", {"key": names})

    def values_in(self, answer: Answer) -> dict[str, str | None]:
        unknown = answer.payload.get("unknownKey")
        values: dict[str, str | None] = (
            {str(key).lower(): None for key in unknown} if isinstance(unknown, list) else {}
        )
        for item in objects(answer.payload.get("configurationKey")):
            values[str(item.get("key")).lower()] = str("" if item.get("value") is None else item["value"])
        return values

    def write(self, name: str, value: str) -> Call:
        return Call("ChangeConfiguration", {"key": name, "value": value})

    def set_profile(self, profile: Profile, transaction: str | None) -> Call:
        number = _given(transactionId=int(transaction) if transaction and transaction.isdecimal() else None)
        own = {"chargingProfileId": profile.number, "chargingSchedule": profile.schedule}
        payload = {"connectorId": profile.connector, "csChargingProfiles": profile.keys | own | number}
        return Call("SetChargingProfile", payload)

    def clear(self, purpose: str | None, connector: int | None = None) -> Call:
        return Call("ClearChargingProfile", _given(chargingProfilePurpose=purpose, connectorId=connector))

    def trigger(self, message: str, connector: int | None = None) -> Call:
        return Call("TriggerMessage", _given(requestedMessage=message, connectorId=connector))

    def start(self, connector: int, tag: str, number: int) -> Call:
        return Call("RemoteStartTransaction", {"connectorId": connector, "idTag": tag})

    def command(self, command: DeviceCommand, connector: int) -> Call:
        match command.asked.command:
            case "stop":
                return Call(
                    "RemoteStopTransaction", {"transactionId": int(as_number(command.transaction) or 0)}
                )
            case "unlock":
                return Call("UnlockConnector", {"connectorId": connector})
            case "reset":
                return Call("Reset", {"type": "Soft"})
        return Call("ChangeAvailability", {"connectorId": connector, "type": _availability(command)})


def variable_name(item: Json) -> str:
    return f"{at(item, 'component', 'name')}.{at(item, 'variable', 'name')}"


def _variable(name: str) -> Json:
    component, _, variable = name.partition(".")
    return {"component": {"name": component}, "variable": {"name": variable}}


class Dialect201(Dialect):
    version = "ocpp2.0.1"
    settings = SettingNames(
        "SmartChargingCtrlr.RateUnit",
        "SmartChargingCtrlr.ProfileStackLevel",
        "SampledDataCtrlr.TxUpdatedInterval",
        "SampledDataCtrlr.TxUpdatedMeasurands",
        ("SampledDataCtrlr.TxStartedMeasurands", "SampledDataCtrlr.TxEndedMeasurands"),
    )
    maximum_purpose = "ChargingStationMaxProfile"
    connector_key = "evseId"

    def read(self, names: list[str]) -> Call:
        return Call("GetVariables", {"getVariableData": [_variable(name) for name in names]})

    def values_in(self, answer: Answer) -> dict[str, str | None]:
        return {
            variable_name(result).lower(): (
                str(result.get("attributeValue", "")) if result.get("attributeStatus") == "Accepted" else None
            )
            for result in objects(answer.payload.get("getVariableResult"))
        }

    def write(self, name: str, value: str) -> Call:
        return Call("SetVariables", {"setVariableData": [_variable(name) | {"attributeValue": value}]})

    def write_status(self, answer: Answer) -> Answer:
        results = objects(answer.payload.get("setVariableResult"))
        return Answer({"status": results[0].get("attributeStatus")}) if results else answer

    def set_profile(self, profile: Profile, transaction: str | None) -> Call:
        own = {"id": profile.number, "chargingSchedule": [profile.schedule | {"id": profile.number}]}
        keys = profile.keys | own | _given(transactionId=transaction)
        return Call("SetChargingProfile", {"evseId": profile.connector, "chargingProfile": keys})

    def clear(self, purpose: str | None, connector: int | None = None) -> Call:
        criteria = _given(chargingProfilePurpose=purpose, evseId=connector)
        return Call("ClearChargingProfile", {"chargingProfileCriteria": criteria})

    def trigger(self, message: str, connector: int | None = None) -> Call:
        return Call("TriggerMessage", _given(requestedMessage=message, evse=connector and {"id": connector}))

    def start(self, connector: int, tag: str, number: int) -> Call:
        card = {"idToken": tag, "type": "Central"}
        return Call(
            "RequestStartTransaction", {"evseId": connector, "idToken": card, "remoteStartId": number}
        )

    def command(self, command: DeviceCommand, connector: int) -> Call:
        match command.asked.command:
            case "stop":
                return Call("RequestStopTransaction", {"transactionId": command.transaction})
            case "unlock":
                return Call("UnlockConnector", {"evseId": connector, "connectorId": 1})
            case "reset":
                return Call("Reset", {"type": "Immediate"})
        return Call(
            "ChangeAvailability", {"evse": {"id": connector}, "operationalStatus": _availability(command)}
        )


DIALECTS = {dialect.version: dialect for dialect in (Dialect16(), Dialect201())}
