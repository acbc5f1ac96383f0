"""The simulator as a bus participant: it plays the script, moves the world and reports like real devices."""

from datetime import datetime, timedelta
from functools import cached_property

from fleetvpp.agents.runtime.role import Role
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.actions import Action, ClockPace, TimedAction
from fleetvpp.protocol.messages.chargers import ChargerStates
from fleetvpp.protocol.messages.charging_slots import ChargingRequests, ChargingSlots
from fleetvpp.protocol.messages.devices import EndDeviceControls, EndDeviceEvents, MeterReadings, Session
from fleetvpp.protocol.messages.flexibility import SessionHistory
from fleetvpp.protocol.messages.grid import Restrictions
from fleetvpp.protocol.messages.market import EnergyBid, RegulationBid, ReserveBid, TradeOrders
from fleetvpp.protocol.messages.outside import (
    Arrival,
    DayAheadPrices,
    Incident,
    OutsideEvent,
    OutsideEvents,
    PrivateRequest,
    RegulationCall,
    ReserveCall,
    RestrictionOrder,
    RouteConditions,
)
from fleetvpp.protocol.messages.planning import DepotPlan, VehicleReports
from fleetvpp.protocol.quarters import DAY, QUARTER, next_quarter_start
from fleetvpp.protocol.scenario.names import AGGREGATOR, CONSOLE, EVPP, OPERATOR, SIMULATOR
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator import actions
from fleetvpp.simulator.buildings import BuildingMeter
from fleetvpp.simulator.market import published
from fleetvpp.simulator.script import Script
from fleetvpp.simulator.vehicles import SimulatedVehicle, Visit
from fleetvpp.simulator.world import PRIVATE, World, first_world

# A large fleet's history would not fit in one MQTT message.
EVENTS_PER_NOTE = 20_000


