"""An OCPP charger of either version that stacks profiles as the standard says, and has quirks to choose."""

import asyncio
import contextlib
import json
from dataclasses import dataclass
from datetime import datetime, timedelta

from ocpp.messages import get_validator

from chargers import Clock, Fake, until
from fleetvpp.agents.runtime.links import envelop
from fleetvpp.agents.runtime.role import Outgoing
from fleetvpp.protocol.messages.chargers import ChargerCommand

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"


def profile(number, purpose, limit_a, level=0, **more):
    schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": limit_a}]}
    keys = {"chargingProfilePurpose": purpose, "chargingProfileKind": "Relative", "stackLevel": level}
    return {"chargingProfileId": number, "chargingSchedule": schedule, **keys, **more}


def schedule_of(held):
    schedule = held["chargingSchedule"]
    return schedule[0] if isinstance(schedule, list) else schedule


@dataclass
class Stay:
    number: int
    tag: str
    began: datetime
    wh: int = 0
    transaction: object = None
    is_started: bool = False


class Station(Fake):
    """It queues what bills while it is offline, and holds each of the gateway's calls to the schemas."""

    version = "1.6"
    max_a, phases = 16, 3
    delay_s = 0  # Until its car has followed a lower limit.
    battery_v = None  # Makes it a DC charger, which gives the battery's current.
    starts = "at once"  # Or "with energy", or "remotely".
    repeats_begin = has_other_counter = forgets_ids = is_meterless = False
    quirk = staticmethod(lambda station, action, payload: None)  # May give an answer, or False for none.

    def __init__(self, bench, identity, **quirks):
        self.held, self.queue, self.stays, self.limits, self.faults = {}, [], [], [], []
        self.stay, self.needs_boot, self.is_told_to_start, self.answers = None, False, False, []
        super().__init__(bench, identity, **quirks)
        self.subprotocols = (f"ocpp{self.version}",)
        self.is_16 = self.version == "1.6"

    @property
    def profile_calls(self):
        calls = (payload for action, payload in self.calls if action == "SetChargingProfile")
        return [payload.get("csChargingProfiles") or payload["chargingProfile"] for payload in calls]

    def asked(self, action):
        return [payload for name, payload in self.calls if name == action]

    def limit_at(self, now):
        found = {}
        for held in sorted(self.held.values(), key=lambda each: each["stackLevel"]):
            schedule, start = schedule_of(held), self.began or now
            if held["chargingProfileKind"] == "Absolute":
                start = datetime.fromisoformat(schedule["startSchedule"])
            is_valid = "validTo" not in held or now < datetime.fromisoformat(held["validTo"])
            if is_valid and 0 <= (now - start).total_seconds() < schedule.get("duration", 1e12):
                per_a = 230 * self.phases if schedule["chargingRateUnit"] == "W" else 1
                found[held["chargingProfilePurpose"]] = schedule["chargingSchedulePeriod"][0]["limit"] / per_a
        if "TxProfile" in found:
            found.pop("TxDefaultProfile", None)
        return min([self.max_a, *found.values()])

    @property
    def limit_a(self):
        return self.limit_at(self.now)

    @property
    def drawn_a(self):
        if not (self.stay and self.stay.is_started):
            return 0
        self.limits = [(until_, amps) for until_, amps in self.limits if until_ > self.now]
        allowed_a = max([self.limit_a, *(amps for _, amps in self.limits)]) if self.obeys else self.max_a
        return min(self.appetite_a, allowed_a)

    def answer(self, action, payload):
        self.faults += [e.message for e in get_validator(2, action, self.version).iter_errors(payload)]
        before_a = self.limit_a
        special = self.quirk(self, action, payload)
        answer = self.obey(action, payload) if special is None else special
        if self.began and before_a > self.limit_a:
            self.limits.append((self.now + timedelta(seconds=self.delay_s), before_a))
        self.on_change()
        return None if answer is False else answer

    def obey(self, action, payload):
        match action:
            case "SetChargingProfile":
                given = payload.get("csChargingProfiles") or payload["chargingProfile"]
                is_for_another = given.get("transactionId") != (self.stay and self.stay.transaction)
                if self.refuses(given) or (given["chargingProfilePurpose"] == "TxProfile" and is_for_another):
                    return {"status": "Rejected"}
                rank = given["chargingProfilePurpose"], given["stackLevel"]
                self.drop_profiles(lambda held: (held["chargingProfilePurpose"], held["stackLevel"]) == rank)
                self.held[given.get("chargingProfileId", given.get("id"))] = given
            case "ClearChargingProfile":
                purpose = payload.get("chargingProfileCriteria", payload).get("chargingProfilePurpose")
                self.drop_profiles(lambda held: purpose in (None, held["chargingProfilePurpose"]))
            case "GetCompositeSchedule":
                moments = (0, payload["duration"] - 1)
                periods = [
                    {"startPeriod": s, "limit": self.limit_at(self.now + timedelta(seconds=s))}
                    for s in moments
                ]
                schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods}
                return {"status": "Accepted", "chargingSchedule" if self.is_16 else "schedule": schedule}
            case "GetConfiguration":
                known = [key for key in payload["key"] if key in self.settings]
                found = [{"key": key, "readonly": False, "value": self.settings[key]} for key in known]
                return {"configurationKey": found, "unknownKey": sorted(set(payload["key"]) - set(known))}
            case "ChangeConfiguration":
                self.settings[payload["key"]] = payload["value"]
            case "GetVariables":
                return {
                    "getVariableResult": [item | self._variable(item) for item in payload["getVariableData"]]
                }
            case "SetVariables":
                items = payload["setVariableData"]
                self.settings |= {item["variable"]["name"]: item["attributeValue"] for item in items}
                names = [{key: item[key] for key in ("component", "variable")} for item in items]
                return {"setVariableResult": [name | {"attributeStatus": "Accepted"} for name in names]}
            case "RemoteStartTransaction" | "RequestStartTransaction":
                self.is_told_to_start = True
            case "UnlockConnector":
                return {"status": "Unlocked"}
        return {"status": "Accepted"}

    def _variable(self, item):
        value = self.settings.get(item["variable"]["name"])
        return (
            {"attributeStatus": "UnknownVariable"}
            if value is None
            else {"attributeStatus": "Accepted", "attributeValue": value}
        )

    def drop_profiles(self, is_dropped):
        self.held = {number: held for number, held in self.held.items() if not is_dropped(held)}

    async def boot(self):
        if self.is_16:
            about = {"chargePointVendor": "Acme", "chargePointModel": "Box", "firmwareVersion": "1.2"}
            return await self.call("BootNotification", **about)
        about = {"vendorName": "Acme", "model": "Box", "firmwareVersion": "1.2"}
        return await self.call("BootNotification", chargingStation=about, reason="PowerUp")

    def status(self, status, ago_s=0):
        """Queues one, by its name in 1.6."""
        time = (self.now - timedelta(seconds=ago_s)).isoformat()
        if self.is_16:
            payload = {"connectorId": 1, "status": status, "errorCode": "NoError"}
        else:
            payload = {
                "evseId": 1,
                "connectorId": 1,
                "connectorStatus": status.replace("Preparing", "Occupied"),
            }
        self.queue.append(("StatusNotification", None, payload | {"timestamp": time}))

    def arrive(self, tag="card"):
        self.stay = Stay(len(self.stays) + 1, tag, self.now)
        self.stays.append(self.stay)
        self.status("Preparing")
        self._start_if_due()

    def _start_if_due(self):
        is_due = {"at once": True, "with energy": self.limit_a >= 6, "remotely": self.is_told_to_start}
        stay = self.stay
        if stay is None or stay.is_started or not is_due[self.starts]:
            return
        stay.is_started, self.began, self.is_told_to_start, self.start_wh = (
            True,
            self.now,
            False,
            self.register_wh,
        )
        if self.is_16:
            start = {"connectorId": 1, "idTag": stay.tag, "meterStart": self.register_wh}
            self.queue.append(("StartTransaction", stay, start | {"timestamp": self.now.isoformat()}))
        else:
            stay.transaction = f"{self.identity}-{stay.number}"
            card = {"idToken": stay.tag, "type": "ISO14443"}
            self._event("Started", self._edge("TxStartedMeasurands"), evse={"id": 1}, idToken=card)

    def depart(self, says_so=True):
        stay = self.stay
        if stay.is_started and says_so and self.is_16:
            stop = {"meterStop": self.register_wh, "timestamp": self.now.isoformat()}
            is_forgotten = self.forgets_ids and stay.transaction is None
            self.queue.append(
                ("StopTransaction", stay, stop | ({"transactionId": -1} if is_forgotten else {}))
            )
        elif stay.is_started and says_so:
            self._event("Ended", self._edge("TxEndedMeasurands"))
        self.stay = self.began = None
        self.limits = []
        self.drop_profiles(lambda held: held["chargingProfilePurpose"] == "TxProfile")
        self.status("Available")

    def _edge(self, setting):
        return [self.value(self.register_wh)] if ENERGY in self.settings.get(setting, ENERGY) else []

    def _event(self, kind, sampled, **more):
        time = self.now.isoformat()
        event = {"eventType": kind, "timestamp": time, "triggerReason": "Trigger", "seqNo": next(self._ids)}
        more |= {"meterValue": [{"timestamp": time, "sampledValue": sampled}]} if sampled else {}
        info = {"transactionInfo": {"transactionId": self.stay.transaction}}
        self.queue.append(("TransactionEvent", self.stay, event | info | more))

    def value(self, number, measurand=ENERGY, **more):
        return {"value": str(number) if self.is_16 else number, "measurand": measurand, **more}

    def sample(self, *more, extra_wh=0):
        """Queues its periodic one."""
        if not (self.stay and self.stay.is_started) or self.is_meterless:
            return
        watts = round(self.drawn_a * 230 * self.phases)
        sampled = [self.value(self.register_wh + extra_wh), self.value(watts, POWER), *more]
        if self.battery_v:
            sampled += [
                self.value(round(watts / self.battery_v), CURRENT),
                self.value(self.battery_v, "Voltage"),
            ]
        else:
            sampled.append(self.value(self.drawn_a, CURRENT, phase="L1"))
        if self.repeats_begin:
            sampled.append(self.value(self.start_wh, context="Transaction.Begin"))
        if self.is_16:
            values = [{"timestamp": self.now.isoformat(), "sampledValue": sampled}]
            self.queue.append(("MeterValues", self.stay, {"connectorId": 1, "meterValue": values}))
        else:
            self._event("Updated", sampled)
        if self.has_other_counter:
            time = (self.now - timedelta(minutes=15)).isoformat()
            values = [
                {
                    "timestamp": time,
                    "sampledValue": [self.value(self.register_wh + 700, context="Sample.Clock")],
                }
            ]
            self.queue.append(
                ("MeterValues", None, {"connectorId" if self.is_16 else "evseId": 1, "meterValue": values})
            )

    def draw(self, seconds):
        if self.stay:
            self.stay.wh += (drawn_wh := round(self.drawn_a * 230 * self.phases * seconds / 3600))
            self.register_wh += drawn_wh

    async def talk(self, repeats=False):
        self._start_if_due()
        with contextlib.suppress(ConnectionError):
            if self.needs_boot:
                await self.boot()
                self.needs_boot = False
            while self.queue:
                action, stay, payload = self.queue[0]
                if self.is_16 and stay and action != "StartTransaction":
                    payload.setdefault("transactionId", stay.transaction)
                for _ in range(1 + repeats):
                    self.answers.append(await self.call(action, **payload))
                del self.queue[0]

    @property
    def transaction(self):
        return self.stay and self.stay.transaction

    @transaction.setter
    def transaction(self, number):
        """It is set as the answer to a start arrives, before any profile that follows it."""
        if number is not None:
            stay = self.queue[0][1]
            assert stay.transaction in (None, number), "a start that was sent again got another id"
            stay.transaction = number

    async def drop(self):
        await super().drop()
        assert self.faults == []


