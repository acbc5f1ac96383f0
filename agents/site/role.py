"""The SBVPP. It keeps the stays, asks its parts for needs, room and wishes, and orders by one schedule."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site import orders, records
from fleetvpp.agents.site.memory import Outlook
from fleetvpp.agents.site.parts.feeder import Feeder
from fleetvpp.agents.site.parts.market import FORECAST_EVERY, Market
from fleetvpp.agents.site.parts.needs import Needs
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.state import SiteState
from fleetvpp.agents.site.stay import Stay
from fleetvpp.agents.site.upgrade import from_version_1
from fleetvpp.optimizers.charging.problem import Problem
from fleetvpp.optimizers.charging.scheduler import schedule
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.chargers import ChargerStates, Stays, StayState
from fleetvpp.protocol.messages.charging_slots import Tariffs
from fleetvpp.protocol.messages.devices import EndDeviceControls, EndDeviceEvents, MeterReadings, Session
from fleetvpp.protocol.messages.flexibility import FlexibleSessions, SessionHistory
from fleetvpp.protocol.messages.planning import DepotPlan, VehicleReports
from fleetvpp.protocol.quarters import at_second, next_quarter_start
from fleetvpp.protocol.scenario.names import AGGREGATOR, OPERATORS
from fleetvpp.protocol.setup import Setup

# A gateway takes over after five minutes without a word.
SPEAK_EVERY = timedelta(minutes=1)
# Less than these is not worth a record, or a new route plan.
SOONER_KWH = 0.1
SHORT_KWH = 0.5


class Site(Role[SiteState]):
    def __init__(self, name: str, setup: Setup) -> None:
        scenario = self._scenario = setup.scenario
        super().__init__(name, SiteState(wake_at=scenario.begins_at), scenario.seed)
        self._config = scenario.sbvpp[name]
        self._devices = scenario.gateway_of(name)
        gateway = scenario.gateway.get(self._devices)
        caps = (scenario.aggregator.max_pauses, gateway.max_pauses if gateway else None)
        self._max_pauses = min((cap for cap in caps if cap is not None), default=None)
        self._outlook = Outlook(scenario.zone)
        self.on(SessionHistory, OPERATORS, self._take_history)
        self.on(EndDeviceEvents, [self._devices], self._take_events)
        self.on(MeterReadings, [self._devices], self._take_readings)
        self.on(ChargerStates, [self._devices], self._take_states)
        self.on(Tariffs, scenario.rvpp, lambda _: None)  # Only a depot's own plan has a use for them.

        depot = setup.depots.get(name)
        self._room = Room(self, scenario, depot.limits if depot else [])
        self._plans = _plans(self, setup, self._room)
        if self._plans:
            self.on(VehicleReports, [scenario.drivers_of(name)], self._take_reports)
        self._needs = Needs(self, scenario, self._plans)
        self._feeder = Feeder(self, scenario, self._room, self._plans, self._outlook, self._take_room)
        self._market = (
            Market(self, scenario, self._room, self._pose) if name in scenario.market_companies else None
        )
        self._tariff = None
        if self._config.tariff:
            from fleetvpp.agents.site.parts.tariff import (
                Tariff,  # Each part's solvers load only where it is used.
            )

            self._tariff = Tariff(self, scenario, self._room, self._config.tariff)
        self._reserve = None
        if self._config.offer_reserve:
            from fleetvpp.agents.site.parts.reserve import Reserve

            self._reserve = Reserve(self, scenario, self._pose)
        optional = filter(None, (self._market, self._tariff, self._reserve))
        self._parts = [self._room, *self._plans, self._needs, *optional]

    def upgraded_state(self, stored: dict[str, Any]) -> dict[str, Any]:
        return from_version_1(stored, self._config.discharge)

    def after_upgrade(self) -> None:
        """The journal's turns may now have decided otherwise than when they were first taken."""
        self.state.must_repeat_orders = self.state.has_new_plan = True
        self._room.reschedule()

    def adapt(self) -> None:
        for part in self._parts:
            part.adapt()
        self.state.forecast_at = self.now
        self._room.reschedule()

    def _learn(self, sessions: Sequence[Session]) -> None:
        self.state.memory.learn(sessions, self._scenario.zone, self.now)
        if self._market:
            self._market.learn(sessions)

    def _is_news(self, session: Session) -> bool:
        return self.state.history_until is None or session.arrival >= self.state.history_until

    def _take_history(self, message: Message[SessionHistory]) -> None:
        self._learn(message.payload.sessions)
        self.state.history_until, self.state.tariff.foreseen_on = message.payload.until, None
        if self._market:
            self.state.market.told_at = None
            self._market.tell_outlook(None)
            self.send(AGGREGATOR, message.payload)
        self._feeder.send_forecast()

    def _take_events(self, message: Message[EndDeviceEvents]) -> None:
        state, changes, stated = self.state, FlexibleSessions(), []
        for event in message.payload.events:
            if event.kind == "plugged":
                is_new = event.session_id not in state.stays
                stay = self._needs.open(event)
                if is_new and not stay.is_guess:
                    stated.append(stay.session)
                    stay.is_offered = self._market is not None
                self._feeder.take_arrival(stay)
            elif event.session_id in state.stays:
                stay = state.stays[event.session_id]
                stay.left_at = event.time
                changes.closed += [event.session_id] * stay.is_offered
                stay.is_offered = False
            else:
                continue
            self._room.reschedule()
        self._learn([session for session in stated if self._is_news(session)])
        if self._market and (stated or changes.closed):
            changes.opened = stated
            self.send(AGGREGATOR, changes)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        stays, readings, traded = self.state.stays, message.payload.readings, []
        for reading in readings:
            if stay := stays.get(reading.session_id):
                stay.take_reading(reading)
                if stay.need:
                    self.wake_by(self.now)
                if reading.power_kw < 0:
                    self._room.reschedule()
                if stay.is_full and not (stay.depth_kwh or stay.profile or stay.need):
                    records.keep(self, stays.pop(reading.session_id))
            source = stay.need.source if stay and stay.need else None
            if (self._market or self._reserve or self._config.regulation) and source not in (
                "guest",
                "rental",
            ):
                traded.append(reading)
        for part in self._parts:
            part.take_readings(readings)
        if traded:
            self.send(AGGREGATOR, MeterReadings(readings=traded))

    def _take_states(self, message: Message[ChargerStates]) -> None:
        self._room.take_states(message.payload)
        self._needs.take_states(message.payload)

    def _take_reports(self, message: Message[VehicleReports]) -> None:
        for report in message.payload.reports:
            if not any(plan.take_report(report) for plan in self._plans):
                raise ValueError(f"{report.vehicle_id!r} is not one of the depot's vehicles")

    def _take_room(self, message: Message[Any]) -> None:
        for plan in self._plans:
            plan.take_room()
        if self._market:
            self._market.tell_room(message.header.message_id)
        self._room.reschedule()

    def wake(self) -> None:
        state = self.state
        self._end_stays()
        for part in self._parts:
            part.wake()
        changed = self._needs.revise()
        if changed:
            self.note(Stays(stays=[self._state_of(stay) for stay in changed]))
        if state.has_new_plan:
            self._publish_plan()
        if self._market:
            self._tell_market(self._market)
        state.has_new_plan = False
        stays = state.stays.values()
        is_due = state.schedule_at is not None and state.schedule_at <= self.now
        if is_due or changed or any(stay.is_real and orders.ends_short(stay, self.now) for stay in stays):
            self._schedule(repeat={id(stay) for stay in changed if stay.is_real})
        elif any(stay.is_real for stay in stays):
            self.send(self._devices, EndDeviceControls(controls=[]))
        if state.forecast_at is None or state.forecast_at <= self.now:
            self._feeder.send_forecast()
        for moment in (state.schedule_at, state.forecast_at):
            self.wake_by(moment or self.now + FORECAST_EVERY)
        if any(stay.is_real for stay in stays):
            self.wake_by(self.now + SPEAK_EVERY)

    def _end_stays(self) -> None:
        """A guessed session is learned once it is over, as it really was."""
        state, finished, ended = self.state, [], []
        for stay, left_at in [(stay, stay.left_at) for stay in state.stays.values() if stay.left_at]:
            del state.stays[stay.session.session_id]
            records.keep(self, stay)
            for plan in self._plans:
                plan.end_stay(stay)
            ended += [self._state_of(stay)] if stay.need else []
            if stay.vehicle_id and stay.peak_kw:
                state.memory.learn_power(stay.vehicle_id, stay.peak_kw)
            is_learned = stay.is_guess and not stay.is_planned and self._is_news(stay.session)
            if is_learned and left_at > stay.session.arrival:
                finished.append(records.as_it_was(stay))
        self._learn(finished)
        if ended:
            self.note(Stays(stays=ended))
        if finished and self._market:
            self.send(
                AGGREGATOR, SessionHistory(sessions=finished, until=state.history_until or at_second(0))
            )

    def _state_of(self, stay: Stay) -> StayState:
        return records.state_of(stay, self._scenario.timing_of(self.name))

    def _publish_plan(self) -> None:
        plan = DepotPlan(trips=[], charges=[], unserved={})
        for part in self._plans:
            part.add_to(plan)
        plan.charges.sort(key=lambda charge: charge.start)
        if self._plans:
            self.send(self._scenario.drivers_of(self.name), plan)
        self.state.forecast_at = self.now
        self._room.reschedule()

    def _tell_market(self, market: Market) -> None:
        stays, changes = self.state.stays.values(), FlexibleSessions()
        for stay in (stay for stay in stays if stay.discharge and stay.discharge.end <= self.now):
            stay.discharge = None
            market.reschedule()
        market.offer([stay for stay in stays if stay.need or not stay.is_offered], changes)
        if changes != FlexibleSessions():
            self.send(AGGREGATOR, changes)
        is_new = self.state.has_new_plan and self._plans
        market.tell_outlook(
            [*(stay for stay in stays if stay.is_planned), *self._upcoming()] if is_new else None
        )

    def _upcoming(self) -> list[Stay]:
        return [stay for plan in self._plans for stay in plan.upcoming()]

    def _wish_for(self, stay: Stay) -> orders.Wish:
        if stay.is_urgent:
            departure_s = orders.seconds(stay.session.departure)
            return orders.Wish(departure_s, [(0, departure_s, stay.session.max_power_kw)])
        if stay.need and stay.need.plan is not None:
            return orders.Wish.of(stay.need.plan, stay.session.departure)
        return self._market.wish_for(stay) if self._market else orders.NO_WISH

    def _pose(self, present: list[Stay]) -> Problem:
        """The problem's first cars are these stays, and then come those that plans have yet to bring."""
        stays, scenario = present + self._upcoming(), self._scenario
        wishes = [self._wish_for(stay) for stay in stays]
        cars, stretches = orders.posed(stays, wishes, self.now, self._config.min_current_a, self._max_pauses)
        newcomers = np.concatenate(
            (self._outlook.newcomers(self.state.memory, self.now), self._room.building_margin())
        )
        prices = self._tariff.prices() if self._tariff and scenario.timing_of(self.name) == "tariff" else None
        return Problem(
            orders.seconds(self.now), cars, self._room.for_schedule(), stretches, newcomers, prices
        )

    def _schedule(self, repeat: set[int]) -> None:
        state, now = self.state, self.now
        stays = list(state.stays.values())
        waiting = [
            stay
            for stay in stays
            if stay.discharge or stay.wants_energy(now) or (stay.need and stay.need.plan)
        ]
        profiles: dict[int, list[Any]] = {}
        state.schedule_at = None
        if waiting:
            problem = self._pose(waiting)
            result = schedule(self._reserve.with_calls(problem) if self._reserve else problem)
            cars = problem.cars[: len(waiting)]
            stretches = result.stretches[result.stretches["car"] < len(waiting)]
            always = [stay.is_planned for stay in waiting]
            profiles = dict(
                zip(map(id, waiting), orders.profiles_of(stretches, cars, now, always), strict=True)
            )
            self._wake_for(problem, waiting, profiles)
            if result.sooner_kwh > SOONER_KWH:
                self.keep("sooner", self.name, actual={"energy_kwh": round(result.sooner_kwh, 3)})
            if (result.short_kwh * (problem.cars["firm_kwh"] > 0)).sum() > SHORT_KWH:
                for plan in self._plans:
                    plan.take_shortfall()
        controls = [
            orders.order(
                stay, profiles.get(id(stay), []), now, state.must_repeat_orders or id(stay) in repeat
            )
            for stay in stays
        ]
        state.must_repeat_orders = False
        state.room.kept_revision = state.room.feeder_share.revision if state.room.feeder_share else None
        if any(controls) or any(stay.is_real for stay in stays):
            self.send(self._devices, EndDeviceControls(controls=list(filter(None, controls))))
        if waiting or any(stay.profile for stay in stays):
            self._room.reschedule(next_quarter_start(now))

    def _wake_for(self, problem: Problem, waiting: list[Stay], profiles: dict[int, list[Any]]) -> None:
        """A schedule is made again when a hold ends, and when a guessed need would be met."""
        holds_s = problem.cars["hold_s"][: len(waiting)]
        if (later_s := holds_s[holds_s > problem.now_s + 1]).size:
            self._room.reschedule(at_second(int(later_s.min())))
        for stay in waiting:
            if stay.need and not (stay.need.is_exact or stay.is_real) and profiles[id(stay)]:
                self._room.reschedule(profiles[id(stay)][-1].end)


def _plans(site: Role[SiteState], setup: Setup, room: Room) -> list[Part]:
    """The parts that plan for vehicles of the company's own. Their solvers load only where they are used."""
    scenario, plans = setup.scenario, list[Part]()
    if depot := setup.depots.get(site.name):
        from fleetvpp.agents.site.parts.regulation import Regulation
        from fleetvpp.agents.site.parts.routes import Routes
        from fleetvpp.agents.site.parts.vans import Vans

        vans = Vans(site, scenario, depot)
        routes = Routes(site, scenario, depot, room, vans)
        if terms := scenario.sbvpp[site.name].regulation:
            plans.append(Regulation(site, scenario, terms, routes, vans, room))
        plans += [routes, vans]
    if site.name in scenario.rental_companies:
        from fleetvpp.agents.site.parts.rentals import Rentals

        plans.insert(0, Rentals(site, setup, room))
    return plans
