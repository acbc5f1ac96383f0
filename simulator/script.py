"""The outside events of a scenario, in order of time. No agent sees them before they happen."""

import heapq
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import chain, count, dropwhile, takewhile
from operator import attrgetter

import numpy as np

from fleetvpp.protocol.messages.charging_slots import ChargingRequest
from fleetvpp.protocol.messages.devices import Session
from fleetvpp.protocol.messages.grid import Restriction
from fleetvpp.protocol.messages.outside import (
    Arrival,
    DayAheadPrices,
    Incident,
    OutsideEvent,
    PrivateRequest,
    ReserveCall,
    RestrictionOrder,
    RouteConditions,
)
from fleetvpp.protocol.messages.planning import DepotChanges
from fleetvpp.protocol.quarters import DAY, QUARTER, quarter_start, quarters_of_day
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.carsharing import Checkpoint, carsharing_sessions
from fleetvpp.simulator.regulation_market import regulation_calls
from fleetvpp.simulator.reserve_calls import call_shares

by_time = attrgetter("time")
Checkpoints = dict[str, Checkpoint]  # by company


class Script:
    """The events that are still to come. They are not stored: a restart draws them again."""

    def __init__(self, setup: Setup, played_until: datetime | None, checkpoints: Checkpoints) -> None:
        self._events = outside_events(setup, played_until, checkpoints)
        self._next = next(self._events, None)

    @property
    def next_time(self) -> datetime | None:
        return self._next.time if self._next else None

    def take_before(self, moment: datetime) -> list[OutsideEvent]:
        taken = []
        while self._next and self._next.time < moment:
            taken.append(self._next)
            self._next = next(self._events, None)
        return taken


def outside_events(
    setup: Setup, after: datetime | None = None, checkpoints: Checkpoints | None = None
) -> Iterator[OutsideEvent]:
    events: Iterable[OutsideEvent] | None = setup.recorded_events
    if events is None:
        scenario = setup.scenario
        sources: list[Iterable[OutsideEvent]] = [
            arrivals(setup, owner, after, checkpoints) for owner in scenario.simulator.fleets
        ]
        sources += [
            sorted(_route_conditions(setup), key=by_time),
            sorted(_announcements(scenario), key=by_time),
        ]
        if scenario.market.party != "external":
            sources.append(setup.given_prices or day_ahead_prices(scenario))
        if scenario.market_party == SIMULATOR:
            sources.append(reserve_calls(scenario) if setup.given_calls is None else setup.given_calls)
            if regulation := scenario.simulator.regulation:
                sources.append(
                    regulation_calls(regulation, scenario.starts_at, seed_of(scenario, "regulation"))
                )
        events = heapq.merge(*sources, key=by_time)
    if after:
        events = dropwhile(lambda event: event.time <= after, events)
    end = setup.scenario.ends_at
    return takewhile(lambda event: end is None or event.time < end, events)


def seed_of(scenario: Scenario, source: str) -> int:
    """One stream for each source, so that changing one leaves the others as they were."""
    return zlib.crc32(f"{scenario.seed}/{source}".encode())


def arrivals(
    setup: Setup, owner: str, after: datetime | None = None, checkpoints: Checkpoints | None = None
) -> Iterator[Arrival]:
    scenario = setup.scenario
    first_day = scenario.start - scenario.simulator.history_days * DAY
    sessions: Iterable[Session]
    if vehicles := scenario.simulator.fleets[owner].carsharing_vehicles:
        # Two more days are played unseen, since the fleet starts with every battery full.
        sessions = carsharing_sessions(
            owner, vehicles, first_day - 2 * DAY, scenario.zone, seed_of(scenario, owner), after, checkpoints
        )
    else:
        sessions = (s for s in setup.session_logs[owner] if after is None or s.arrival > after)
    history_from = scenario.history_from
    return (Arrival(time=s.arrival, owner=owner, session=s) for s in sessions if s.departure > history_from)


def _route_conditions(setup: Setup) -> Iterator[RouteConditions]:
    spread = setup.scenario.simulator.route_energy_spread
    for owner, depot in setup.depots.items():
        rng = np.random.default_rng(seed_of(setup.scenario, owner))
        for route in depot.routes:
            factor = round(1 + rng.uniform(-spread, spread), 4)
            yield RouteConditions(
                time=route.earliest_start, owner=owner, route_id=route.route_id, energy_factor=factor
            )


def _announcements(scenario: Scenario) -> Iterator[OutsideEvent]:
    for number, cap in enumerate(scenario.simulator.restrictions, 1):
        restriction = Restriction(
            restriction_id=f"restriction-{number}",
            start=cap.start,
            end=cap.end,
            limit_kw=cap.limit_kw,
        )
        yield RestrictionOrder(time=cap.announced, restriction=restriction)
    for incident in scenario.simulator.incidents:
        yield Incident(
            time=incident.announced, owner=incident.company, changes=DepotChanges(**dict(incident))
        )
    for number, car in enumerate(scenario.simulator.private_evs, 1):
        request = ChargingRequest(
            request_id=f"private-{number}",
            customer=car.vehicle_id,
            vehicle_id=car.vehicle_id,
            connector=car.connector,
            start=car.start,
            end=car.end,
            energy_kwh=car.energy_kwh,
            max_power_kw=car.max_power_kw,
        )
        yield PrivateRequest(time=car.announced, request=request)


def day_ahead_prices(scenario: Scenario) -> Iterator[DayAheadPrices]:
    # The day before the start too, since the first bid has only past prices to go by.
    for day in chain(scenario.earlier_price_days, (scenario.start + number * DAY for number in count(-1))):
        hours = (quarter_start(q).astimezone(scenario.zone).hour for q in quarters_of_day(day, scenario.zone))
        prices = [scenario.simulator.hourly_prices_per_mwh[hour] for hour in hours]
        yield DayAheadPrices(time=scenario.prices_published_at(day), day=day, prices_per_mwh=prices)


def reserve_calls(scenario: Scenario) -> Iterator[ReserveCall]:
    for number, share in enumerate(call_shares(seed_of(scenario, "market")), -1):
        if share:
            yield ReserveCall(time=scenario.starts_at + number * QUARTER, share_of_mean_power=share)
