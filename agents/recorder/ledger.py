"""What a recording says happened: sessions, meter readings, the market position and the trips driven."""

from collections import Counter, defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.aggregator.regulation import RegulationBook, enter_in_books
from fleetvpp.agents.aggregator.reserve import ReserveBook
from fleetvpp.agents.community.run_results import CommunityLedger
from fleetvpp.agents.recorder.bill_book import BillBook
from fleetvpp.agents.recorder.readings import Readings, compacted
from fleetvpp.agents.recorder.spool import Spool
from fleetvpp.protocol.envelope import Header, Message
from fleetvpp.protocol.messages.chargers import Bookings, Stays
from fleetvpp.protocol.messages.charging_slots import ChargingRequests, ChargingSlots, Refusal, Slot
from fleetvpp.protocol.messages.community import CommunityClearing, MemberPlan
from fleetvpp.protocol.messages.devices import (
    EndDeviceEvent,
    EndDeviceEvents,
    MeterReadings,
    Session,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import ReserveBaseline, SessionHistory
from fleetvpp.protocol.messages.grid import Restriction, Restrictions
from fleetvpp.protocol.messages.market import Activation, ReserveBid, Schedule, Trades
from fleetvpp.protocol.messages.planning import (
    DepotChanges,
    DepotPlan,
    Prioritisation,
    Record,
    Records,
    VehicleReport,
    VehicleReports,
)
from fleetvpp.protocol.messages.runtime import SetAside, TurnRecord
from fleetvpp.protocol.quarters import SECOND, quarter_of, quarter_start
from fleetvpp.protocol.scenario.names import AGGREGATOR, SIMULATOR
from fleetvpp.protocol.setup import Setup

# A driver does not notice less.
SHORT_KWH = 0.01

Key = tuple[str, str]  # An owner, and one of its own ids.


class Ledger:
    def __init__(self, setup: Setup, spool_folder: Path | None = None) -> None:
        """With a `spool_folder`, all but the newest readings and records are kept on disk."""
        self.setup = setup
        self.scenario = setup.scenario
        self.span: range | None = None  # Set by a study, which has no turns to tell it from.
        # Sessions and meters
        self.sessions: dict[Key, Session] = {}
        self.controlled: set[Key] = set()  # The sessions that are not only history.
        self.real_sessions: dict[Key, bool] = {}  # Whether each is still plugged in.
        self._planned_kwh: dict[Key, float] = {}  # What each stay of a route plan has drawn.
        self._has_plan = {*setup.depots, *self.scenario.rental_companies}
        self._booked_kwh: dict[Key, float] = {}  # Where that differs from the session's own.
        self.readings: dict[str, Readings] = defaultdict(lambda: Readings(spool_folder))  # by owner
        self.chargers = dict.fromkeys(setup.listed_chargers())
        # Markets
        self.market_companies = set(self.scenario.market_companies)
        self.position = Position()
        self.regulation: defaultdict[str, RegulationBook] = defaultdict(RegulationBook)  # by company
        self.reserve: defaultdict[str, ReserveBook] = defaultdict(ReserveBook)  # by company
        self.community = CommunityLedger(self.scenario)
        self.bills = BillBook()
        # Depots, by company
        self.routes = {name: {r.route_id: r for r in depot.routes} for name, depot in setup.depots.items()}
        self.plans: dict[str, DepotPlan] = {}  # The last.
        self.vehicle_reports: dict[str, list[VehicleReport]] = defaultdict(list)  # Those with an event.
        # The grid
        self.restrictions: dict[tuple[str, datetime], Restriction] = {}  # As in force, by id and start.
        self.slots: dict[Key, Slot | Refusal] = {}  # The last answer to each request for a public plug.
        # The agents' work
        self.records = Spool[tuple[Header, Record]](spool_folder)
        self.prioritisations: Counter[str] = Counter()
        self.decision_seconds: list[float] = []
        self.pids: dict[str, int] = {}
        self.set_aside = 0
        self._turn_time: datetime | None = None
        self._began: datetime | None = None
        self._metered_until: datetime | None = None

    @property
    def quarters(self) -> range:
        """Those under the plant's control whose meters have all been read."""
        if self.span is not None:
            return self.span
        first = quarter_of(max(self.scenario.starts_at, self._began or self.scenario.starts_at))
        until = self._metered_until or quarter_start(first)
        return range(first, max(first, quarter_of(min(until, self.scenario.ends_at or until))))

    def discharged_kwh(self, start: datetime | None = None, end: datetime | None = None) -> dict[Key, float]:
        """For each session that discharged: what it gave."""
        given_kwh: dict[Key, float] = defaultdict(float)
        for owner in (name for name, company in self.scenario.sbvpp.items() if company.discharge):
            for reading in clip(
                (r for r in self.readings[owner] if r.power_kw < 0 and self.is_session(owner, r.session_id)),
                start,
                end,
            ):
                given_kwh[owner, reading.session_id] -= energy_of([reading])
        return given_kwh

    def losses_kwh(self, start: datetime | None = None, end: datetime | None = None) -> dict[Key, float]:
        """For each session that discharged: what its refill takes beyond what it gave."""
        return {
            key: kwh * (1 / terms.round_trip - 1)
            for key, kwh in self.discharged_kwh(start, end).items()
            if (terms := self.scenario.sbvpp[key[0]].discharge)
        }

    def shortfalls_kwh(self) -> dict[Key, float]:
        """The sessions that left with less than charging on arrival would have given."""
        reachable_kwh = self.scenario.simulator.cars.reachable_kwh
        lack_kwh = {key: reachable_kwh(s) for key, s in self.sessions.items() if key in self.controlled}
        for key, kwh in self._booked_kwh.items():
            if session := self.sessions.get(key):
                lack_kwh[key] = reachable_kwh(session.model_copy(update={"energy_kwh": kwh}))
        for owner in {owner for owner, _ in lack_kwh}:
            for reading in self.readings[owner]:
                if (owner, reading.session_id) in lack_kwh:
                    lack_kwh[owner, reading.session_id] -= reading.power_kw * reading.hours
        for key, kwh in self.losses_kwh().items():
            if key in lack_kwh:
                lack_kwh[key] += kwh
        end = quarter_start(self.quarters.stop)
        return {
            key: kwh
            for key, kwh in lack_kwh.items()
            if kwh > SHORT_KWH and self.sessions[key].departure <= end
        }

    def take(self, entry: TurnRecord | Message[Any]) -> None:
        if isinstance(entry, Message):
            self._take_message(entry)
            if not self._is_for_a_later_day(entry):
                self.community.take(entry)
            enter_in_books(self.regulation, entry)
            self.bills.take(entry)
        else:
            self._take_turn(entry)

    def _is_for_a_later_day(self, message: Message[Any]) -> bool:
        """A replay of a community's first days clears one more, which is no part of its results."""
        payload, days = message.payload, self.scenario.days
        if days is None or not isinstance(payload, CommunityClearing | MemberPlan):
            return False
        return (payload.day - self.scenario.start).days >= days

    def _take_turn(self, turn: TurnRecord) -> None:
        self.pids[turn.agent], self._turn_time = turn.pid, turn.time
        # Both wake at every quarter-hour. A live site that has neither goes by every turn.
        timekeeper = SIMULATOR if self.scenario.simulator.enabled else AGGREGATOR
        has_none = timekeeper == AGGREGATOR and not self.scenario.has_market
        if has_none or (turn.woken and turn.agent == timekeeper):
            self._began, self._metered_until = self._began or turn.time, turn.time
        if turn.woken and turn.agent == AGGREGATOR and turn.time >= self.scenario.starts_at:
            self.decision_seconds.append(turn.seconds)

    def _take_message(self, message: Message[Any]) -> None:
        header, payload = message.header, message.payload
        source, destination = header.source, header.destination
        match payload:
            case SessionHistory() if source == SIMULATOR:
                self.sessions |= {(destination, session.session_id): session for session in payload.sessions}
            case EndDeviceEvents():
                for event in payload.events:
                    self._take_event(destination, event)
            case MeterReadings() if destination != AGGREGATOR:  # The aggregator gets only copies.
                self._take_readings(destination, payload)
            case Bookings() if source == SIMULATOR:
                self._take_bookings(destination, payload, header.timestamp)
            case Stays():
                self._take_stays(source, payload)
            case Schedule():
                self.position.take_schedule(payload)
            case Trades():
                self.position.take_trades(payload)
            case ReserveBid() | ReserveBaseline() if destination == AGGREGATOR:
                self.reserve[source].take(payload)
            case Activation() if source == AGGREGATOR:
                self.reserve[destination].take(payload)
                self.position.pass_on(payload)
            case Activation():
                self.position.take_activation(payload)
            case Restrictions():
                self._take_restrictions(payload, self._time_of(header))
            case VehicleReports():
                self.vehicle_reports[destination] += [report for report in payload.reports if report.event]
            case DepotPlan():
                self.plans[source] = payload
            case DepotChanges() if destination in self.routes:
                self.routes[destination] |= {route.route_id: route for route in payload.routes}
                for route_id in payload.cancelled_routes:
                    self.routes[destination].pop(route_id, None)
            case ChargingSlots():
                # A private EV's answer passes through its retailer, so it is seen twice.
                holder = source if destination == self.scenario.drivers else destination
                self.slots |= {(holder, slot.request.request_id): slot for slot in payload.slots}
                self.slots |= {(holder, refusal.request_id): refusal for refusal in payload.refusals}
            case ChargingRequests():
                for request_id in payload.withdrawn:
                    self.slots.pop((source, request_id), None)
            case Records():
                self._take_records(header, payload)
            case Prioritisation():
                self.prioritisations[source] += 1
            case SetAside():
                self.set_aside += 1

    def _time_of(self, header: Header) -> datetime:
        """An outsider has a clock of its own, and its message stands under the turn that took it."""
        return (header.source in self.scenario.outsiders and self._turn_time) or header.timestamp

    def _take_event(self, owner: str, event: EndDeviceEvent) -> None:
        key = owner, event.session_id
        self.chargers[owner, event.charger_id] = None
        if event.need:
            self.sessions[key] = event.need
            self.controlled.add(key)
        elif event.max_power_kw and (key in self.real_sessions or self._has_only_sessions(owner)):
            session = self._real_session(key, event.charger_id, event.time, event.max_power_kw)
            session.departure = max(session.departure, event.time)
            self.real_sessions[key] = event.kind == "plugged"

    def _real_session(self, key: Key, charger_id: str, arrival: datetime, power_kw: float) -> Session:
        """A real charger states no need, so its session is what turns out to happen."""
        times = {"arrival": arrival, "departure": arrival + SECOND}
        first = Session(
            session_id=key[1], charger_id=charger_id, energy_kwh=0, max_power_kw=power_kw, **times
        )
        return self.sessions.setdefault(key, first)

    def _take_stays(self, owner: str, batch: Stays) -> None:
        """A company with a plan says which of its stays the market or the tariff times."""
        for stay in (stay for stay in batch.stays if stay.timing != "plan" and owner in self._has_plan):
            key = owner, stay.session_id
            if stay.source == "plan":
                session = self._real_session(key, stay.charger_id, stay.arrival, stay.max_power_kw)
                session.departure = max(stay.left_at or stay.departure, stay.arrival + SECOND)
                session.energy_kwh = max(0.0, stay.energy_kwh, self._planned_kwh.setdefault(key, 0.0))
                self.real_sessions.pop(key, None)
                self.controlled.add(key)
            elif key not in self.sessions:
                self._real_session(key, stay.charger_id, stay.arrival, stay.max_power_kw)
                self.real_sessions[key] = True

    def _has_only_sessions(self, owner: str) -> bool:
        return owner not in self._has_plan and (
            owner in self.scenario.sbvpp or owner in self.market_companies
        )

    def is_van(self, key: Key) -> bool:
        """Whether a route plan brought it, and a market or a tariff timed it."""
        return key in self._planned_kwh

    def is_session(self, owner: str, session_id: str) -> bool:
        """Whether it belongs in sessions.csv. Guests, rental cars and vans that follow their plan do not."""
        return (owner, session_id) in self.sessions or self._has_only_sessions(owner)

    def _take_readings(self, owner: str, batch: MeterReadings) -> None:
        for reading in batch.readings:
            self.chargers[owner, reading.charger_id] = None
            if (owner, reading.session_id) in self.real_sessions:
                session = self.sessions[owner, reading.session_id]
                session.departure = max(session.departure, reading.end)
                session.energy_kwh = round(session.energy_kwh + reading.power_kw * reading.hours, 9)
                session.max_power_kw = max(session.max_power_kw, reading.power_kw)
            elif (key := (owner, reading.session_id)) in self._planned_kwh:
                # A van is not full when it has what was planned, so it may take a little more.
                self._planned_kwh[key] += reading.power_kw * reading.hours
                self.sessions[key].energy_kwh = max(self.sessions[key].energy_kwh, self._planned_kwh[key])
        self.readings[owner].extend(compacted(reading) for reading in batch.readings if reading.power_kw)
        if book := self.reserve.get(owner):
            book.take_readings(r for r in batch.readings if self.is_session(owner, r.session_id))
        if owner in self.market_companies:
            self.position.take_readings(r for r in batch.readings if self.is_session(owner, r.session_id))

    def _take_bookings(self, owner: str, batch: Bookings, now: datetime) -> None:
        """A simulated car leaves when it is booked to."""
        booked = {booking.charger_id: booking for booking in batch.bookings}
        for key in self.controlled:
            session = self.sessions[key]
            booking = booked.get(session.charger_id) if key[0] == owner else None
            if booking and session.arrival <= now < min(session.departure, booking.departure):
                priority = session.priority if booking.priority == 1 else booking.priority
                facts = {"departure": booking.departure, "priority": priority}
                self.sessions[key] = session.model_copy(update=facts)
                if booking.energy_kwh is not None:
                    self._booked_kwh[key] = min(booking.energy_kwh, session.energy_kwh)

    def _take_records(self, header: Header, batch: Records) -> None:
        self.records.extend((header, record) for record in batch.records)
        # What was booked for a real car is known only from its site's record, when it has left.
        for record in batch.records:
            need = record.planned
            is_booked = record.entity == "need" and need["source"] == "booking" and need.get("is_exact")
            if is_booked and isinstance(wanted_kwh := need["energy_kwh"], float):
                self._booked_kwh[header.source, record.id] = wanted_kwh

    def _take_restrictions(self, orders: Restrictions, now: datetime) -> None:
        for cap in orders.imposed:
            self._replace_restriction(cap.restriction_id, [cap], now)
        for restriction_id in orders.lifted:
            self._replace_restriction(restriction_id, [], now)

    def _replace_restriction(self, restriction_id: str, caps: list[Restriction], now: datetime) -> None:
        """Second thoughts do not change what was in force before them."""
        if earlier := [cap for cap in self.restrictions.values() if cap.restriction_id == restriction_id]:
            if clip(earlier, since=now) == clip(caps, since=now):
                return
            for cap in earlier:
                del self.restrictions[restriction_id, cap.start]
            caps = clip(earlier, until=now) + clip(caps, since=now)
        self.restrictions |= {(restriction_id, cap.start): cap for cap in caps}
