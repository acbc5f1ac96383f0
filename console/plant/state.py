"""Takes a recording's entries one by one, and keeps the last two weeks."""

from collections import defaultdict, deque
from collections.abc import Iterable
from datetime import date, datetime
from typing import Any

from fleetvpp.agents.recorder.recording import Entry
from fleetvpp.agents.site.fleet.planned_need import guest_charges
from fleetvpp.console.plant.agents import Agent
from fleetvpp.console.plant.charging import Charging, Key
from fleetvpp.console.plant.depot import DepotDiary
from fleetvpp.console.plant.devices import Devices
from fleetvpp.console.plant.grid import Grid
from fleetvpp.console.plant.heard import Heard
from fleetvpp.console.plant.market import Market
from fleetvpp.console.plant.news import news_of
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.actions import ClockPace
from fleetvpp.protocol.messages.chargers import Bookings, ChargeNow, ChargerStates, RefusedChargers, Stays
from fleetvpp.protocol.messages.charging_slots import ChargingRequests, ChargingSlots, Refusal, Slot, Tariffs
from fleetvpp.protocol.messages.community import CommunityClearing, CommunitySettlement
from fleetvpp.protocol.messages.devices import EndDeviceControls, EndDeviceEvents, MeterReadings
from fleetvpp.protocol.messages.feeds import FeedHealth
from fleetvpp.protocol.messages.flexibility import FlexibleSessions
from fleetvpp.protocol.messages.grid import GridLimits, Restrictions
from fleetvpp.protocol.messages.planning import DepotChanges, DepotPlan, Prioritisation, VehicleReports
from fleetvpp.protocol.messages.runtime import SetAside, Silence, TurnRecord
from fleetvpp.protocol.quarters import DAY, drop_before
from fleetvpp.protocol.scenario.names import AGGREGATOR, RECORDER
from fleetvpp.protocol.setup import Setup

KEPT = 14 * DAY
KEPT_ACCOUNTS = 400 * DAY
KEPT_NEWS = 200
KEPT_REFUSED_CHARGERS = 100


