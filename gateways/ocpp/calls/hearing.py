"""Answers a station's calls, and reports what they say: the part that both versions have in common."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, ClassVar, Protocol

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.ocpp.proxy.back_end import BackEnd
from fleetvpp.gateways.ocpp.stations.habits import Habits
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.frames import Answer, Frame, Json, plain
from fleetvpp.gateways.ocpp.wire.profiles import Plug, ocpp_time

HEARTBEAT_S = 60
# A driver who is going to show a card has done so by then, or the charger has begun by itself.
START_AFTER_S = 3.0


class Line(Protocol):
    """What the handlers need of their connection."""

    async def await_defaults(self) -> None: ...

    def start_remotely(self, plug: Plug) -> None: ...


class Hearing:
    # For calls that the gateway has no use for. Some chargers repeat one until it gets such an answer.
    stock_answers: ClassVar[dict[str, Json]] = {
        "ClearedChargingLimit": {},
        "DataTransfer": {"status": "UnknownVendorId"},
        "DiagnosticsStatusNotification": {},
        "FirmwareStatusNotification": {},
        "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
        "GetCertificateStatus": {"status": "Failed"},
        "LogStatusNotification": {},
        "NotifyChargingLimit": {},
        "NotifyCustomerInformation": {},
        "NotifyDisplayMessages": {},
        "NotifyEVChargingSchedule": {"status": "Accepted"},
        "NotifyEvent": {},
        "NotifyMonitoringReport": {},
        "NotifyReport": {},
        "PublishFirmwareStatusNotification": {},
        "ReportChargingProfiles": {},
        "ReservationStatusUpdate": {},
        "SecurityEventNotification": {},
        "SignCertificate": {"status": "Rejected"},
        "SignedFirmwareStatusNotification": {},
    }

    def __init__(self, station: Station, line: Line, back_end: BackEnd | None) -> None:
        self.station = station
        self.board = station.board
        self.line = line
        self.back_end = back_end
        self.has_booted = False
        self._starts_due: dict[str, asyncio.TimerHandle] = {}  # by charger
        self._have_started: set[str] = set()  # Since their plug-in.
        self.handlers: dict[str, Callable[[Json], Awaitable[Json]]] = {
            "BootNotification": self._boot,
            "Heartbeat": self._heartbeat,
        }

    async def answer(self, call: Frame) -> Answer:
        if handler := self.handlers.get(call.name):
            return Answer(await handler(call.payload))
        if not call.name:
            self.station.notice("a call that cannot be read was answered with an error")
            return Answer({}, "ProtocolError")
        if self.back_end and (answer := await self.back_end.relay(call.name, call.payload)):
            return answer
        if call.name in self.stock_answers:
            return Answer(self.stock_answers[call.name])
        self.station.notice(f"its call {plain(call.name, 50)} is not known, and was answered with an error")
        return Answer({}, "NotSupported")

    def hang_up(self) -> None:
        for timer in self._starts_due.values():
            timer.cancel()

    def about(self, boot: Json) -> list[object]:
        """Vendor, model and firmware."""
        raise NotImplementedError

    async def _boot(self, payload: Json) -> Json:
        station = self.station
        about = ", ".join(plain(part or "not given", 50) for part in self.about(payload))
        if station.habits.about not in ("", about):
            station.habits = Habits(is_cleared=station.habits.is_cleared)
        station.habits.about = about
        station.facts.save(station.habits)
        self.has_booted = True
        await station.store_all("booted", about)
        if self.back_end:
            self.back_end.take_boot(payload)
        return {"currentTime": ocpp_time(wall_time()), "interval": HEARTBEAT_S, "status": "Accepted"}

    async def _heartbeat(self, payload: Json) -> Json:
        self.station.report_all("alive")
        if self.back_end:
            self.back_end.copy("Heartbeat", payload, topic="heartbeat")
        return {"currentTime": ocpp_time(wall_time())}

    def anywhere(self) -> dict[str, Any]:
        """For a report that names only its transaction."""
        return {"device": self.station.first_charger_id, "is_any_connector": len(self.station.plugs) > 1}

    def verdict(self, tag: object, theirs: object) -> Json:
        """The back end's word on a card, or else the policy's. Without a back end, the tags decide."""
        gateway = self.station.gateway
        is_listed = gateway.vehicle_of(str(tag)) is not None
        if self.back_end:
            verdict = self.back_end.verdict(str(tag), theirs, is_listed)
        else:
            verdict = {"status": "Accepted" if is_listed or gateway.tags is None else "Invalid"}
        if verdict["status"] != "Accepted":
            self.station.notice(f"a card was refused as {plain(verdict['status'], 30)}")
        return verdict

    def card(self, tag: object, verdict: Json) -> dict[str, Any]:
        """What a report says of a card. The card itself goes no further than this."""
        return {
            "has_card": True,
            "is_authorised": verdict["status"] == "Accepted",
            "vehicle_id": self.station.gateway.vehicle_of(str(tag)),
        }

    def note_plug_in(self, plug: Plug) -> None:
        key = plug.charger_id
        if plug.config.start_tag and key not in self._have_started and key not in self._starts_due:
            loop = asyncio.get_running_loop()
            self._starts_due[key] = loop.call_later(START_AFTER_S, self.line.start_remotely, plug)

    def awaits_start(self, plug: Plug) -> bool:
        return plug.charger_id in self._starts_due

    def note_start(self, plug: Plug) -> None:
        """A car that has been stopped is not started again until it has been unplugged."""
        self.note_plug_out(plug)
        self._have_started.add(plug.charger_id)

    def note_plug_out(self, plug: Plug) -> None:
        self._have_started.discard(plug.charger_id)
        if timer := self._starts_due.pop(plug.charger_id, None):
            timer.cancel()
