import pytest

from fleetvpp.agents.grid.dvpp.role import Dvpp
from fleetvpp.agents.grid.rvpp import Rvpp
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.charging_slots import (
    ChargingQueue,
    ChargingRequest,
    ChargingRequests,
    ChargingSlots,
    ContractDecisions,
    GuestOffers,
    GuestRequests,
    Slot,
)
from fleetvpp.protocol.messages.devices import EndDeviceControls
from fleetvpp.protocol.messages.grid import DERGroupForecasts, GridLimits
from support import at, small_scenario, tell, written


def request(name, start_h, end_h, kwh=50, **changes):
    fields = {"customer": "vans", "vehicle_id": name, "connector": "ccs2", "max_power_kw": 50} | changes
    return ChargingRequest(request_id=name, start=at(start_h), end=at(end_h), energy_kwh=kwh, **fields)


def book(requests, *changes):
    """The whole exchange. Returns the DVPP and everything that it wrote."""
    scenario = small_scenario(*changes)
    dvpp, rvpp = Dvpp("grid", scenario), Rvpp("retail", scenario)
    outgoing = tell(dvpp, at(6), "vans", ChargingRequests(requests=requests))
    assert written(outgoing, EndDeviceControls) == []
    answers = outgoing
    while queues := written(answers, ChargingQueue):
        answers = tell(dvpp, at(6), "retail", *written(tell(rvpp, at(6), "grid", *queues), ContractDecisions))
        outgoing = outgoing + answers
    return dvpp, outgoing


def private(asked):
    return tell(Rvpp("retail", small_scenario()), at(6), "simulator", ChargingRequests(requests=[asked]))


def slots(outgoing):
    return {s.request.request_id: s for answer in written(outgoing, ChargingSlots) for s in answer.slots}


@pytest.mark.parametrize("algorithm", ["ga", "gaec", "pso"])
def test_the_queue_serves_both_where_first_come_first_served_would_not(algorithm):
    change = ('[dvpp.grid]\nprioritiser = "gaec"', f'[dvpp.grid]\nprioritiser = "{algorithm}"')
    _, outgoing = book([request("patient", 8, 12), request("hurried", 8.5, 9.5)], change)
    granted = slots(outgoing)
    assert (granted["hurried"].start, granted["patient"].start) == (at(8.5), at(9.5 + 5 / 60))
    assert granted["patient"].energy_kwh == pytest.approx(50)


@pytest.mark.parametrize(
    ("asked", "changes", "reason"),
    [
        (
            request("a", 8, 12),
            [("priority = 3", "active = false")],
            "retail vetoed it: vans has no active contract",
        ),
        (request("a", 8, 12), [("contracted_kw = 60", "contracted_kw = 20")], "contracted power"),
        (request("a", 8, 12, customer="nobody"), [], "no retailer has a contract with nobody"),
        (request("a", 8, 12, connector="chademo"), [], "no public plug of grid has a chademo connector"),
        (request("a", 8, 8.5), [], "before its deadline"),
    ],
)
def test_a_refusal_gives_its_reason_and_commands_no_plug(asked, changes, reason):
    _, outgoing = book([asked], *changes)
    (answer,) = written(outgoing, ChargingSlots, to="vans")
    assert reason in answer.refusals[0].reason
    assert not answer.slots and written(outgoing, EndDeviceControls) == []


def test_a_silent_retailer_ends_in_a_refusal():
    dvpp = Dvpp("grid", small_scenario())
    tell(dvpp, at(6), "vans", ChargingRequests(requests=[request("a", 8, 12)]))
    (answer,) = written(dvpp.turn(dvpp.state.wake_at, may_wake=True), ChargingSlots)
    assert answer.refusals[0].reason == "retail did not answer"


def restrict(dvpp, start_h, end_h, kw):
    cap = PowerLimit(start=at(start_h), end=at(end_h), limit_kw=kw)
    return tell(dvpp, at(8.25), "evpp", GridLimits(limits={"town": [cap]}))


def test_a_restriction_slows_a_running_slot_which_then_runs_longer():
    outgoing = restrict(book([request("a", 8, 12)])[0], 8.5, 9.5, 10)
    assert slots(outgoing)["a"].energy_kwh == pytest.approx(50)
    (controls,) = written(outgoing, EndDeviceControls)
    profile = [(s.end, s.power_kw) for s in controls.controls[0].profile]
    assert profile == [(at(8.5), 50), (at(9.5), 10), (at(9.8), pytest.approx(50))]


@pytest.mark.parametrize(("must_finish", "kwh"), [(False, 25), (True, 50)])
def test_only_a_van_that_cannot_go_on_stays_past_its_deadline(must_finish, kwh):
    dvpp, _ = book([request("a", 8, 10, must_finish=must_finish)])
    assert slots(restrict(dvpp, 8.5, 11, 0))["a"].energy_kwh == pytest.approx(kwh)


