"""Gets the role's orders into one station's profiles, and other parties' profiles out of their way."""

import asyncio
import contextlib

from websockets.exceptions import ConnectionClosed

from fleetvpp.agents.runtime.pacing import wall_time
from fleetvpp.gateways.chargers.limits_held import TOLERANCE_A
from fleetvpp.gateways.ocpp.stations.caller import QUESTION_WAIT_S, Caller, Urgency
from fleetvpp.gateways.ocpp.stations.settings import Settings
from fleetvpp.gateways.ocpp.stations.station import Station
from fleetvpp.gateways.ocpp.wire.dialect import Dialect
from fleetvpp.gateways.ocpp.wire.frames import UNREADABLE
from fleetvpp.gateways.ocpp.wire.profiles import Plug, Wording, profile_of, wordings
from fleetvpp.protocol.messages.field import DeviceOrder

# A start is answered only once a default that is on its way has been stored, or after this long.
DEFAULT_WAIT_S = 2.0
MOST_SILENCES = 2  # for one order
# Time is counted in whole seconds, so this makes a sample surely later than the charger's delay.
SAMPLE_MARGIN_S = 1.1
BEYOND_LEASE_S = 300
CLEARING = "clearing its profiles"


class Limiter:
    def __init__(self, station: Station, dialect: Dialect, caller: Caller) -> None:
        self._station = station
        self._dialect = dialect
        self._caller = caller
        self._orders: dict[str, DeviceOrder] = {}  # By charger; a newer one replaces one not yet sent.
        self._has_orders = asyncio.Event()
        self._has_defaults = asyncio.Event()
        self._has_defaults.set()
        self._samplings: dict[int, asyncio.Task[None]] = {}  # by connector
        self.paused = asyncio.Lock()  # While it is held, no order is sent.
        self.is_listening = asyncio.Event()  # Clear while the station awaits its transaction's id.
        self.is_listening.set()

    def take(self, order: DeviceOrder) -> None:
        self._orders[order.charger_id] = order
        self._has_orders.set()
        if order.until is None:
            self._has_defaults.clear()

    async def await_defaults(self) -> None:
        if not self._has_defaults.is_set():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_defaults.wait(), DEFAULT_WAIT_S)

    async def clear_on_first_contact(self) -> None:
        """An earlier back end's profile may outrank ours. A maximum can only lower them, and so is left."""
        station = self._station
        if station.habits.is_cleared or CLEARING in station.habits.fatal_steps:
            return
        await station.store_all("clearing")
        for purpose in ("TxProfile", "TxDefaultProfile"):
            answer = await self._caller.ask(self._dialect.clear(purpose), CLEARING)
            if answer is None or not answer.is_one_of("Accepted", "Unknown"):
                status = answer.status if answer else "nothing"
                station.notice(f"earlier profiles could not be cleared: it answered {status}")
                return
        station.report_all("cleared")
        station.habits.is_cleared = True
        station.facts.save(station.habits)

    async def run(self, settings: Settings) -> None:
        try:
            while True:
                await self._has_orders.wait()
                async with self.paused:
                    await self._send(self._orders.pop(next(iter(self._orders))), settings)
                if all(order.until for order in self._orders.values()):
                    self._has_defaults.set()
                if not self._orders:
                    self._has_orders.clear()
        finally:
            for sampling in self._samplings.values():
                sampling.cancel()
            if not self._orders:
                self._has_orders.clear()

    async def composite_a(self, plug: Plug) -> list[float]:
        """The station's own sum of its profiles, from now until after any lease. Empty if it does not say."""
        call = self._dialect.composite(plug.config.connector, self._station.gateway.lease_s + BEYOND_LEASE_S)
        answer = await self._caller.call(call, Urgency.LIMIT, QUESTION_WAIT_S)
        limits, unit = self._dialect.limits_in(answer) if answer else ([], None)
        return [min(plug.in_amps(limit, unit), plug.config.max_current_a) for limit in limits]

    async def _send(self, order: DeviceOrder, settings: Settings) -> None:
        station, habits, plug = self._station, self._station.habits, self._station.plug_of(order.charger_id)
        if order.until:
            await self.is_listening.wait()
        if order.was_ignored:  # Another party's profile for this transaction may outrank ours.
            call = self._dialect.clear("TxProfile", plug.config.connector)
            await self._caller.call(call, Urgency.LIMIT, QUESTION_WAIT_S)
        untried = wordings(
            order, plug.config, settings.units, settings.most_stack_level, len(station.plugs) == 1
        )
        sort = f"{'lease' if order.until else 'default'} {untried[0].kind}"
        known = habits.accepted.get(sort)
        if known and known._replace(stack_level=0) in untried and plug.config.stack_level is None:
            untried = list(dict.fromkeys([known, *untried]))
        silences, refusal = 0, "nothing"
        while untried and silences < MOST_SILENCES:
            wording = min(untried, key=lambda each: self._rank(each, known))
            untried.remove(wording)
            status = await self._try(order, wording, plug)
            if status == "Accepted" and not await self._is_outranked(order, plug):
                habits.accepted[sort] = wording
                station.facts.save(habits)
                station.board.answer(order, "accepted", is_ceiling=wording.place == "maximum" or None)
                self._sample_later(order, plug)
                return
            if status == "Accepted":
                highest = wording._replace(stack_level=settings.most_stack_level)
                untried = [highest] if wording != highest and plug.config.stack_level is None else []
                status = "Accepted, but another party's profile outranks ours"
            silences += status is None
            refusal = status or refusal
        is_unsure = silences or refusal.startswith("Accepted")
        station.board.answer(order, "unanswered" if is_unsure else "rejected", f"it answered {refusal}")

    def _rank(self, wording: Wording, known: Wording | None) -> tuple[int, bool]:
        """Waiting is slow, so the kind of profile that last went unanswered is tried last."""
        unanswered = self._station.habits.unanswered_kinds
        return unanswered.index(wording.kind) + 1 if wording.kind in unanswered else 0, wording != known

    async def _try(self, order: DeviceOrder, wording: Wording, plug: Plug) -> str | None:
        """Returns the station's status, or None if it gives none."""
        habits = self._station.habits
        profile = profile_of(order, wording, plug, self._dialect.maximum_purpose, wall_time())
        others = [kind for kind in habits.unanswered_kinds if kind != wording.kind]
        habits.unanswered_kinds = [*others, wording.kind]  # Until it answers; it may even lose its link.
        answer = await self._caller.call(self._dialect.set_profile(profile, order.transaction), Urgency.LIMIT)
        if answer is None or answer.error == UNREADABLE or answer.status == "nothing":
            return None
        habits.unanswered_kinds = others
        return "Accepted" if answer.is_one_of("Accepted") else answer.status

    async def _is_outranked(self, order: DeviceOrder, plug: Plug) -> bool:
        """Where earlier profiles could not be cleared, the station is asked what its default comes to."""
        if order.until or self._station.habits.is_cleared:
            return False
        limits_a = await self.composite_a(plug)
        return bool(limits_a) and limits_a[-1] > order.current_a + TOLERANCE_A

    def _sample_later(self, order: DeviceOrder, plug: Plug) -> None:
        async def sample() -> None:
            await asyncio.sleep((order.delay_s or 0) + SAMPLE_MARGIN_S)
            with contextlib.suppress(ConnectionClosed):
                await self._caller.glance(self._dialect.trigger("MeterValues", connector))

        connector = plug.config.connector
        if order.wants_sample:
            if earlier := self._samplings.get(connector):
                earlier.cancel()
            self._samplings[connector] = asyncio.create_task(sample())
