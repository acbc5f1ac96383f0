from fleetvpp.simulator.chargers import Chargers
from fleetvpp.simulator.vehicles import SimulatedVehicle, Visit
from support import at


def test_a_van_moved_in_the_second_of_its_arrival_begins_a_session_of_its_own():
    visits = [Visit(start=at(8), end=at(9), plug_id=plug_id, owner="depot") for plug_id in ("p1", "p2")]
    van = SimulatedVehicle(vehicle_id="van", capacity_kwh=60, level_kwh=10, max_power_kw=11, agenda=visits)
    chargers = {"depot": Chargers()}
    van.begin(at(8), chargers)
    van.agenda[0].end = at(8)
    van.finish(at(8), chargers, lambda route_id: 0)
    van.begin(at(8), chargers)
    first, left, second = (event.session_id for event in chargers["depot"].events)
    assert first == left and second == f"{first}-2"
