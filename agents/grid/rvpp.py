"""The RVPP: holds retail contracts, times its private EVs' requests, and consents to or vetoes slots."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from fleetvpp.agents.grid.dvpp.bookings import TOO_FAR_AHEAD
from fleetvpp.agents.minute_grid import BOOKING_HORIZON, MinuteGrid, next_whole_minute
from fleetvpp.agents.prioritising import Prioritiser
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.agents.tariffs import prices_by_minute
from fleetvpp.optimizers import contracted_power
from fleetvpp.optimizers.arrays import Floats
from fleetvpp.optimizers.prioritisers.search import OrderProblem
from fleetvpp.protocol.envelope import Message, Reply
from fleetvpp.protocol.messages.charging_slots import (
    ChargingQueue,
    ChargingRequest,
    ChargingRequests,
    ChargingSlots,
    ContractDecisions,
    Refusal,
    Slot,
    Tariffs,
)
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OPERATORS

OVER_CONTRACT = "the retailer's contracted power is taken at that time"


class Claim(NamedTuple):
    """A customer's wish for constant power, for some minutes between two times."""

    customer: str
    start: datetime
    end: datetime
    minutes: int
    power_kw: float

    @classmethod
    def of(cls, request: ChargingRequest) -> "Claim":
        # The division's rounding must not add a minute, which a window that just fits does not have.
        minutes = max(1, math.ceil(60 * request.energy_kwh / request.max_power_kw - 1e-9))
        return cls(request.customer, request.start, request.end, minutes, request.max_power_kw)


def _dearer_each_minute(grid: MinuteGrid) -> Floats:
    """Prices under which the cheapest start is the earliest."""
    return np.arange(float(grid.minutes))


class RvppState(RoleState):
    private_requests: list[ChargingRequest] = []
    held: dict[str, list[Slot]] = {}  # by DVPP
    has_sent_tariffs: bool = False


