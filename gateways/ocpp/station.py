"""One connected OCPP station: what versions 1.6 and 2.0.1 have in common."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ocpp.charge_point import ChargePoint
from ocpp.exceptions import OCPPError
from ocpp.messages import MessageType, unpack
from websockets.asyncio.server import ServerConnection

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.handling import OCPP_UNHEARD, handles, until_one_ends
from fleetvpp.gateways.ocpp.profiles import Parts, Wording, ocpp_time, profile_parts, wordings
from fleetvpp.gateways.ocpp.samples import CURRENT, ENERGY, POWER
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.protocol.messages.field import DeviceOrder, DeviceReport, ReportKind
from fleetvpp.protocol.scenario.gateway import ChargerConfig, GatewayConfig

log = logging.getLogger(__name__)

HEARTBEAT_S = 60
ANSWER_WAIT_S = 15.0
QUESTION_WAIT_S = 3.0
BOOT_WAIT_S = 1.0
# A start is answered only once a default that is on its way has been stored, or after this long.
DEFAULT_WAIT_S = 2.0
MOST_QUEUED_CALLS = 20
SAMPLE_EVERY_S, SLOWEST_SAMPLE_S = 30, 60


# Of no use here, but some chargers repeat them until they get an answer that is not an error.
_NOTIFICATIONS = (
    "ClearedChargingLimit",
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "LogStatusNotification",
    "NotifyChargingLimit",
    "NotifyEvent",
    "NotifyReport",
    "SecurityEventNotification",
)


def _noted(answer: Callable[[], Any], /, **_: Any) -> Any:
    return answer()


class SettingNames(NamedTuple):
    """What a version calls the settings that we read."""

    allowed_units: str
    most_stack_level: str
    sample_interval: str
    measurands: str


@dataclass(frozen=True)
class Plug:
    charger_id: str
    config: ChargerConfig
    voltage_v: float


@dataclass(frozen=True)
class Surroundings:
    gateway: GatewayConfig
    board: Switchboard
    refuse: Callable[[str, str], None]


class Station(ChargePoint):  # type: ignore[misc]
    """Calls in, answers in and calls out each have their own task, so none can wait for another for ever."""

    settings: SettingNames

    def __init__(
        self, identity: str, socket: ServerConnection, plugs: dict[int, Plug], around: Surroundings
    ) -> None:
        super().__init__(identity, socket, ANSWER_WAIT_S, OCPP_UNHEARD)
        self.socket, self._plugs, self._around, self._board = socket, plugs, around, around.board
        self._calls: asyncio.Queue[str] = asyncio.Queue(MOST_QUEUED_CALLS)
        self._orders: dict[str, DeviceOrder] = {}  # by charger; a newer one replaces one not yet sent
        self._samples_due: dict[int, float] = {}  # by connector
        self._has_work, self._has_greeted = asyncio.Event(), asyncio.Event()
        self._is_listening, self._has_defaults = asyncio.Event(), asyncio.Event()
        self._is_listening.set()
        self._has_defaults.set()
        self._units, self._most_stack_level = ["A", "W"], 1
        for action in _NOTIFICATIONS:
            if answer := getattr(self._call_result, action, None):
                self.route_map[action] = {
                    "_on_action": partial(_noted, answer),
                    "_skip_schema_validation": True,
                }
        self._accepted: dict[tuple[bool, str], Wording] = {}  # The last that it took, for each sort of order.

    async def read_settings(self) -> dict[str, str]:
        raise NotImplementedError

    async def write_setting(self, name: str, value: str) -> bool:
        raise NotImplementedError

    def profile_call(self, connector: int, order: DeviceOrder, parts: Parts) -> Any:
        raise NotImplementedError

    def sample_call(self, connector: int) -> Any:
        raise NotImplementedError

    async def serve(self) -> None:
        """Returns when the connection has closed."""
        for plug in self._plugs.values():
            self._board.lines[plug.charger_id] = self._take_order
        self._report_all("online")
        try:
            await until_one_ends(self._receive(), self._answer(), self._command())
        finally:
            self.hang_up()

    def hang_up(self) -> None:
        for plug in self._plugs.values():
            if self._board.lines.get(plug.charger_id) == self._take_order:
                del self._board.lines[plug.charger_id]
                self._board.report(DeviceReport(kind="offline", device=plug.charger_id))

    async def _receive(self) -> None:
        async for frame in self.socket:
            text = frame.decode(errors="replace") if isinstance(frame, bytes) else frame
            try:
                message = unpack(text)
            except (OCPPError, RecursionError, ValueError):
                log.debug("%r sent a frame that is not OCPP", self.id)
                continue
            if message.message_type_id != MessageType.Call:
                if self._call_lock.locked() and self._response_queue.empty():
                    self._response_queue.put_nowait(message)
                continue
            if message.action != "BootNotification":
                self._has_greeted.set()
            await self._calls.put(text)

    async def _answer(self) -> None:
        while True:
            text = await self._calls.get()
            self._is_listening.clear()
            # An action that is no text, or deep nesting.
            with contextlib.suppress(TypeError, RecursionError):
                await self.route_message(text)
            self._is_listening.set()
            self._has_greeted.set()

    def _report_all(self, kind: ReportKind) -> None:
        for plug in self._plugs.values():
            self._board.report(DeviceReport(kind=kind, device=plug.charger_id))

    @handles("BootNotification")
    async def on_boot(self, **_: Any) -> Any:
        for plug in self._plugs.values():
            await self._board.store(DeviceReport(kind="booted", device=plug.charger_id))
        return self._call_result.BootNotification(ocpp_time(wall_time()), HEARTBEAT_S, "Accepted")

    @handles("Heartbeat")
    def on_heartbeat(self, **_: Any) -> Any:
        self._report_all("alive")
        return self._call_result.Heartbeat(ocpp_time(wall_time()))

    @handles("DataTransfer")
    def on_data_transfer(self, **_: Any) -> Any:
        return self._call_result.DataTransfer("UnknownVendorId")

    def charger_at(self, connector: Any) -> str | None:
        """Connector 0 is the station itself, and never a vehicle."""
        number = int(as_number(connector) or 0)
        if number and number not in self._plugs:
            self._around.refuse(self.id, f"its connector {number} is not in the scenario")
        return self._plugs[number].charger_id if number in self._plugs else None

    def anywhere(self) -> dict[str, Any]:
        """For a report that names only its transaction."""
        return {
            "device": next(iter(self._plugs.values())).charger_id,
            "is_any_connector": len(self._plugs) > 1,
        }

    def card(self, tag: Any) -> dict[str, Any]:
        """Cards are compared without case, as OCPP says, and go no further than this."""
        tags = self._around.gateway.tags
        if tags is None or tag is None:
            return {"is_authorised": True}
        vehicle = next((v for known, v in tags.items() if known.casefold() == str(tag).casefold()), None)
        return {"is_authorised": vehicle is not None, "vehicle_id": vehicle}

    def card_status(self, tag: Any) -> dict[str, str]:
        return {"status": "Accepted" if self.card(tag)["is_authorised"] else "Invalid"}

    async def await_defaults(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_defaults.wait(), DEFAULT_WAIT_S)

    def _take_order(self, order: DeviceOrder) -> None:
        self._orders[order.charger_id] = order
        self._has_work.set()
        if order.until is None:
            self._has_defaults.clear()

    async def ask(self, call: Any, wait_s: float = QUESTION_WAIT_S) -> Any:
        """None if the answer is an error, makes no sense or does not come."""
        try:
            return await asyncio.wait_for(self.call(call, skip_schema_validation=True), wait_s)
        except (TimeoutError, TypeError, RecursionError):
            return None

    async def _command(self) -> None:
        # A station that reconnects does not boot, so a boot is not waited for.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_greeted.wait(), BOOT_WAIT_S)
        await self._get_acquainted()
        clock = asyncio.get_running_loop().time
        while True:
            self._has_work.clear()
            due = min(self._samples_due, key=self._samples_due.__getitem__, default=None)
            if self._orders:
                await self._send_order(self._orders.pop(next(iter(self._orders))))
                if all(order.until for order in self._orders.values()):
                    self._has_defaults.set()
            elif due is not None and self._samples_due[due] <= clock():
                del self._samples_due[due]
                await self.ask(self.sample_call(due))
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(None if due is None else self._samples_due[due]):
                        await self._has_work.wait()

    async def _get_acquainted(self) -> None:
        """Changes only what is of no use as it is, since each change is a write to the charger's flash."""
        found = await self.read_settings()
        units, level, interval, measurands = (found.get(name) for name in self.settings)
        named = {word.strip().lower() for word in (units or "").split(",")}
        allowed = [unit for unit, word in (("A", "current"), ("W", "power")) if named & {unit.lower(), word}]
        self._units = allowed or self._units
        self._most_stack_level = int(as_number(level) != 0)
        if (interval_s := as_number(interval)) is not None and not 0 < interval_s <= SLOWEST_SAMPLE_S:
            await self.write_setting(self.settings.sample_interval, str(SAMPLE_EVERY_S))
        if measurands is not None:
            has = [word.strip() for word in measurands.split(",") if word.strip()]
            for wanted in ((ENERGY, POWER, CURRENT), (ENERGY, POWER)):
                lacking = [word for word in wanted if word not in has]
                if not lacking or await self.write_setting(self.settings.measurands, ",".join(has + lacking)):
                    break

    async def _send_order(self, order: DeviceOrder) -> None:
        if order.until:
            await self._is_listening.wait()  # It must have its transaction's id before a profile names it.
        plug = next(plug for plug in self._plugs.values() if plug.charger_id == order.charger_id)
        options = wordings(
            order, [plug.config.unit] if plug.config.unit else self._units, self._most_stack_level
        )
        key = (order.until is None, options[0].kind)
        options.sort(key=lambda wording: wording != self._accepted.get(key))
        status = "no answer"
        for wording in options:
            parts = profile_parts(order, wording, plug.config, plug.voltage_v, wall_time())
            call = self.profile_call(plug.config.connector, order, parts)
            try:
                answer = await self.call(call, skip_schema_validation=True)
            except (TimeoutError, TypeError, RecursionError):
                self._board.answer(order, "unanswered", "no answer")
                return
            status = f"{answer.status!s:.30}" if answer else "an error"
            if status == "Accepted":
                self._accepted[key] = wording
                self._board.answer(order, "accepted")
                if order.wants_sample:
                    # Time is counted in whole seconds, so the first that is surely after the settling.
                    wait_s = self._around.gateway.settle_s + 1.1
                    self._samples_due[plug.config.connector] = asyncio.get_running_loop().time() + wait_s
                return
        self._board.answer(order, "rejected", f"it answered {status!a}")
