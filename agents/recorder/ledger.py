"""What a recording says happened: sessions, meter readings, the market position and the trips driven."""

from collections import Counter, defaultdict
from datetime import datetime, timedelta
from typing import Any

from fleetvpp.agents.aggregator.position import Position
from fleetvpp.agents.community.run_results import CommunityLedger
from fleetvpp.agents.recorder.compact import compacted
from fleetvpp.agents.recorder.markets import MarketRecords
from fleetvpp.protocol.envelope import Header, Message
from fleetvpp.protocol.messages.chargers import Bookings
from fleetvpp.protocol.messages.charging_slots import ChargingRequests, ChargingSlots, Refusal, Slot
from fleetvpp.protocol.messages.devices import (
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Session,
)
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.messages.grid import Restriction, Restrictions
from fleetvpp.protocol.messages.market import Activation, Schedule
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
from fleetvpp.protocol.quarters import quarter_of, quarter_start
from fleetvpp.protocol.scenario import AGGREGATOR, SIMULATOR
from fleetvpp.protocol.setup import Setup

# A driver does not notice less.
SHORT_KWH = 0.01
SECOND = timedelta(seconds=1)

Key = tuple[str, str]  # An owner, and one of its own ids.


class Ledger:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.scenario = setup.scenario
        self.sessions: dict[Key, Session] = {}
        self.controlled: set[Key] = set()  # The sessions that are not only history.
        self.real_sessions: dict[Key, bool] = {}  # Whether each is still plugged in.
        self.booked_kwh: dict[Key, float] = {}  # Where that differs from the session's own.
        self.readings: dict[str, list[IntervalReading]] = defaultdict(list)  # by owner
        self.chargers: dict[Key, None] = {}
        self.position = Position()
        self.markets = MarketRecords(self)
        self.restrictions: dict[str, Restriction] = {}
        self.vehicle_reports: dict[str, list[VehicleReport]] = defaultdict(list)  # by company
        self.plans: dict[str, DepotPlan] = {}  # Each company's last.
        self.bookings: dict[Key, Slot | Refusal] = {}
        self.prioritisations: Counter[str] = Counter()
        self.decision_seconds: list[float] = []
        self.pids: dict[str, int] = {}
        self.records: list[tuple[Header, Record]] = []
        self.route_changes: dict[str, list[DepotChanges]] = defaultdict(list)  # by company
        self.set_aside = 0
        self.community = CommunityLedger(self.scenario)
        self._market_companies = set(self.scenario.market_companies)
        self.span: range | None = None  # Set by a study, which has no turns to tell it from.
        self._began: datetime | None = None
        self._metered_until: datetime | None = None
        for company, depot in setup.depots.items():
            self.chargers |= {(company, plug.plug_id): None for plug in depot.plugs}
        for name, site in (
            item for gateway in self.scenario.gateway.values() for item in gateway.sites.items()
        ):
            self.chargers |= {(self.scenario.owner_of(name), key): None for key in site.chargers}
        for name, dvpp in self.scenario.dvpp.items():
            self.chargers |= {
                (name, p.plug_id): None for feeder in dvpp.feeders.values() for p in feeder.plugs
            }

    @property
    def quarters(self) -> range:
        """Those under the plant's control whose meters have all been read."""
        if self.span is not None:
            return self.span
        first = quarter_of(max(self.scenario.starts_at, self._began or self.scenario.starts_at))
        until = self._metered_until or quarter_start(first)
        return range(first, max(first, quarter_of(min(until, self.scenario.ends_at or until))))

    def shortfalls_kwh(self) -> dict[Key, float]:
        """The sessions that left with less than charging on arrival would have given."""
        lack_kwh = {key: self.sessions[key].reachable_kwh for key in self.sessions if key in self.controlled}
        for key in (key for key in self.booked_kwh if key in self.sessions):
            lack_kwh[key] = (
                self.sessions[key].model_copy(update={"energy_kwh": self.booked_kwh[key]}).reachable_kwh
            )
        for owner in self._market_companies:
            for reading in self.readings[owner]:
                if (owner, reading.session_id) in lack_kwh:
                    lack_kwh[owner, reading.session_id] -= reading.power_kw * reading.hours
        for key, kwh in self.markets.losses_kwh().items():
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
            self.community.take(entry)
            self.markets.take(entry)
            return
        self.pids[entry.agent] = entry.pid
        # Both wake at every quarter-hour.
        if entry.woken and entry.agent == (SIMULATOR if self.scenario.simulator.enabled else AGGREGATOR):
            self._began, self._metered_until = self._began or entry.time, entry.time
        if entry.woken and entry.agent == AGGREGATOR and entry.time >= self.scenario.starts_at:
            self.decision_seconds.append(entry.seconds)

    def _take_real_event(self, owner: str, event: EndDeviceEvent, max_power_kw: float) -> None:
        """A real charger states no need, so its session is what turns out to happen."""
        ids, end = event.model_dump(include={"session_id", "charger_id"}), event.time + SECOND
        first = Session(arrival=event.time, departure=end, energy_kwh=0, max_power_kw=max_power_kw, **ids)
        session = self.sessions.setdefault((owner, event.session_id), first)
        session.departure = max(session.departure, event.time)
        self.real_sessions[owner, event.session_id] = event.kind == "plugged"

    def _take_readings(self, owner: str, batch: MeterReadings) -> None:
        for reading in batch.readings:
            self.chargers[owner, reading.charger_id] = None
            if (owner, reading.session_id) in self.real_sessions:
                session = self.sessions[owner, reading.session_id]
                session.departure = max(session.departure, reading.end)
                session.energy_kwh = round(session.energy_kwh + reading.power_kw * reading.hours, 9)
                session.max_power_kw = max(session.max_power_kw, reading.power_kw)
        self.readings[owner] += [compacted(reading) for reading in batch.readings if reading.power_kw]
        if owner in self._market_companies:
            self.position.take_readings(batch)

    def _take_bookings(self, owner: str, batch: Bookings, now: datetime) -> None:
        """A simulated car leaves when it is booked to."""
        booked = {booking.charger_id: booking for booking in batch.bookings}
        for key in self.controlled:
            session = self.sessions[key]
            booking = booked.get(session.charger_id) if key[0] == owner else None
            if booking and session.arrival <= now < min(session.departure, booking.departure):
                self.sessions[key] = session.model_copy(update={"departure": booking.departure})
                if booking.energy_kwh is not None:
                    self.booked_kwh[key] = min(booking.energy_kwh, session.energy_kwh)

    def _take_need(self, owner: str, record: Record) -> None:
        wanted_kwh = record.planned["energy_kwh"]
        if (
            record.planned["source"] == "booking"
            and record.planned.get("is_exact")
            and isinstance(wanted_kwh, float)
        ):
            self.booked_kwh[owner, record.id] = wanted_kwh

    def _take_message(self, message: Message[Any]) -> None:
        source, destination, payload = message.header.source, message.header.destination, message.payload
        match payload:
            case SessionHistory() if source == SIMULATOR:
                self.sessions |= {(destination, session.session_id): session for session in payload.sessions}
            case EndDeviceEvents():
                for event in payload.events:
                    self.chargers[destination, event.charger_id] = None
                    if event.need:
                        self.sessions[destination, event.session_id] = event.need
                        self.controlled.add((destination, event.session_id))
                    elif event.max_power_kw and destination in self._market_companies:
                        self._take_real_event(destination, event, event.max_power_kw)
            case MeterReadings() if source == SIMULATOR or source in self.scenario.gateway:
                self._take_readings(destination, payload)
            case Bookings() if source == SIMULATOR:
                self._take_bookings(destination, payload, message.header.timestamp)
            case Schedule():
                self.position.take_schedule(payload)
            case Activation():
                self.position.take_activation(payload)
            case Restrictions():
                self.restrictions |= {
                    restriction.restriction_id: restriction for restriction in payload.imposed
                }
            case VehicleReports():
                self.vehicle_reports[destination] += payload.reports
            case DepotPlan():
                self.plans[source] = payload
            case ChargingSlots():
                # A private EV's answer passes through its retailer, so it is seen twice.
                holder = source if destination == self.scenario.drivers else destination
                self.bookings |= {(holder, slot.request.request_id): slot for slot in payload.slots}
                self.bookings |= {(holder, refusal.request_id): refusal for refusal in payload.refusals}
            case Prioritisation():
                self.prioritisations[source] += 1
            case Records():
                self.records += [(message.header, record) for record in payload.records]
                for record in (record for record in payload.records if record.entity == "need"):
                    self._take_need(source, record)
            case DepotChanges():
                self.route_changes[destination].append(payload)
            case ChargingRequests():
                for request_id in payload.withdrawn:
                    self.bookings.pop((source, request_id), None)
            case SetAside():
                self.set_aside += 1
