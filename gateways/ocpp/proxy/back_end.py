"""One station's back end, as the station's connection sees it: there to ask, or else stood in for."""

import asyncio
import contextlib
import json

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.ocpp.proxy.caps import Caps
from fleetvpp.gateways.ocpp.proxy.cards import Cards
from fleetvpp.gateways.ocpp.proxy.dialling import Dialler
from fleetvpp.gateways.ocpp.proxy.guard import Guard, Relay
from fleetvpp.gateways.ocpp.proxy.spool import MOST_WAITING, Entry, Progress, Spool, is_edge
from fleetvpp.gateways.ocpp.proxy.uplink import Uplink
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Call, Dialect
from fleetvpp.gateways.ocpp.wire.frames import Answer, Frame, Json, at, plain
from fleetvpp.protocol.messages.field import DeviceReport

# Chargers wait 10 s or more for an answer. After this long the gateway answers in the back end's place.
ANSWER_WAIT_S = 5.0
CAPS_EVERY_S = 1.0


class BackEnd:
    def __init__(self, station: Station, dialler: Dialler, spool: Spool, cards: Cards) -> None:
        self._station = station
        self._spool = spool
        self._cards = cards
        self._caps = station.facts.load(Caps)
        self._uplink = Uplink(station, dialler, spool, self._answer, self._settle)
        self._uplink.on_down = self._release_all
        self._guard: Guard | None = None  # While the station is connected.
        self._awaited: dict[int, asyncio.Event] = {}  # by entry
        self._told_a: dict[int, int | None] = {}  # Each connector's cap, as the role has it.
        self._caps_due: asyncio.TimerHandle | None = None
        self.verdict = cards.verdict

    def resume(self) -> None:
        """Delivers what an earlier run of the gateway left waiting, whether or not the station returns."""
        self._uplink.stir()

    async def close(self) -> None:
        self.detach()
        await self._uplink.close()

    def attach(self, dialect: Dialect, relay: Relay) -> None:
        self._guard = Guard(self._station, dialect, self._caps, self._spool, relay)
        self._uplink.greeting.version = dialect.version
        self._station.facts.save(self._uplink.greeting)
        self._uplink.is_wanted = True
        self._uplink.stir()
        self._told_a = {}
        self._update_caps()

    def detach(self) -> None:
        self._guard = None
        self._uplink.is_wanted = False
        self._uplink.stir()
        if self._caps_due:
            self._caps_due.cancel()

    def take_boot(self, payload: Json) -> None:
        self._uplink.greeting.boot = payload
        self._station.facts.save(self._uplink.greeting)
        self._uplink.stir()

    def copy(self, action: str, payload: Json, topic: str) -> None:
        """For a call that the gateway answers itself. After an outage only each topic's last is sent."""
        self._uplink.copy(Call(action, payload), topic)

    async def relay(self, action: str, payload: Json) -> Answer | None:
        """For a call that only the back end can answer well. Returns None if it does not."""
        answer: asyncio.Future[Answer | None] = asyncio.Future()
        if not self._uplink.is_down:
            self._uplink.questions.append((Call(action, payload), answer))
            self._uplink.stir()
            with contextlib.suppress(TimeoutError):
                if result := await asyncio.wait_for(answer, ANSWER_WAIT_S):
                    return result
        self._station.notice(f"its {plain(action, 50)} was answered by the gateway, in place of its back end")
        return None

    async def deliver(
        self, action: str, payload: Json, awaits_answer: bool = False, own_name: str | None = None
    ) -> Entry:
        """Stores a call that bills. Its entry has the back end's answer, if that came in time."""
        is_spare = not is_edge(action, payload) and "evse" not in payload
        if self._spool.waiting >= MOST_WAITING and is_spare and "signed" not in json.dumps(payload).lower():
            self._station.notice("so much waits for its back end that unsigned readings are no longer kept")
            return Entry(0, action, "", payload)
        entry = self._spool.add(action, payload, own_name)
        self._uplink.stir()
        if not awaits_answer or entry.progress != Progress.WAITING or self._uplink.is_down:
            return entry
        settled = self._awaited[entry.number] = asyncio.Event()
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(settled.wait(), ANSWER_WAIT_S)
        finally:
            self._awaited.pop(entry.number, None)
        return self._spool.reloaded(entry)

    def note_start(self, entry: Entry | None, connector: int, name: str) -> None:
        if entry and entry.own_name != name:
            self._spool.name(entry, name)
            for profile in self._caps.profiles:  # One may have come before we had the name.
                if profile.transaction and profile.transaction == self._spool.reloaded(entry).their_name:
                    profile.transaction = name
        self._caps.begin(connector, name, wall_time())
        self._update_caps()

    def note_end(self, name: str | None) -> None:
        if name:
            self._caps.end(name)
            self._update_caps()

    def _release_all(self) -> None:
        for settled in self._awaited.values():
            settled.set()

    def _settle(self, entry: Entry, answer: Json | None) -> None:
        self._spool.settle(entry, answer)
        if settled := self._awaited.get(entry.number):
            settled.set()
        elif entry.action != "StopTransaction" and (
            verdict := at(answer, "idTagInfo") or at(answer, "idTokenInfo")
        ):
            self._take_late_verdict(self._spool.reloaded(entry).own_name, entry.payload, verdict)

    def _take_late_verdict(self, own_name: str | None, payload: Json, verdict: object) -> None:
        """A card that the gateway let charge in the back end's place may turn out to be bad."""
        tag = payload.get("idTag", at(payload, "idToken", "idToken"))
        if tag is not None and self._cards.remember(str(tag), verdict):
            return
        if tag is None and at(verdict, "status") == "Accepted":
            return
        station, name = self._station, own_name or at(payload, "transactionInfo", "transactionId")
        station.notice("its back end has refused a card late; its transaction is paused if it still runs")
        for connector, (running, _) in self._caps.transactions.items():
            if running == name and (plug := station.plugs.get(connector)):
                facts = {"transaction": running, "is_authorised": False, "is_history": True}
                station.board.report(
                    DeviceReport.model_validate({"kind": "sampled", "device": plug.charger_id} | facts)
                )

    async def _answer(self, call: Frame) -> Answer:
        if not call.name:
            return Answer({}, "ProtocolError")
        if self._guard is None:
            self._station.notice(f"it is not connected, so its back end's {plain(call.name, 50)} failed")
            return Answer({}, "InternalError")
        answer = await self._guard.answer(call.name, call.payload)
        self._update_caps()
        return answer

    def _update_caps(self) -> None:
        self._station.facts.save(self._caps)
        self._report_caps()

    def _report_caps(self) -> None:
        for connector, plug in self._station.plugs.items():
            cap_a = self._caps.allowed_a(plug, wall_time())
            if connector not in self._told_a or cap_a != self._told_a[connector]:
                self._told_a[connector] = cap_a
                self._station.board.report(
                    DeviceReport(kind="capped", device=plug.charger_id, current_a=cap_a)
                )
        if self._caps_due:
            self._caps_due.cancel()
        if self._caps.profiles and self._guard:
            self._caps_due = asyncio.get_running_loop().call_later(CAPS_EVERY_S, self._report_caps)