class Simulator(Role[World]):
    def __init__(self, setup: Setup) -> None:
        super().__init__(SIMULATOR, first_world(setup))
        self._setup = setup
        scenario = self._scenario = setup.scenario
        self._cars = scenario.simulator.cars
        self._watches_cars = not self._cars.are_ideal
        self._buildings = {name: BuildingMeter(name, loads) for name, loads in setup.buildings.items()}
        self.on(EndDeviceControls, [*scenario.sbvpp, *scenario.dvpp], self._take_controls)
        self.on(DepotPlan, [*setup.depots, *scenario.rental_companies], self._take_plan)
        self.on(ChargingSlots, scenario.rvpp, self._take_slots)
        self.on(Action, (OPERATOR, CONSOLE), self._take_action)
        self.on(ClockPace, (OPERATOR, CONSOLE), lambda _: None)  # The clock records nothing, so we do.
        self.on(
            EnergyBid,
            [AGGREGATOR],
            lambda m: self.state.market.take_energy_bid(m.payload, self.now, scenario),
        )
        self.on(
            ReserveBid,
            [AGGREGATOR],
            lambda m: self.state.market.take_reserve_bid(m.payload, self.now, scenario),
        )
        self.on(
            RegulationBid,
            [AGGREGATOR],
            lambda m: self.state.regulation_market.take_bid(m.payload, self.now, scenario),
        )
        self.on(TradeOrders, [AGGREGATOR], self._take_orders)

    def _take_orders(self, message: Message[TradeOrders]) -> None:
        trades = self.state.curve_market.fill(message.payload, self.now, self._scenario)
        self.send(AGGREGATOR, trades, correlation_id=message.header.message_id)

    def adapt(self) -> None:
        self.state.adapt(self._setup, self.now)
        self.wake_by(self.now)

    def after_upgrade(self) -> None:
        if self._companies_with_vehicles:
            self.state.is_from_release_0_2 = True
            self.wake_by(self.now)

    @property
    def _companies_with_vehicles(self) -> list[str]:
        return list(dict.fromkeys((*self._setup.depots, *self._scenario.rental_companies)))

    def _take_controls(self, message: Message[EndDeviceControls]) -> None:
        self._catch_up()
        for control in message.payload.controls:
            self.state.chargers[message.header.source].obey(control, self.now)
        if self._watches_cars and self.state.in_control:
            self._set_timer()

    def _take_plan(self, message: Message[DepotPlan]) -> None:
        self._catch_up()
        company = message.header.source
        planned_kwh = {trip.route_id: trip.energy_kwh * trip.parts for trip in message.payload.trips}
        self.state.planned_kwh.setdefault(company, {}).update(planned_kwh)
        for vehicle in self.state.vehicles[company].values():
            vehicle.follow(message.payload, company, self.now)
        self._set_timer()

    def _take_slots(self, message: Message[ChargingSlots]) -> None:
        self._catch_up()
        for slot in message.payload.slots:
            request = slot.request
            visit = Visit(start=slot.start, end=slot.end, plug_id=slot.plug_id, owner=slot.owner)
            car = SimulatedVehicle(
                vehicle_id=request.vehicle_id,
                capacity_kwh=request.energy_kwh,
                level_kwh=0,
                max_power_kw=request.max_power_kw,
            )
            self.state.vehicles[PRIVATE].setdefault(request.request_id, car).agenda = [visit]
        for refusal in message.payload.refusals:
            if (gone := self.state.vehicles[PRIVATE].get(refusal.request_id)) and not gone.under_way:
                gone.agenda = []
        self._set_timer()

    def _take_action(self, message: Message[Action]) -> None:
        self.state.actions.append(
            actions.schedule(message.payload, self.now, self._setup, self.state.changes)
        )
        self._set_timer()

    def _catch_up(self) -> None:
        """On the wall clock mail may come before a timer that is due, and must not act on the past."""
        if self.state.wake_at and self.state.wake_at < self.now:
            self.state.wake_at = None
            self.wake()

    def wake(self) -> None:
        if self.state.is_from_release_0_2:
            self._play_after_upgrade()
        else:
            self._play_until_now()
        self._report()
        self._set_timer()

    def _play_after_upgrade(self) -> None:
        """Release 0.2.0's depots and rental companies ignored plug-ins, so they are told of them again."""
        state = self.state
        state.is_from_release_0_2 = False
        plugged = {company: state.vehicles_at(company) for company in self._companies_with_vehicles}
        self._play_until_now()
        for company in plugged:
            state.chargers[company].read_meters(self.now)
        self._report()  # The old readings come before the new plug-ins.
        for company, vehicles in plugged.items():
            state.chargers[company].begin_anew(vehicles, self.now)

    def _play_until_now(self) -> None:
        state = self.state
        state.control_from = state.control_from or max(self.now, self._scenario.starts_at)
        self._read_buildings()
        played: list[OutsideEvent] = []
        if not state.in_control:
            self._warm_up(state.control_from, played)
        while state.in_control and (moment := self._next_change()) and moment <= self.now:
            moment = max(moment, state.played_until or moment)
            state.move_vehicles(moment, self._setup)
            played += self._play_script(moment + timedelta.resolution)
            for chargers in state.chargers.values() if self._watches_cars else ():
                chargers.watch_cars(moment)
        state.played_until = self.now
        for first in range(0, len(played), EVENTS_PER_NOTE):
            self.note(OutsideEvents(events=played[first : first + EVENTS_PER_NOTE]))
        if state.read_meters_at and state.read_meters_at <= self.now:
            state.read_meters_at = next_quarter_start(self.now)
            for chargers in state.chargers.values():
                chargers.read_meters(self.now)

    def _read_buildings(self) -> None:
        read_at = self.state.buildings_read_at
        for company, meter in self._buildings.items():
            last = read_at.get(company)
            if last is None or meter.next_report(last) <= self.now:
                read_at[company] = self.now
                if readings := meter.report(last, self.now):
                    self.send(company, readings)

    def _warm_up(self, control_from: datetime, played: list[OutsideEvent]) -> None:
        state, until = self.state, min(self.now + timedelta(seconds=1), control_from)
        played += self._play_script(until)
        histories: dict[str, list[Session]] = {}
        for event in played:
            if isinstance(event, Arrival):
                histories.setdefault(event.owner, []).append(event.session)
                if event.session.departure > control_from:
                    state.early_arrivals.append(event)
        for owner, sessions in histories.items():
            self.send(owner, SessionHistory(sessions=sessions, until=until))
        if self.now >= control_from:
            for arrival in state.early_arrivals:
                self._plug_in(arrival)
                state.chargers[arrival.owner].charge_uncontrolled(arrival.session, control_from)
            state.early_arrivals, state.in_control, state.read_meters_at = [], True, control_from

    @cached_property
    def _script(self) -> Script:
        """Made on first use, since a host puts the stored state in place after the role is made."""
        return Script(self._setup, self.state.played_until, self.state.checkpoints)

    def _play_script(self, before: datetime) -> list[OutsideEvent]:
        played = self._script.take_before(before)
        while self.state.actions and self.state.actions[0].time < before:
            played.append(self.state.actions.pop(0))
        for event in played:
            self._play(event)
        return played

    def _play(self, event: OutsideEvent) -> None:
        state = self.state
        match event:
            case Arrival():
                state.market.observe(event.time, event.session.reachable_kwh)
                if state.in_control:
                    self._plug_in(event)
            case RouteConditions():
                state.energy_factors.setdefault(event.owner, {})[event.route_id] = event.energy_factor
            case Incident() if event.owner in state.changes:
                state.changes[event.owner].take(event.changes, self._setup.depots[event.owner])
                self.send(event.owner, event.changes)
            case PrivateRequest() if retailer := self._scenario.rvpp_of(event.request.customer):
                self.send(retailer, ChargingRequests(requests=[event.request]))
            case DayAheadPrices():
                for company in self._scenario.price_takers:
                    self.send(company, published(event, self._scenario))
                if self._scenario.has_market and event.day >= self._scenario.start - DAY:
                    self._clear(event)
            case RegulationCall() if signal := state.regulation_market.signal(event):
                self.send(AGGREGATOR, signal, expires=signal.end)
            case ReserveCall() if activation := state.market.activate(event):
                self.send(AGGREGATOR, activation, expires=next_quarter_start(activation.time))
            case RestrictionOrder():
                self.send(EVPP, Restrictions(imposed=[event.restriction]), expires=event.restriction.end)
            case TimedAction():
                # A booking changes what a car can take or give, but not for the time that has passed.
                if event.action.bookings and (chargers := state.chargers.get(event.action.agent)):
                    chargers.read_meters(event.time)
                if actions.change_world(event, self._setup, state.changes, state.chargers):
                    self.send(event.action.agent, event.action.order)

    def _plug_in(self, arrival: Arrival) -> None:
        discharge = self._scenario.sbvpp[arrival.owner].discharge
        car = self._cars.car(arrival.session.session_id, arrival.session.max_power_kw)
        self.state.chargers[arrival.owner].plug_in_session(arrival.session, discharge, car)

    def _clear(self, prices: DayAheadPrices) -> None:
        state, scenario = self.state, self._scenario
        if config := scenario.simulator.curves:
            for curves in state.curve_market.publish(prices, config, scenario):
                if scenario.aggregator.bidding:
                    self.send(AGGREGATOR, curves)
            bid = state.market.bids.pop(prices.day, None)
            self.send(AGGREGATOR, state.curve_market.clear(prices.day, bid, scenario))
        else:
            self.send(AGGREGATOR, state.market.clear(prices, scenario))
        if award := state.regulation_market.award(prices.day, self.now, scenario):
            self.send(AGGREGATOR, award)

    def _next_change(self) -> datetime | None:
        moments = [self._script.next_time, *self.state.next_changes()]
        if self._watches_cars:
            moments += [chargers.next_sighting for chargers in self.state.chargers.values()]
        return min(filter(None, moments), default=None)

    def _set_timer(self) -> None:
        state, scenario = self.state, self._scenario
        moments = [self._next_change(), state.read_meters_at]
        for company, meter in self._buildings.items():
            moments.append(meter.next_report(state.buildings_read_at.get(company, self.now)))
        if not state.in_control:
            # History can wait; before the start, only the market has to be on time.
            market = (scenario.prices_published_at(scenario.start), scenario.starts_at - QUARTER)
            moments = [state.control_from, *(moment for moment in market if moment > self.now)]
        for moment in moments:
            if moment:
                self.wake_by(max(moment, self.now))

    def _report(self) -> None:
        for owner, chargers in self.state.chargers.items():
            # A simulated guest may visit a real site, whose gateway alone says what its chargers do.
            is_heard = not self._scenario.has_real_chargers(owner)
            if chargers.events and is_heard:
                self.send(owner, EndDeviceEvents(events=chargers.events))
            if chargers.readings and is_heard:
                self.send(owner, MeterReadings(readings=chargers.readings))
            if self._watches_cars and self.state.in_control and owner in self._scenario.sbvpp and is_heard:
                self._report_states(owner)
            chargers.events = []
            chargers.readings = []
            chargers.states = {}
        for company in self._companies_with_vehicles:
            vehicles = self.state.vehicles[company].values()
            if reports := [report for vehicle in vehicles for report in vehicle.reports]:
                self.send(company, VehicleReports(reports=reports))
            for vehicle in vehicles:
                vehicle.reports = []

    def _report_states(self, company: str) -> None:
        chargers = self.state.chargers[company]
        building_kw = self._buildings[company].power_kw(self.now) if company in self._buildings else 0.0
        headroom_kw = max(0.0, round(self._scenario.sbvpp[company].limit_kw - building_kw, 6))
        if chargers.states or headroom_kw != chargers.told_headroom_kw:
            chargers.told_headroom_kw = headroom_kw
            states = ChargerStates(
                site=company,
                headroom_kw=headroom_kw,
                building_kw=max(0.0, building_kw),
                chargers=list(chargers.states.values()),
            )
            self.send(company, states)