class Plant:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.scenario = setup, setup.scenario
        self.entries = 0
        self.time: datetime | None = None  # Of the latest turn.
        self.pace = ClockPace()
        self.agents: dict[str, Agent] = defaultdict(Agent)
        self.charging = Charging(setup)
        self.devices = Devices()
        self.grid = Grid(self.scenario)
        self.market = Market()
        self.depots = {name: DepotDiary(depot) for name, depot in setup.depots.items()}
        self.tariffs: dict[str, Heard[Tariffs]] = {}  # by company
        # The vehicle of each request for a public plug.
        self.requested_for: dict[Key, Heard[str]] = {}
        self.slots: dict[Key, Heard[Slot | Refusal]] = {}  # by requester and request
        self.refused_chargers: dict[str, tuple[datetime, str]] = {}
        self.unserved_rentals: dict[str, dict[str, str]] = {}  # by company, then by request
        self.clearings: dict[date, CommunityClearing] = {}
        self.statements: dict[date, CommunitySettlement] = {}
        self.news: deque[tuple[datetime, str]] = deque(maxlen=KEPT_NEWS)
        self._market_companies = set(self.scenario.market_companies)
        self._forgot_at: datetime | None = None

    def take(self, entry: Entry) -> None:
        self.entries += 1
        if isinstance(entry, TurnRecord):
            self.time = max(entry.time, self.time or entry.time)
            self.agents[entry.agent].take_turn(entry)
            if self._forgot_at is None or self.time >= self._forgot_at + DAY:
                self._forget(self.time)
            return
        header = entry.header
        if header.sequence and header.destination != RECORDER:
            self.agents[header.destination].expect(header)
        self.news += ((header.timestamp, text) for text in news_of(entry, self.scenario))
        for take in (
            self._take_charging,
            self.market.take,
            self._take_plans,
            self._take_notes,
            self.devices.take,
        ):
            take(entry)

    def _take_charging(self, message: Message[Any]) -> None:
        header, payload, charging = message.header, message.payload, self.charging
        match payload:
            case EndDeviceEvents():
                for event in payload.events:
                    charging.take_event(header, event)
                self._follow_plan(header.destination, (event.session_id for event in payload.events))
            # What a company passes on to the aggregator has been counted already.
            case MeterReadings() if header.destination != AGGREGATOR:
                for reading in payload.readings:
                    self.grid.take_reading(charging.take_reading(header.destination, reading).site, reading)
                if header.destination in self._market_companies:
                    self.market.position.take_readings(charging.timed(header.destination, payload.readings))
                if book := self.market.regulation.get(header.destination):
                    book.take_readings(payload.readings)
            case EndDeviceControls():
                for control in payload.controls:
                    charging.take_control(header, control)
            case FlexibleSessions():
                for needs, is_guess in ((payload.opened, False), (payload.guessed, True)):
                    for need in needs:
                        charging.take_need(header.source, need, is_guess)
                for need in payload.resumed:
                    charging.take_refill(header, need)
            case Stays():
                for told in payload.stays:
                    charging.take_stay(header.source, told)
            case Bookings():
                for booking in payload.bookings:
                    charging.take_booking(header, booking)
            case ChargeNow():
                for charger_id in payload.charger_ids:
                    if (charger := charging.chargers.get((header.destination, charger_id))) and charger.stay:
                        charger.stay.hurried = header
            case ChargerStates() if payload.site in self.grid.capacity_kw:
                for state in payload.chargers:
                    charging.take_state(header, self.scenario.owner_of(payload.site), state)

    def _take_plans(self, message: Message[Any]) -> None:
        header, payload = message.header, message.payload
        source, destination = header.source, header.destination
        match payload:
            case Restrictions():
                self.grid.take_restrictions(header, payload, self.time or header.timestamp)
            case GridLimits():
                self.grid.take_limits(header, payload)
            case DepotPlan() if source in self.depots:
                self.depots[source].take_plan(header, payload)
                self._follow_plan(source, (key for owner, key in self.charging.stays if owner == source))
            case DepotPlan():
                self.unserved_rentals[source] = payload.unserved
            case DepotChanges() if destination in self.depots:
                self.depots[destination].take_changes(header, payload)
            case VehicleReports() if destination in self.depots:
                for report in payload.reports:
                    self.depots[destination].take_report(report)
            case Tariffs():
                self.tariffs[destination] = Heard(payload, header)
            case ChargingRequests():
                # A private EV's request is its retailer's, which may refuse it without asking a DVPP.
                holder = destination if destination in self.scenario.rvpp else source
                self.requested_for |= {
                    (holder, r.request_id): Heard(r.vehicle_id, header) for r in payload.requests
                }
                for request_id in payload.withdrawn:
                    self.requested_for.pop((holder, request_id), None)
                    self.slots.pop((holder, request_id), None)
            case ChargingSlots():
                holder = source if source in self.scenario.rvpp else destination
                self.slots |= {
                    (holder, slot.request.request_id): Heard(slot, header) for slot in payload.slots
                }
                self.slots |= {
                    (holder, refusal.request_id): Heard(refusal, header) for refusal in payload.refusals
                }

    def _follow_plan(self, company: str, session_ids: Iterable[str]) -> None:
        if company not in self.depots:
            return
        stays = (self.charging.stays.get((company, session_id)) for session_id in session_ids)
        if real := [stay for stay in stays if stay and stay.max_power_kw]:  # Only a gateway states it.
            slots = (slot for slot, _ in self.slots.values() if isinstance(slot, Slot))
            guests = guest_charges(slot for slot in slots if slot.owner == company)
            for stay in real:
                stay.follow_plan(self.depots[company], guests, self.charging.last_planned[company])

    def _take_notes(self, message: Message[Any]) -> None:
        source, time, payload = message.header.source, message.header.timestamp, message.payload
        match payload:
            case Prioritisation():
                self.agents[source].searches.append((time, payload))
            case SetAside():
                self.agents[source].set_aside += 1
                self.agents[source].last_set_aside = time, payload.reason
            case Silence() if payload.ended:
                self.agents[payload.peer].missed_by.pop(source, None)
            case Silence():
                self.agents[payload.peer].missed_by[source] = payload.since
            case FeedHealth():
                self.agents[source].feed_health = payload
            case RefusedChargers():
                refused = self.refused_chargers | {key: (time, why) for key, why in payload.reasons.items()}
                self.refused_chargers = dict(list(refused.items())[-KEPT_REFUSED_CHARGERS:])
            case CommunityClearing():
                self.clearings[payload.day] = payload
            case CommunitySettlement() if (
                payload.revision >= self.statements.get(payload.day, payload).revision
            ):
                self.statements[payload.day] = payload
            case ClockPace():
                self.pace = payload

    def _forget(self, now: datetime) -> None:
        self._forgot_at, before = now, now - KEPT
        self.grid.forget(before)
        self.charging.forget(before)
        self.market.forget(before)
        for diary in self.depots.values():
            diary.forget(before)
        drop_before(before.date(), self.clearings, self.statements)
        drop_before((now - KEPT_ACCOUNTS).date(), self.market.settlements)
        self.requested_for = {k: x for k, x in self.requested_for.items() if x.header.timestamp > before}
        self.slots = {k: x for k, x in self.slots.items() if x.header.timestamp > before}
