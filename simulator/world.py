"""What the simulator remembers: the world's markets, chargers and vehicles, and how they move."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial

from fleetvpp.agents.runtime.role import RoleState
from fleetvpp.agents.site.planning.changes import Changes
from fleetvpp.agents.site.planning.route_energy import predicted_kwh
from fleetvpp.protocol.messages.actions import TimedAction
from fleetvpp.protocol.messages.outside import Arrival
from fleetvpp.protocol.scenario.cars import Car
from fleetvpp.protocol.setup import Setup
from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.community import rental_cars, rental_kwh
from fleetvpp.simulator.curve_market import CurveMarket
from fleetvpp.simulator.market import Market
from fleetvpp.simulator.regulation_market import RegulationMarket
from fleetvpp.simulator.script import Checkpoints
from fleetvpp.simulator.vehicles import SimulatedVehicle, Visit

PRIVATE = ""  # Stands for the company of the private EVs; no real name is empty.


class World(RoleState):
    played_until: datetime | None = None
    # Until then the fleet charges on arrival, and its sessions reach the owners as history.
    control_from: datetime | None = None
    in_control: bool = False
    early_arrivals: list[Arrival] = []
    read_meters_at: datetime | None = None
    market: Market = Market()
    curve_market: CurveMarket = CurveMarket()
    regulation_market: RegulationMarket = RegulationMarket()
    chargers: dict[str, Chargers]  # by owner
    vehicles: dict[str, dict[str, SimulatedVehicle]]  # by company
    changes: dict[str, Changes]  # by company
    planned_kwh: dict[str, dict[str, float]] = {}
    energy_factors: dict[str, dict[str, float]] = {}  # by company, then route
    actions: list[TimedAction] = []  # Not yet played.
    checkpoints: Checkpoints = {}
    buildings_read_at: dict[str, datetime] = {}  # by company
    is_from_release_0_2: bool = False  # Until the first wake after the upgrade.

    def all_vehicles(self) -> Iterator[SimulatedVehicle]:
        return (vehicle for vehicles in self.vehicles.values() for vehicle in vehicles.values())

    def vehicles_at(self, owner: str) -> dict[str, str]:
        """By session, the vehicles with an agenda that are plugged in at an owner's chargers."""
        connections = self.chargers[owner].connections
        return {
            connections[visit.plug_id].session_id: vehicle.vehicle_id
            for vehicle in self.all_vehicles()
            if vehicle.under_way and isinstance(visit := vehicle.agenda[0], Visit) and visit.owner == owner
        }

    def next_changes(self) -> list[datetime | None]:
        moments = [chargers.next_departure for chargers in self.chargers.values()]
        moments += [action.time for action in self.actions]
        return moments + [vehicle.next_change() for vehicle in self.all_vehicles()]

    def move_vehicles(self, moment: datetime, setup: Setup) -> None:
        """Everyone who leaves a plug does so before anyone takes one."""
        for chargers in self.chargers.values():
            chargers.let_leave(moment)
        for company, vehicles in self.vehicles.items():
            for vehicle in vehicles.values():
                route_kwh = partial(self._route_kwh, setup, company, vehicle.vehicle_id)
                vehicle.finish(moment, self.chargers, route_kwh)
        for vehicle in self.all_vehicles():
            vehicle.begin(moment, self.chargers, partial(_car_at, setup))

    def _route_kwh(self, setup: Setup, company: str, vehicle_id: str, route_id: str) -> float:
        vans = setup.depots[company].vehicles if company in setup.depots else []
        vehicle = next((van for van in vans if van.vehicle_id == vehicle_id), None)
        if vehicle is None:
            return rental_kwh(setup.scenario, company, route_id, self.planned_kwh[company][route_id])
        changes, original = self.changes[company], setup.depots[company]
        route = changes.routes.get(route_id) or next(
            (r for r in original.routes if r.route_id == route_id), None
        )
        if route is None:  # An operator added it, so the plan's own figure is all that is known.
            return self.planned_kwh[company][route_id]
        extension = changes.extensions.get(route_id)
        kwh = predicted_kwh(route, vehicle, changes.applied_to(original).settings, extension)
        return kwh * self.energy_factors.get(company, {}).get(route_id, 1.0)

    def adapt(self, setup: Setup, now: datetime) -> None:
        """Owners and vehicles that the scenario has gained begin afresh, and those it has lost leave."""
        first = first_world(setup)
        self.chargers = {owner: self.chargers.get(owner, new) for owner, new in first.chargers.items()}
        self.changes = {company: self.changes.get(company, new) for company, new in first.changes.items()}
        self.early_arrivals = [arrival for arrival in self.early_arrivals if arrival.owner in self.chargers]
        for company in self.checkpoints.keys() - setup.scenario.simulator.fleets.keys():
            del self.checkpoints[company]  # In place, since a script that has begun writes to it.
        for vehicle in self.all_vehicles():
            vehicle.visit_only(self.chargers)
        first.vehicles[PRIVATE] = self.vehicles.pop(PRIVATE, {})
        for company, vehicles in self.vehicles.items():
            for key, known in vehicles.items():
                if renewed := first.vehicles.get(company, {}).get(key):
                    renewed.go_on_from(known)
                else:
                    known.vanish(now, self.chargers)
        self.vehicles = first.vehicles


def _car_at(setup: Setup, vehicle: SimulatedVehicle, visit: Visit) -> Car | None:
    """At a public plug every car is ideal, since a slot is a promise of energy."""
    if visit.owner not in setup.scenario.sbvpp:
        return None
    plugs = setup.depots[visit.owner].plugs if visit.owner in setup.depots else []
    plug_kw = next((plug.power_kw for plug in plugs if plug.plug_id == visit.plug_id), None)
    return setup.scenario.simulator.cars.car(vehicle.vehicle_id, vehicle.max_power_kw, plug_kw)


def _discharges_at(setup: Setup, company: str, vehicle_id: str) -> list[tuple[str, str]]:
    config = setup.scenario.sbvpp[company]
    plug_ids = []
    if config.regulation and vehicle_id in (config.regulation.vehicle_ids or [vehicle_id]):
        plug_ids += config.regulation.plugs
    if config.discharge:
        plugs = setup.depots[company].plugs
        plug_ids += [plug.plug_id for plug in plugs if config.discharge.has_charger(plug.plug_id)]
    return [(company, plug_id) for plug_id in dict.fromkeys(plug_ids)]


def _vans(setup: Setup, company: str) -> dict[str, SimulatedVehicle]:
    depot = setup.depots[company]
    return {
        van.vehicle_id: SimulatedVehicle(
            vehicle_id=van.vehicle_id,
            capacity_kwh=van.battery_kwh,
            level_kwh=van.initial_kwh,
            max_power_kw=van.max_charge_kw,
            efficiency=depot.settings.charge_efficiency,
            reserve_kwh=van.reserve_kwh,
            discharges_at=_discharges_at(setup, company, van.vehicle_id),
        )
        for van in depot.vehicles
    }


def first_world(setup: Setup) -> World:
    scenario = setup.scenario
    vehicles = {company: _vans(setup, company) for company in setup.depots}
    for company, cars in rental_cars(setup).items():
        vehicles.setdefault(company, {}).update(cars)
    for company in filter(scenario.has_real_chargers, vehicles):
        vehicles[company].clear()  # Real chargers serve real vehicles.
    return World(
        wake_at=scenario.first_bid_at,
        chargers={owner: Chargers() for owner in (*scenario.sbvpp, *scenario.dvpp)},
        vehicles=vehicles | {PRIVATE: {}},
        changes={company: Changes() for company in setup.depots},
    )