def test_a_retailer_puts_the_lower_priority_behind_the_higher():
    second_plug = (
        "plugs = [",
        'plugs = [{ plug_id = "other", station_id = "x", power_kw = 50, connector = "ccs2" }, ',
    )
    _, outgoing = book([request("car", 8, 11, customer="car"), request("van", 8, 9)], second_plug)
    assert {name: slot.start for name, slot in slots(outgoing).items()} == {"van": at(8), "car": at(9)}


def test_a_retailer_prefers_cheap_hours_within_its_contracted_power():
    (passed,) = written(private(request("a", 19, 24, customer="car", max_power_kw=150)), ChargingRequests)
    assert (passed.requests[0].preferred_start, passed.requests[0].max_power_kw) == (at(22), 60)


def test_the_cheap_hours_are_given_up_before_the_request_is():
    _, outgoing = book([request("a", 8, 12, preferred_start=at(11.5))])
    assert slots(outgoing)["a"].start == at(8)


def test_a_silent_host_ends_in_a_refusal():
    dvpp = Dvpp("grid", small_scenario())
    outgoing = tell(dvpp, at(6), "retail", ChargingRequests(requests=[request("a", 8, 8.5, customer="car")]))
    assert written(outgoing, GuestRequests, to="vans")
    (answer,) = written(dvpp.turn(dvpp.state.wake_at, may_wake=True), ChargingSlots)
    assert "before its deadline" in answer.refusals[0].reason


def test_a_private_request_that_just_fits_its_window_is_passed_on():
    (passed,) = written(private(request("a", 8, 9, 4.6, customer="car", max_power_kw=4.6)), ChargingRequests)
    assert passed.requests[0].preferred_start == at(8)


@pytest.mark.parametrize(
    ("start_h", "kwh", "reason"), [(8, 51, "in the time left"), (200, 5, "7 days ahead")]
)
def test_a_retailer_says_why_a_private_request_has_no_time(start_h, kwh, reason):
    (answer,) = written(private(request("a", start_h, start_h + 1, kwh, customer="car")), ChargingSlots)
    assert reason in answer.refusals[0].reason


def test_an_appeal_is_taken_back_from_the_evpp_once_a_host_has_the_car():
    dvpp, asked = Dvpp("grid", small_scenario()), request("a", 9, 11, 10, customer="car")
    restrict(dvpp, 9, 11, 0)
    (appeal,) = written(tell(dvpp, at(8.5), "retail", ChargingRequests(requests=[asked])), DERGroupForecasts)
    assert appeal.blocks["town"]
    assert written(dvpp.turn(dvpp.state.wake_at, may_wake=True), GuestRequests)
    stay = {"start": at(9), "end": at(10)}
    slot = Slot(**stay, request=asked, owner="vans", plug_id="yard", profile=[stay | {"power_kw": 10}])
    tell(dvpp, at(8.55), "vans", GuestOffers(slots={"retail/a": slot}))
    outgoing = tell(dvpp, at(8.55), "retail", ContractDecisions(consented=["retail/a"]))
    assert slots(outgoing) == {"a": slot}
    assert written(outgoing, DERGroupForecasts) == [DERGroupForecasts(blocks={"town": []})]


@pytest.mark.parametrize("is_granted", [True, False], ids=["once granted", "before the consent"])
def test_a_withdrawn_slot_leaves_the_retailers_power_to_another_distributor(is_granted):
    plug = '{ plug_id = "far", station_id = "x", power_kw = 50, connector = "ccs2" }'
    east = f"[dvpp.east.feeders.hill]\nlimit_kw = 99\nplugs = [{plug}]\n[rvpp.retail]"
    scenario = small_scenario(("[rvpp.retail]", east))
    grid, rvpp = Dvpp("grid", scenario), Rvpp("retail", scenario)

    def decisions(dvpp, outgoing):
        return written(tell(rvpp, at(6), dvpp, *written(outgoing, ChargingQueue)), ContractDecisions)

    consent = decisions("grid", tell(grid, at(6), "vans", ChargingRequests(requests=[request("a", 8, 9)])))
    mail = [("vans", ChargingRequests(withdrawn=["a"])), ("retail", *consent)]
    for source, payload in mail[::-1] if is_granted else mail:
        assert decisions("grid", tell(grid, at(6), source, payload)) == []
    asked = ChargingRequests(requests=[request("b", 8, 9, customer="car")])
    (answer,) = decisions("east", tell(Dvpp("east", scenario), at(6), "retail", asked))
    assert answer.consented == ["retail/b"]
