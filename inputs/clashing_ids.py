"""Refuses a company whose depot, rental cars and simulated fleet use one id for two things."""

import re
from collections.abc import Iterator
from pathlib import Path

from fleetvpp.protocol.setup import Setup
from fleetvpp.tables.errors import InputError


def check_ids(setup: Setup, scenario_path: Path) -> None:
    for company in setup.scenario.sbvpp:
        for clash in _clashes(setup, company):
            raise InputError(f"{scenario_path}: sbvpp.{company}: {clash}; rename one of them")


def _clashes(setup: Setup, company: str) -> Iterator[str]:
    depot = setup.depots.get(company)
    vans = {van.vehicle_id for van in depot.vehicles} if depot else set()
    members = (member for day in setup.community_days for member in day.members if member.name == company)
    rental_cars = {car.id for member in members for car in member.vehicles}
    for vehicle_id in sorted(vans & rental_cars):
        yield f"{vehicle_id!r} is both a vehicle of its depot and a rental car"

    chargers = {
        "a plug of its depot": {plug.plug_id for plug in depot.plugs} if depot else set(),
        "the charger of a rental car": rental_cars,
        "a charger in its log of sessions": {s.charger_id for s in setup.session_logs.get(company, ())},
    }
    fleet = setup.scenario.simulator.fleets.get(company)
    first_use: dict[str, str] = {}
    for use, charger_ids in chargers.items():
        for charger_id in sorted(charger_ids):
            if first_use.setdefault(charger_id, use) != use:
                yield f"{charger_id!r} is both {first_use[charger_id]} and {use}"
            if fleet and fleet.carsharing_vehicles and re.fullmatch(rf"{company}-\d\d+-\d+", charger_id):
                yield f"{charger_id!r} is {use}, and has the form of its carsharing fleet's chargers"
