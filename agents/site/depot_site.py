"""An SBVPP with routes. Its prioritiser assigns vehicles, drivers and plugs; its plugs follow the plan."""

from datetime import datetime, timedelta
from functools import partial

from fleetvpp.agents.minute_grid import MINUTE, next_whole_minute
from fleetvpp.agents.prioritising import Prioritiser
from fleetvpp.agents.runtime.role import Role, RoleState
from fleetvpp.agents.site.fleet_log import FleetLog
from fleetvpp.agents.site.guests import Guests
from fleetvpp.agents.site.long_routes import OutsideCharges
from fleetvpp.agents.site.open_routes import OpenRoutes
from fleetvpp.agents.site.planning.changes import Changes, summed
from fleetvpp.agents.site.planning.encoding import TOP_UP_TIME
from fleetvpp.agents.site.planning.planner import plan_jobs
from fleetvpp.agents.site.planning.route_energy import predicted_kwh
from fleetvpp.agents.site.planning.situation import Situation
from fleetvpp.agents.tariffs import prices_by_minute
from fleetvpp.optimizers.consumption import ObservedTrip
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.depot import Depot
from fleetvpp.protocol.envelope import Message
from fleetvpp.protocol.messages.charging_slots import (
    ChargingRequests,
    ChargingSlots,
    GuestOffers,
    GuestRequests,
    TariffPeriod,
    Tariffs,
)
from fleetvpp.protocol.messages.devices import (
    EndDeviceControl,
    EndDeviceControls,
    EndDeviceEvents,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.grid import DERGroupForecasts, GridLimits, LoadBlock
from fleetvpp.protocol.messages.planning import (
    Charge,
    DepotChanges,
    DepotPlan,
    RouteExtension,
    Trip,
    VehicleReport,
    VehicleReports,
)
from fleetvpp.protocol.quarters import HOUR
from fleetvpp.protocol.scenario import Scenario
from fleetvpp.protocol.scenario.names import OPERATOR, OPERATORS, SIMULATOR

# A battery this far below the plan calls for a new one.
SURPRISE_KWH = 0.1


class DepotSiteState(RoleState):
    changes: Changes = Changes()
    log: FleetLog = FleetLog()
    outside: OutsideCharges = OutsideCharges()
    unserved: dict[str, str] = {}
    population: dict[str, list[float]] = {}
    limits: list[PowerLimit] = []
    tariff: list[TariffPeriod] = []
    guests: Guests = Guests()
    has_planned: bool = False
    # By route: how much of its extensions has gone to parts of its relay that were on the road.
    extended_parts: dict[str, RouteExtension] = {}


class DepotSite(Role[DepotSiteState]):
    def __init__(self, name: str, scenario: Scenario, depot: Depot) -> None:
        self._opens = max(scenario.starts_at, depot.settings.start or scenario.starts_at)
        super().__init__(name, DepotSiteState(wake_at=self._opens), scenario.seed)
        self._config, self._zone, self._original = scenario.sbvpp[name], scenario.zone, depot
        self._prioritiser = Prioritiser(self, self._config)
        self._vehicles = {vehicle.vehicle_id: vehicle for vehicle in depot.vehicles}
        self._dvpp = scenario.dvpp_of(self._config.feeder)
        self._devices = scenario.gateway_of(name)
        self._drivers = SIMULATOR if self._devices == SIMULATOR else OPERATOR
        self.on(DepotChanges, OPERATORS, self._take_changes)
        self.on(VehicleReports, [self._drivers], self._take_reports)
        self.on(MeterReadings, [self._devices], self._take_readings)
        self.on(EndDeviceEvents, [self._devices], lambda _: None)  # Its plugs follow the plan.
        self.on(GridLimits, [self._dvpp], self._take_limits)
        self.on(ChargingSlots, [self._dvpp], self._take_slots)
        self.on(GuestRequests, [self._dvpp], self._take_guest_requests)
        self.on(Tariffs, scenario.rvpp, self._take_tariffs)

    @property
    def _depot(self) -> Depot:
        return self.state.changes.applied_to(self._original)

    def _replan_soon(self) -> None:
        self._replan_by(max(self.now, self._opens))

    def _replan_by(self, moment: datetime) -> None:
        """A depot that also wakes for other work keeps this timer apart."""
        self.wake_by(moment)

    def adapt(self) -> None:
        """Forgets what was planned for vehicles and plugs that the depot no longer has."""
        log, guests = self.state.log, self.state.guests
        plugs = {plug.plug_id for plug in self._original.plugs}
        log.trips = [trip for trip in log.trips if trip.vehicle_id in self._vehicles]
        log.charges = [c for c in log.charges if c.vehicle_id in self._vehicles and c.plug_id in plugs]
        guests.slots = {ticket: slot for ticket, slot in guests.slots.items() if slot.plug_id in plugs}
        self.state.has_planned = False
        self._replan_soon()

    def _take_changes(self, message: Message[DepotChanges]) -> None:
        news = message.payload
        self.state.changes.take(news, self._original)
        for extension in news.extensions:
            self._extend_trip(extension)
        self.keep(
            "contingency",
            message.header.message_id,
            actual=news.model_dump(mode="json", exclude_defaults=True),
        )
        self._replan_soon()

    def _extend_trip(self, extension: RouteExtension) -> None:
        """A plan takes a begun trip as it is, so it is extended here, unless its van is back."""
        state, origin, route_id = self.state, next_whole_minute(self.now), extension.route_id
        begun = (trip for trip in state.log.trips if trip.route_id == route_id and trip.start <= origin)
        if (trip := max(begun, key=lambda trip: trip.part, default=None)) is None:
            return
        report = state.log.returns.get(trip.vehicle_id)
        if self.now < trip.end or report is None or report.time <= trip.start:
            trip.end += extension.minutes * MINUTE
            trip.energy_kwh += extension.energy_kwh
            if trip.part < trip.parts:
                state.extended_parts[route_id] = summed(state.extended_parts.get(route_id), extension)

    def _take_reports(self, message: Message[VehicleReports]) -> None:
        log, efficiency = self.state.log, self._depot.settings.charge_efficiency
        for report in message.payload.reports:
            if report.vehicle_id not in self._vehicles:
                raise ValueError(f"{report.vehicle_id!r} is not one of the depot's vehicles")
            if report.event == "departed":
                log.departures[report.vehicle_id] = report
            elif report.event != "stranded":
                expected_kwh = log.level_kwh(self._vehicles[report.vehicle_id], efficiency, report.time)
                if report.battery_kwh < expected_kwh - SURPRISE_KWH:
                    self._replan_soon()
                log.returns[report.vehicle_id] = report
                self.keep(
                    "vehicle",
                    report.vehicle_id,
                    {"battery_kwh": expected_kwh},
                    {"battery_kwh": report.battery_kwh},
                )
                self._learn_from(report)
                if report.event == "returned" and (trip := log.trip_of(report)):
                    trip.end = min(trip.end, report.time)

    def _learn_from(self, report: VehicleReport) -> None:
        log, depot = self.state.log, self._depot
        trip, departure = log.trip_of(report), log.departures.pop(report.vehicle_id, None)
        route = next((route for route in depot.routes if route.route_id == report.route_id), None)
        if not (trip and departure and route):
            return
        actual_kwh = departure.battery_kwh + report.outside_kwh - report.battery_kwh
        extension = self.state.changes.extensions.get(route.route_id)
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
        self.keep("route", route.route_id, planned, actual)

    def _take_readings(self, message: Message[MeterReadings]) -> None:
        charges = self._all_charges()
        for reading in message.payload.readings:
            at_plug = (charge for charge in charges if charge.plug_id == reading.charger_id)
            planned = clip(at_plug, reading.start, reading.end)
            metered = {"start": reading.start.isoformat(), "energy_kwh": energy_of([reading])}
            self.keep("charging", reading.charger_id, {"energy_kwh": energy_of(planned)}, metered)

    def _take_limits(self, message: Message[GridLimits]) -> None:
        self.state.limits = message.payload.limits[self.name]
        self._replan_soon()

    def _take_slots(self, message: Message[ChargingSlots]) -> None:
        self.state.outside.take_answers(message.payload)
        self._replan_soon()

    def _take_tariffs(self, message: Message[Tariffs]) -> None:
        self.state.tariff = message.payload.periods
        self._replan_soon()

    def _take_guest_requests(self, message: Message[GuestRequests]) -> None:
        state, asked = self.state, message.payload
        for ticket in asked.withdrawn:
            if state.guests.withdraw(ticket):
                self._replan_soon()
        if self._depot.settings.accepts_guests and self.now >= self._opens:
            state.guests.requests |= asked.requests
            self._replan_soon()
        elif asked.requests:
            self.send(self._dvpp, GuestOffers(declined=list(asked.requests)))

    def wake(self) -> None:
        state, depot = self.state, self._depot
        self._replan_by(self.now + depot.settings.horizon_hours * HOUR / 2)
        offers, requests = GuestOffers(), ChargingRequests()
        last_trips = state.log.keep_what_has_begun(self.now, next_whole_minute(self.now))
        at_risk = self._see_to_stops(depot, requests)
        by_driver, by_zone = state.log.factors()
        situation = self._situation(depot, last_trips, by_driver)

        # Guests who come first are placed before the depot's own plan, and others in what it leaves.
        guest_search = self._prioritiser.search("guests over plugs")
        state.guests.refit(self.name, situation, self.now, offers)
        if depot.settings.guests_first:
            state.guests.admit(self.name, situation, state.log.charges, guest_search, offers)
        situation.charges = self._all_charges()
        jobs, left_out = self._open_routes(situation, by_zone).jobs(requests)
        schedule = plan_jobs(
            situation, jobs, self._prioritiser.search("routes over vehicles, drivers and plugs")
        )
        state.log.trips = state.log.trips + schedule.trips
        state.log.charges += schedule.charges
        state.population, state.unserved = schedule.population, left_out | at_risk | schedule.unserved
        state.guests.admit(self.name, situation, state.log.charges, guest_search, offers)

        for route_id in schedule.unserved:
            state.outside.give_up(route_id, requests)
        for payload in (offers, requests):
            if payload != type(payload)():
                self.send(self._dvpp, payload)
        self._keep_records(depot, by_driver, by_zone)
        self._publish()

    def _see_to_stops(self, depot: Depot, requests: ChargingRequests) -> dict[str, str]:
        """Keeps the trips on the road in step with their slots. Warns of each that may run flat."""
        state, efficiency, at_risk = self.state, depot.settings.charge_efficiency, {}
        for trip in (trip for trip in state.log.trips if trip.stop and trip.end > self.now):
            vehicle = self._vehicles[trip.vehicle_id]
            state.outside.follow_slot(trip, efficiency)
            lack_kwh = vehicle.reserve_kwh / 2 - state.log.level_kwh(vehicle, efficiency, trip.end)
            if warning := state.outside.rebook(trip, lack_kwh / efficiency, self.now, requests):
                at_risk[trip.route_id] = warning
        return at_risk

    def _situation(self, depot: Depot, last_trips: dict[str, Trip], by_driver: dict[str, float]) -> Situation:
        state, origin, efficiency = self.state, next_whole_minute(self.now), depot.settings.charge_efficiency
        state.limits = [limit for limit in state.limits if limit.end > self.now]
        just_after = origin + timedelta(seconds=1)
        return Situation(
            depot=depot,
            zone=self._zone,
            now=origin,
            level_kwh={v.vehicle_id: state.log.level_kwh(v, efficiency, just_after) for v in depot.vehicles},
            limit_kw=self._config.limit_kw,
            limits=state.limits,
            trips=state.log.trips,
            driver_factors=by_driver,
            tariff=partial(prices_by_minute, state.tariff, self._zone) if state.tariff else None,
            last_trips=last_trips,
            population=state.population,
        )

    def _all_charges(self) -> list[Charge]:
        return sorted(
            (*self.state.log.charges, *self.state.guests.charges()), key=lambda charge: charge.start
        )

    def _open_routes(self, situation: Situation, by_zone: dict[str, float]) -> OpenRoutes:
        state = self.state
        return OpenRoutes(
            company=self.name,
            opens=self._opens,
            situation=situation,
            changes=state.changes,
            extended_parts=state.extended_parts,
            driven=set(state.log.driven),
            unserved=state.unserved,
            traffic_factors=by_zone,
            outside=state.outside,
        )

    def _keep_records(self, depot: Depot, by_driver: dict[str, float], by_zone: dict[str, float]) -> None:
        if not self.state.has_planned:
            self.state.has_planned = True
            for entity, rows in (
                ("vehicle", depot.vehicles),
                ("driver", depot.drivers),
                ("plug", depot.plugs),
            ):
                for row in rows:
                    self.keep(
                        entity, getattr(row, f"{entity}_id"), row.model_dump(mode="json", exclude_none=True)
                    )
            for period in (*depot.unavailable, *depot.maintenance):
                self.keep("period", period.resource_id, period.model_dump(mode="json"))
        self.keep("configuration", "depot", depot.settings.model_dump(mode="json"))
        for entity, factors in (("driver", by_driver), ("traffic", by_zone)):
            for key, factor in factors.items():
                self.keep(entity, key, {"energy_factor": 1}, {"energy_factor": factor})

    def _publish(self) -> None:
        trips = [trip for trip in self.state.log.trips if trip.end > self.now]
        plan = DepotPlan(trips=trips, charges=clip(self._stays(), self.now), unserved=self.state.unserved)
        self.send(self._drivers, plan)
        self.send(self._devices, EndDeviceControls(controls=self._controls()))
        self.send(self._dvpp, DERGroupForecasts(blocks={self.name: self._load_blocks(trips)}))

    def _stays(self) -> list[Charge]:
        """When its own vehicles stand at its plugs."""
        return self.state.log.charges

    def _coming_charges(self) -> list[Charge]:
        return [charge for charge in clip(self._all_charges(), self.now) if charge.power_kw > 0]

    def _controls(self) -> list[EndDeviceControl]:
        controls = {
            p.plug_id: EndDeviceControl(charger_id=p.plug_id, profile=[]) for p in self._original.plugs
        }
        for charge in self._coming_charges():
            controls[charge.plug_id].profile.append(
                Stretch(start=charge.start, end=charge.end, power_kw=charge.power_kw)
            )
        return list(controls.values())

    def _load_blocks(self, trips: list[Trip]) -> list[LoadBlock]:
        blocks = []
        for charge in self._coming_charges():
            departures = (
                t.start for t in trips if t.vehicle_id == charge.vehicle_id and t.start >= charge.end
            )
            can_wait = TOP_UP_TIME * (charge.vehicle_id in self._vehicles)
            needed_by: datetime = min(departures, default=charge.end + can_wait)
            blocks.append(
                LoadBlock(
                    start=charge.start,
                    end=needed_by,
                    energy_kwh=energy_of([charge]),
                    max_power_kw=charge.power_kw,
                )
            )
        return blocks
