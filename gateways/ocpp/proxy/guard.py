"""Passes a back end's calls on to its station, apart from those that would undo the gateway's control."""

import re
from collections.abc import Awaitable, Callable

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.proxy.caps import Caps, TheirProfile, read_profile
from fleetvpp.gateways.ocpp.proxy.spool import Spool
from fleetvpp.gateways.ocpp.stations.settings import is_usable_interval, with_measurands
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call, Dialect, variable_name
from fleetvpp.gateways.ocpp.wire.frames import Answer, Json, at, objects, plain
from fleetvpp.gateways.ocpp.wire.samples import CURRENT, ENERGY, POWER

Relay = Callable[[Call], Awaitable[Answer | None]]

# Settings that would lead the station away from the gateway, lock it out, or switch its profiles off.
_GUARDED = re.compile(
    r"(central_?system|back_?(end|office)|csms|ocpp|server|supervision)\w*(ur[li]|address|host|endpoint)"
    r"|^(ur[li]|endpoint)$|authorizationkey|basicauth|securityprofile|identity$|chargebox_?id|chargepoint_?id"
    r"|networkconfiguration|smartcharging|sampleddatactrlr\.enabled",
    re.IGNORECASE,
)
_REFUSED_CALLS = {"SetNetworkProfile": "Rejected", "DeleteCertificate": "Failed"}


def _status(status: str) -> Answer:
    return Answer({"status": status})


class Guard:
    def __init__(self, station: Station, dialect: Dialect, caps: Caps, spool: Spool, relay: Relay) -> None:
        self._station = station
        self._dialect = dialect
        self._caps = caps
        self._spool = spool
        self._relay = relay

    async def answer(self, action: str, payload: Json) -> Answer:
        match action:
            case "SetChargingProfile":
                profile = self._profile_in(payload)
                if profile and self._caps.add(profile):
                    return _status("Accepted")
                self._station.notice(
                    "a profile of its back end was rejected: it cannot be read, or is one too many"
                )
                return _status("Rejected")
            case "ClearChargingProfile":
                return _status("Accepted" if self._clear(payload) else "Unknown")
            case "RemoteStartTransaction" | "RequestStartTransaction":
                return await self._start(action, payload)
            case "RemoteStopTransaction":
                name = as_number(self._spool.own_name(payload.get("transactionId")))
                payload = payload if name is None else payload | {"transactionId": int(name)}
            case "ChangeConfiguration":
                value, status = self._setting(str(payload.get("key")), str(payload.get("value")))
                if status:
                    return _status(status)
                payload = payload | {"value": value}
            case "SetVariables":
                return await self._set_variables(payload)
            case _ if action in _REFUSED_CALLS:
                self._station.notice(
                    f"its back end's {action} was refused, since it could cut the station off"
                )
                return _status(_REFUSED_CALLS[action])
        return await self._pass_on(action, payload)

    async def _pass_on(self, action: str, payload: Json) -> Answer:
        if answer := await self._relay(Call(action, payload)):
            return answer
        self._station.notice(f"it did not answer its back end's {plain(action, 50)}")
        return Answer({}, "InternalError")

    def _profile_in(self, payload: Json) -> TheirProfile | None:
        profile = payload.get("csChargingProfiles") or payload.get("chargingProfile")
        connector = int(as_number(payload.get(self._dialect.connector_key)) or 0)
        their_name = at(profile, "transactionId")
        name = None if their_name is None else plain(self._spool.own_name(their_name), 100)
        return read_profile(profile, connector, name, wall_time())

    def _clear(self, payload: Json) -> bool:
        criteria = payload.get("chargingProfileCriteria") or payload
        return self._caps.clear(
            number=payload.get("id", payload.get("chargingProfileId")),
            connector=at(criteria, self._dialect.connector_key),
            purpose=at(criteria, "chargingProfilePurpose"),
            stack_level=at(criteria, "stackLevel"),
        )

    async def _start(self, action: str, payload: Json) -> Answer:
        """The profile is in place first, since the transaction may begin before the station has answered."""
        if profile := self._profile_in(payload):
            profile.awaits_start = True
            self._caps.add(profile)
        answer = await self._pass_on(
            action, {k: value for k, value in payload.items() if k != "chargingProfile"}
        )
        if profile and not answer.is_one_of("Accepted"):
            self._caps.profiles = [other for other in self._caps.profiles if other is not profile]
        elif profile and (name := answer.payload.get("transactionId")):  # It had begun at the plug-in.
            profile.awaits_start = False
            profile.transaction = plain(name, 100)
        return answer

    def _setting(self, name: str, value: str) -> tuple[str, str | None]:
        """The value to pass on, or else the status to answer with."""
        names, notice = self._dialect.settings, self._station.notice
        if _GUARDED.search(name):
            notice(f"its back end may not change {plain(name, 60)}")
            return value, "Rejected"
        if name.lower() == names.sample_interval.lower() and not is_usable_interval(value):
            notice("its back end asked for slower metering, and gets the gateway's")
            return value, "Accepted"
        if name.lower() == names.measurands.lower():
            value = with_measurands(value, (ENERGY, POWER, CURRENT)) or value
        elif name.lower() in map(str.lower, names.edge_measurands):
            value = with_measurands(value, (ENERGY,)) or value
        return value, None

    async def _set_variables(self, payload: Json) -> Answer:
        passed, results = [], []
        for item in objects(payload.get("setVariableData")):
            value, status = self._setting(variable_name(item), str(item.get("attributeValue")))
            if status:
                names = {key: item.get(key) for key in ("component", "variable")}
                results.append(names | {"attributeStatus": status})
            else:
                passed.append(item | {"attributeValue": value})
        if passed:
            answer = await self._pass_on("SetVariables", payload | {"setVariableData": passed})
            if answer.error:
                return answer
            results += objects(answer.payload.get("setVariableResult"))
        return Answer({"setVariableResult": results})