async def passing(bench, seconds, *stations, step_s=10):
    """Moves the clock in steps, while the stations charge and meter."""
    for _ in range(seconds // step_s):
        for station in stations:
            station.draw(step_s)
        await bench.skip(step_s)
        for station in stations:
            station.sample()
        await asyncio.gather(*(station.talk() for station in stations))
    await bench.settled()


async def connected(bench, identity="a", **quirks):
    station = await bench.charger(identity, Station, **quirks)
    await until(lambda: bench.memory(identity).limits.stored_a is not None)
    return station


async def charging(bench, identity="a", at_a=16, tag="card", **quirks):
    station = await connected(bench, identity, **quirks)
    station.arrive(tag)
    await station.talk()
    await until(lambda: station.drawn_a == at_a and bench.memory(identity).limits.lease)
    await bench.settled()
    return station


def send_command(bench, command, charger_id="a", **keys):
    """Returns a function that gives its answer, once there is one."""
    payload = ChargerCommand(charger_id=charger_id, command=command, **keys)
    message_id = f"{command}-{len(bench.heard)}-{json.dumps(keys)}"
    bench.publish(
        "fleetvpp/v1/live/operator/gate/ChargerCommand",
        envelop("operator", Clock.now(), Outgoing("gate", payload), message_id, None),
    )
    return lambda: next(
        (m.payload for m in bench.heard.values() if m.header.correlation_id == message_id), None
    )
