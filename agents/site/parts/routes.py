"""Plans a depot's routes: its prioritiser assigns vehicles, drivers and plugs, and again on any news."""

from datetime import timedelta
from functools import partial

from fleetvpp.agents.minute_grid import MINUTE, next_whole_minute
from fleetvpp.agents.prioritising import Prioritiser
from fleetvpp.agents.runtime.role import Role
from fleetvpp.agents.site.fleet.open_routes import OpenRoutes
from fleetvpp.agents.site.fleet.parking import withheld, without
from fleetvpp.agents.site.fleet.planned_need import guest_charges
from fleetvpp.agents.site.parts import guests
from fleetvpp.agents.site.parts.part import Part
from fleetvpp.agents.site.parts.room import Room
from fleetvpp.agents.site.parts.vans import SURPRISE_KWH, Vans
from fleetvpp.agents.site.planning.changes import summed
from fleetvpp.agents.site.planning.encoding import TOP_UP_TIME
from fleetvpp.agents.site.planning.planner import plan_jobs
from fleetvpp.agents.site.planning.route_energy import predicted_kwh
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.agents.site.state import DepotState, SiteState
from fleetvpp.agents.tariffs import prices_by_minute
from fleetvpp.optimizers.consumption import ObservedTrip
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.charging_slots import (
    ChargingRequests,
    ChargingSlots,
    GuestOffers,
    GuestRequests,
    Tariffs,
)
from fleetvpp.protocol.messages.devices import (
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import LoadBlock
from fleetvpp.protocol.messages.planning import (
    Charge,
    DepotChanges,
    DepotPlan,
    RouteExtension,
    Trip,
    VehicleReport,
)
from fleetvpp.protocol.quarters import DAY, HOUR
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OPERATORS


class Routes(Part):
    def __init__(
        self, site: Role[SiteState], scenario: Scenario, depot: Depot, room: Room, vans: Vans
    ) -> None:
        super().__init__(site, scenario)
        self.opens = max(scenario.starts_at, depot.settings.start or scenario.starts_at)
        self._timing = scenario.timing_of(site.name)
        # The bids for the first day are made on the day before, and must know its plan.
        self._first_plan_at = self._state.plan_at = (
            scenario.begins_at if self._timing == "market" else self.opens
        )
        self._original = depot
        self._room = room
        self._vans = vans
        self._prioritiser = Prioritiser(site, self.config)
        self._vehicles = {vehicle.vehicle_id: vehicle for vehicle in depot.vehicles}
        self._dvpps = list(filter(None, [scenario.distributor_of(site.name)]))
        site.on(DepotChanges, OPERATORS, self._take_changes)
        site.on(ChargingSlots, self._dvpps, self._take_slots)
        site.on(GuestRequests, self._dvpps, self._take_guest_requests)
        site.on(Tariffs, scenario.rvpp, self._take_tariffs)

    @property
    def _state(self) -> DepotState:
        return self.site.state.depot

    @property
    def depot(self) -> Depot:
        return self._state.changes.applied_to(self._original)

    def replan_soon(self) -> None:
        self._state.plan_at = max(self.now, self._first_plan_at)
        self.site.wake_by(self._state.plan_at)

    def take_room(self) -> None:
        self.replan_soon()

    def take_shortfall(self) -> None:
        """A new plan may find another van or time. If it does not, the next try waits an hour."""
        state = self._state
        state.plan_at = min(state.plan_at or self.now, max(self.now, (state.planned_at or self.now) + HOUR))
        self.site.wake_by(state.plan_at)

    def adapt(self) -> None:
        """Forgets what was planned for vehicles and plugs that the depot no longer has."""
        state, log = self._state, self._state.log
        plugs = {plug.plug_id for plug in self._original.plugs}
        log.trips = [trip for trip in log.trips if trip.vehicle_id in self._vehicles]
        log.charges = [c for c in log.charges if c.vehicle_id in self._vehicles and c.plug_id in plugs]
        state.guests.slots = {
            ticket: slot for ticket, slot in state.guests.slots.items() if slot.plug_id in plugs
        }
        state.windows, state.planned_at = [], None
        self.replan_soon()

    def _take_changes(self, message: Message[DepotChanges]) -> None:
        news = message.payload
        self._state.changes.take(news, self._original)
        for extension in news.extensions:
            self._extend_trip(extension)
        for closure in news.unavailable:
            self.site.state.regulation.stints = without(self.site.state.regulation.stints, closure, self.now)
        self.site.keep(
            "contingency",
            message.header.message_id,
            actual=news.model_dump(mode="json", exclude_defaults=True),
        )
        self.replan_soon()

    def _extend_trip(self, extension: RouteExtension) -> None:
        """A plan takes a begun trip as it is, so it is extended here, unless its van is back."""
        state, origin, route_id = self._state, next_whole_minute(self.now), extension.route_id
        begun = (trip for trip in state.log.trips if trip.route_id == route_id and trip.start <= origin)
        if (trip := max(begun, key=lambda trip: trip.part, default=None)) is None:
            return
        report = state.log.returns.get(trip.vehicle_id)
        if self.now < trip.end or report is None or report.time <= trip.start:
            trip.end += extension.minutes * MINUTE
            trip.energy_kwh += extension.energy_kwh
            if trip.part < trip.parts:
                state.extended_parts[route_id] = summed(state.extended_parts.get(route_id), extension)

    def take_report(self, report: VehicleReport) -> bool:
        log, efficiency = self._state.log, self.depot.settings.charge_efficiency
        if not (vehicle := self._vehicles.get(report.vehicle_id)):
            return False
        if report.event == "departed":
            log.departures[report.vehicle_id] = report
        elif report.event != "stranded":
            self._vans.log_present(report.vehicle_id)
            expected_kwh = log.level_kwh(vehicle, efficiency, report.time)
            if report.battery_kwh < expected_kwh - SURPRISE_KWH:
                self.replan_soon()
            log.returns[report.vehicle_id] = report
            self.site.keep(
                "vehicle",
                report.vehicle_id,
                {"battery_kwh": expected_kwh},
                {"battery_kwh": report.battery_kwh},
            )
            self._learn_from(report)
            if report.event == "returned" and (trip := log.trip_of(report)):
                trip.end = min(trip.end, report.time)
        return True

    def _learn_from(self, report: VehicleReport) -> None:
        log, depot = self._state.log, self.depot
        trip, departure = log.trip_of(report), log.departures.pop(report.vehicle_id, None)
        route = next((route for route in depot.routes if route.route_id == report.route_id), None)
        if not (trip and departure and route):
            return
        actual_kwh = departure.battery_kwh + report.outside_kwh - report.battery_kwh
        extension = self._state.changes.extensions.get(route.route_id)
        stated_kwh = (
            predicted_kwh(route, self._vehicles[report.vehicle_id], depot.settings, extension) / trip.parts
        )
        log.observe(ObservedTrip(trip.driver_id, route.zone, stated_kwh, actual_kwh))
        planned = trip.model_dump(mode="json", exclude_none=True) | {"energy_kwh": stated_kwh}
        actual = {
            "start": departure.time.isoformat(),
            "end": report.time.isoformat(),
            "energy_kwh": actual_kwh,
        }
        self.site.keep("route", route.route_id, planned, actual)

    def _take_slots(self, message: Message[ChargingSlots]) -> None:
        self._state.outside.take_answers(message.payload)
        self.replan_soon()

    def _take_tariffs(self, message: Message[Tariffs]) -> None:
        self._state.tariff = message.payload.periods
        self.replan_soon()

    def _take_guest_requests(self, message: Message[GuestRequests]) -> None:
        state, asked = self._state, message.payload
        for ticket in asked.withdrawn:
            if state.guests.slots.pop(ticket, None) or state.guests.requests.pop(ticket, None):
                self.replan_soon()
        if self.depot.settings.accepts_guests and self.now >= self.opens:
            state.guests.requests |= asked.requests
            self.replan_soon()
        elif asked.requests:
            self.site.send(message.header.source, GuestOffers(declined=list(asked.requests)))

    def wake(self) -> None:
        state = self._state
        if state.plan_at is None or state.plan_at <= self.now:
            state.plan_at = self.now + self.depot.settings.horizon_hours * HOUR / 2
            if self._timing == "market":
                today = self.now.astimezone(self.scenario.zone).date()
                before_bids = (self.scenario.plans_at(today + days * DAY) for days in (1, 2))
                state.plan_at = min(state.plan_at, *(moment for moment in before_bids if moment > self.now))
            self._plan()
        self.site.wake_by(state.plan_at)

    def _plan(self) -> None:
        state, depot = self._state, self.depot
        self._vans.log_present(*self._vehicles)
        offers, requests = GuestOffers(), ChargingRequests()
        last_trips = state.log.keep_what_has_begun(self.now, next_whole_minute(self.now))
        at_risk = self._see_to_stops(depot, requests)
        by_driver, by_zone = state.log.factors()
        situation = self._situation(depot, last_trips, by_driver)

        # Guests who come first are placed before the depot's own plan, and others in what it leaves.
        guest_search = self._prioritiser.search("guests over plugs")
        guests.refit(state.guests, self.site.name, situation, self.now, offers)
        if depot.settings.guests_first:
            guests.admit(state.guests, self.site.name, situation, state.log.charges, guest_search, offers)
        situation.charges = self.all_charges()
        jobs, left_out = self._open_routes(situation, by_zone).jobs(requests)
        schedule = plan_jobs(
            situation, jobs, self._prioritiser.search("routes over vehicles, drivers and plugs")
        )
        state.log.trips = state.log.trips + schedule.trips
        state.log.charges += schedule.charges
        state.population, state.unserved = schedule.population, left_out | at_risk | schedule.unserved
        guests.admit(state.guests, self.site.name, situation, state.log.charges, guest_search, offers)

        for route_id in schedule.unserved:
            state.outside.give_up(route_id, requests)
        for payload in (offers, requests):
            for dvpp in self._dvpps if payload != type(payload)() else ():
                self.site.send(dvpp, payload)
        self._vans.set_windows(situation)
        self._keep_records(depot, by_driver, by_zone)
        state.planned_at, self.site.state.has_new_plan = self.now, True

    def _see_to_stops(self, depot: Depot, requests: ChargingRequests) -> dict[str, str]:
        """Keeps the trips on the road in step with their slots. Warns of each that may run flat."""
        state, efficiency, at_risk = self._state, depot.settings.charge_efficiency, {}
        for trip in (trip for trip in state.log.trips if trip.stop and trip.end > self.now):
            vehicle = self._vehicles[trip.vehicle_id]
            state.outside.follow_slot(trip, efficiency)
            lack_kwh = vehicle.reserve_kwh / 2 - state.log.level_kwh(vehicle, efficiency, trip.end)
            if warning := state.outside.rebook(trip, lack_kwh / efficiency, self.now, requests):
                at_risk[trip.route_id] = warning
        return at_risk

    def _situation(self, depot: Depot, last_trips: dict[str, Trip], by_driver: dict[str, float]) -> Situation:
        state, efficiency = self._state, depot.settings.charge_efficiency
        origin = next_whole_minute(max(self.now, self.opens))
        just_after = origin + timedelta(seconds=1)
        has_tariff = state.tariff and self._timing == "plan"
        return Situation(
            depot=withheld(
                depot,
                self.site.state.regulation.stints,
                self._room.for_plans(with_restrictions=False),
                self.config.limit_kw,
            ),
            zone=self.scenario.zone,
            now=origin,
            level_kwh={v.vehicle_id: state.log.level_kwh(v, efficiency, just_after) for v in depot.vehicles},
            limit_kw=self.config.limit_kw,
            limits=self._room.for_plans(),
            trips=state.log.trips,
            driver_factors=by_driver,
            tariff=partial(prices_by_minute, state.tariff, self.scenario.zone) if has_tariff else None,
            last_trips=last_trips,
            population=state.population,
        )

    def all_charges(self) -> list[Charge]:
        return sorted(
            (*self._state.log.charges, *guest_charges(self._state.guests.slots.values())),
            key=lambda charge: charge.start,
        )

    def _open_routes(self, situation: Situation, by_zone: dict[str, float]) -> OpenRoutes:
        state = self._state
        return OpenRoutes(
            company=self.site.name,
            opens=self.opens,
            situation=situation,
            changes=state.changes,
            extended_parts=state.extended_parts,
            driven=set(state.log.driven),
            unserved=state.unserved,
            traffic_factors=by_zone,
            outside=state.outside,
        )

    def _keep_records(self, depot: Depot, by_driver: dict[str, float], by_zone: dict[str, float]) -> None:
        if self._state.planned_at is None:
            for entity, rows in (
                ("vehicle", depot.vehicles),
                ("driver", depot.drivers),
                ("plug", depot.plugs),
            ):
                for row in rows:
                    self.site.keep(
                        entity, getattr(row, f"{entity}_id"), row.model_dump(mode="json", exclude_none=True)
                    )
            for period in (*depot.unavailable, *depot.maintenance):
                self.site.keep("period", period.resource_id, period.model_dump(mode="json"))
        self.site.keep("configuration", "depot", depot.settings.model_dump(mode="json"))
        for entity, factors in (("driver", by_driver), ("traffic", by_zone)):
            for key, factor in factors.items():
                self.site.keep(entity, key, {"energy_factor": 1}, {"energy_factor": factor})

    def add_to(self, plan: DepotPlan) -> None:
        plan.trips += [trip for trip in self._state.log.trips if trip.end > self.now]
        plan.unserved |= self._state.unserved

    def load_blocks(self) -> list[LoadBlock]:
        blocks, trips = [], self._state.log.trips
        for charge in (charge for charge in clip(self.all_charges(), self.now) if charge.power_kw > 0):
            departures = (
                t.start for t in trips if t.vehicle_id == charge.vehicle_id and t.start >= charge.end
            )
            needed_by = min(
                departures, default=charge.end + TOP_UP_TIME * (charge.vehicle_id in self._vehicles)
            )
            kwh = energy_of([charge])
            blocks.append(
                LoadBlock(start=charge.start, end=needed_by, energy_kwh=kwh, max_power_kw=charge.power_kw)
            )
        return blocks
