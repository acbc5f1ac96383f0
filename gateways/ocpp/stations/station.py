"""What the gateway knows of one OCPP station, whether or not it is connected."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fleetvpp.gateways.numbers import as_number
from fleetvpp.gateways.ocpp.stations.habits import Facts, Habits
from fleetvpp.gateways.ocpp.wire.frames import Frame
from fleetvpp.gateways.ocpp.wire.profiles import Plug
from fleetvpp.gateways.switchboard import Switchboard
from fleetvpp.gateways.trace import Trace
from fleetvpp.protocol.messages.field import DeviceReport, ReportKind
from fleetvpp.protocol.scenario.gateway import GatewayConfig


@dataclass
class Station:
    identity: str
    plugs: dict[int, Plug]  # by connector
    gateway: GatewayConfig
    board: Switchboard
    facts: Facts
    trace: Trace
    refuse: Callable[[str, str], None]  # Lists an identity as turned away, with the reason.
    habits: Habits = field(init=False)

    def __post_init__(self) -> None:
        self.habits = self.facts.load(Habits)

    @property
    def first_charger_id(self) -> str:
        return next(iter(self.plugs.values())).charger_id

    def plug_of(self, charger_id: str) -> Plug:
        return next(plug for plug in self.plugs.values() if plug.charger_id == charger_id)

    def plug_at(self, connector: object) -> Plug | None:
        """Connector 0 is the station itself, and never a vehicle."""
        number = int(as_number(connector) or 0)
        if number and number not in self.plugs:
            self.refuse(self.identity, f"its connector {number} is not in the scenario")
        return self.plugs.get(number)

    def notice(self, says: str) -> None:
        self.board.notice(self.first_charger_id, says)

    def report_all(self, kind: ReportKind, detail: str = "") -> None:
        for plug in self.plugs.values():
            self.board.report(DeviceReport(kind=kind, device=plug.charger_id, detail=detail))

    async def store_all(self, kind: ReportKind, detail: str = "") -> None:
        self.report_all(kind, detail)
        await self.board.store(DeviceReport(kind="alive", device=self.first_charger_id))

    def trace_frame(self, party: str, direction: str, frame: Frame | bytes) -> None:
        if self.trace.is_on:
            # What cannot be read cannot be cleared of secrets either.
            shown = f"{len(frame)} bytes that are not OCPP" if isinstance(frame, bytes) else list(frame)
            self.trace.write(f"{direction} {party}", shown)