class Rvpp(Role[RvppState]):
    def __init__(self, name: str, scenario: Scenario) -> None:
        super().__init__(name, RvppState(wake_at=scenario.first_bid_at), scenario.seed)
        self._config = scenario.rvpp[name]
        self._prioritiser = Prioritiser(self, self._config)
        self._zone, self._drivers = scenario.zone, scenario.drivers
        self._depots = [n for n, c in scenario.sbvpp.items() if c.depot and n in self._config.contracts]
        # Requests carry no position, so private EVs use the first distributor that has public plugs.
        with_plugs = (n for n, dvpp in scenario.dvpp.items() if any(f.plugs for f in dvpp.feeders.values()))
        self._dvpp = next(with_plugs, next(iter(scenario.dvpp)))
        self.on(ChargingRequests, OPERATORS, self._take_private_requests)
        self.on(ChargingQueue, scenario.dvpp, self._decide_on_queue)
        self.on(ChargingSlots, scenario.dvpp, self._tell_drivers)

    def adapt(self) -> None:
        self.state.has_sent_tariffs = False
        self.wake_by(self.now)

    def _take_private_requests(self, message: Message[ChargingRequests]) -> None:
        withdrawn = message.payload.withdrawn
        waiting = [r for r in self.state.private_requests if r.request_id not in withdrawn]
        self.state.private_requests = waiting + message.payload.requests
        if withdrawn:
            self.send(self._dvpp, ChargingRequests(withdrawn=withdrawn))
        self.wake_by(self.now)

    def _tell_drivers(self, message: Message[ChargingSlots]) -> None:
        self.send(self._drivers, message.payload, reply=message.reply)

    def wake(self) -> None:
        if not self.state.has_sent_tariffs:
            self.state.has_sent_tariffs = True
            for customer, contract in self._config.contracts.items():
                self.keep("contract", customer, contract.model_dump())
            for company in self._depots:
                self.send(company, Tariffs(periods=self._config.tariff))
        self._time_private_requests()

    def _time_private_requests(self) -> None:
        """Gives each its cheapest start, as a preference that the DVPP may fall back from."""
        requests = [
            request.model_copy(update={"max_power_kw": min(request.max_power_kw, self._config.contracted_kw)})
            for request in self.state.private_requests
        ]
        self.state.private_requests = []
        prices = partial(prices_by_minute, self._config.tariff, self._zone)
        outcomes = self._place(list(map(Claim.of, requests)), prices, "private requests over tariffs")
        timed, refusals = [], []
        for request, outcome in zip(requests, outcomes, strict=True):
            if isinstance(outcome, datetime):
                timed.append(request.model_copy(update={"preferred_start": outcome}))
            elif outcome == OVER_CONTRACT:
                timed.append(request)  # A slower plug may still fit; the queue will tell.
            else:
                refusals.append(Refusal(request_id=request.request_id, reason=outcome))
        if timed:
            self.send(self._dvpp, ChargingRequests(requests=timed))
        if refusals:
            self.send(self._drivers, ChargingSlots(refusals=refusals), reply=Reply(result="FAILED"))

    def _decide_on_queue(self, message: Message[ChargingQueue]) -> None:
        """A slot that the contracted power has no room for is put behind the others, or else vetoed."""
        dvpp, proposed = message.header.source, message.payload.proposed
        held = self.state.held[dvpp] = list(message.payload.held.values())
        if not proposed:
            return
        claims = []
        for slot in proposed.values():
            # Time has passed on the way here; only what is left of the slot can be judged.
            left = MinuteGrid(max(self.now, slot.start), slot.end)
            peak_kw = max(stretch.power_kw for stretch in slot.profile)
            claims.append(Claim(slot.request.customer, slot.start, slot.request.end, left.minutes, peak_kw))
        outcomes = self._place(claims, _dearer_each_minute, "slots under the contracts")
        decisions = ContractDecisions()
        for (ticket, slot), outcome in zip(proposed.items(), outcomes, strict=True):
            if isinstance(outcome, str):
                decisions.vetoed[ticket] = outcome
            elif outcome > max(slot.start, next_whole_minute(self.now)):
                decisions.postponed[ticket] = outcome
            else:
                decisions.consented.append(ticket)
                held.append(slot)
            verdict = {"vetoed": outcome} if isinstance(outcome, str) else {"start": outcome.isoformat()}
            self.keep(
                "slot", ticket, {"start": slot.start.isoformat(), "energy_kwh": slot.energy_kwh}, verdict
            )
        reply = Reply.of(len(decisions.consented), len(proposed) - len(decisions.consented))
        self.send(dvpp, decisions, correlation_id=message.header.message_id, reply=reply)

    def _place(
        self, claims: Sequence[Claim], prices: Callable[[MinuteGrid], Floats], decision: str
    ) -> list[datetime | str]:
        """Each claim's start, or the reason why it has none."""
        if not claims:
            return []
        grid = MinuteGrid(self.now, min(max(claim.end for claim in claims), self.now + BOOKING_HORIZON))
        outcomes: list[datetime | str] = [self._objection(claim, grid) or OVER_CONTRACT for claim in claims]
        places = [place for place, outcome in enumerate(outcomes) if outcome == OVER_CONTRACT]
        if not places:
            return outcomes
        places.sort(key=lambda place: claims[place].start)
        problem = self._contract_problem([claims[place] for place in places], grid, prices(grid))
        search = OrderProblem.of_shares(len(places), lambda order: contracted_power.decode(problem, order)[0])
        order = self._prioritiser.search(decision)(search).order
        for place, start in zip(places, contracted_power.decode(problem, order)[1], strict=True):
            if start >= 0:
                outcomes[place] = grid.time(start)
        return outcomes

    def _objection(self, claim: Claim, grid: MinuteGrid) -> str | None:
        contract = self._config.contracts.get(claim.customer)
        if contract is None or not contract.active:
            return f"{claim.customer} has no active contract with {self.name}"
        if grid.floor(claim.end) - grid.ceil(claim.start) >= claim.minutes:
            return None
        if claim.end > self.now + BOOKING_HORIZON:
            return TOO_FAR_AHEAD
        return "the vehicle cannot take that much energy in the time left"

    def _contract_problem(
        self, claims: Sequence[Claim], grid: MinuteGrid, prices: Floats
    ) -> contracted_power.ContractProblem:
        held = (slot for slots in self.state.held.values() for slot in slots)
        return contracted_power.ContractProblem(
            earliest_start=np.array([grid.ceil(claim.start) for claim in claims]),
            latest_start=np.array([grid.floor(claim.end) - claim.minutes for claim in claims]),
            duration=np.array([claim.minutes for claim in claims]),
            power_kw=np.array([claim.power_kw for claim in claims]),
            priority=np.array([self._config.contracts[claim.customer].priority for claim in claims]),
            headroom_kw=self._config.contracted_kw - grid.power_kw(s for slot in held for s in slot.profile),
            price_per_kwh=prices,
        )
