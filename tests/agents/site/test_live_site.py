"""Where a real session's need comes from, and what outranks what."""

from datetime import date

import pytest

from chargers import live_scenario
from fleetvpp.agents.runtime.role import HandlingError
from fleetvpp.inputs.scenario_file import load_setup
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.chargers import Booking, Bookings, ChargeNow, ChargerStates
from fleetvpp.protocol.messages.devices import (
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, FlexibleSessions, SessionHistory
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.messages.planning import DepotPlan
from support import SMALL, at, session, site_of, small_scenario, tell, written

RATED_KW = 11.04


def scenario(**options):
    return live_scenario("ab", **options).model_copy(update={"start": date(2026, 6, 2)})


def site_with_history(**options):
    """Every day a car comes at 8:00, takes 10 kWh and leaves at 17:00; the market holds all until noon."""
    site = site_of("yard", scenario(**options))
    days = [session("old", 8 - 24 * n, 17 - 24 * n, 10, RATED_KW) for n in range(1, 41)]
    tell(site, at(0), "operator", SessionHistory(sessions=days, until=at(0)))
    tell(site, at(8), "aggregator", DERGroupDispatches(starts={}, hold_until=at(12)))
    return site


def event(site, hours, kind="plugged", charger="a", vehicle=None):
    facts = {
        "charger_id": charger,
        "session_id": f"{charger}-1",
        "vehicle_id": vehicle,
        "max_power_kw": RATED_KW,
    }
    return tell(
        site, at(hours), "gate", EndDeviceEvents(events=[EndDeviceEvent(kind=kind, time=at(hours), **facts)])
    )


def metered(site, start_h, end_h, kwh):
    times = {"start": at(start_h), "end": at(end_h), "power_kw": kwh / (end_h - start_h)}
    return tell(
        site,
        at(end_h),
        "gate",
        MeterReadings(readings=[IntervalReading(charger_id="a", session_id="a-1", **times)]),
    )


def book(site, hours, **booking):
    return tell(site, at(hours), "operator", Bookings(bookings=[Booking(**booking)]))


def control(outgoing, charger="a"):
    return [
        c for batch in written(outgoing, EndDeviceControls) for c in batch.controls if c.charger_id == charger
    ][-1]


def need(site, charger="a"):
    found = site.state.stays[f"{charger}-1"].need
    return found.source, found.departure, pytest.approx(found.energy_kwh)


def test_with_nothing_to_go_by_a_plug_in_gets_full_power_at_once_and_yields():
    first = control(event(site_of("yard", scenario()), 8.05))
    assert (first.profile[0].start, first.profile[0].power_kw, first.yields) == (at(8.05), RATED_KW, True)


def test_the_learned_default_waits_for_the_market_and_then_tops_up():
    site = site_with_history()
    assert control(event(site, 8)).profile == []
    assert need(site) == ("learned", at(17), 10)
    dispatch = DERGroupDispatches(starts={"a-1": at(9)}, hold_until=at(12))
    assert control(tell(site, at(8), "aggregator", dispatch)).profile[0].start == at(9)
    assert control(metered(site, 9, 10, 10.1)).yields


def test_a_booking_outranks_the_learned_default_before_or_after_the_plug_in_and_stops_when_met():
    site = site_with_history()
    book(site, 8, vehicle_id="van", departure=at(20), energy_kwh=5)
    event(site, 8, vehicle="van")
    assert need(site) == ("booking", at(20), 5)
    assert control(book(site, 8, charger_id="a", departure=at(8.5))).profile[0].start == at(8)
    assert need(site) == ("booking", at(8.5), 5)
    assert control(metered(site, 8, 8.48, 5.2)).profile == []


def test_the_market_leaves_time_for_a_car_that_takes_only_one_phase():
    site = site_with_history()
    book(site, 8, charger_id="a", departure=at(16), energy_kwh=18)
    outgoing = event(site, 8)
    (stretch,) = control(outgoing).profile
    assert at(10.9) < stretch.start <= at(16 - 18 / 3.68)
    assert written(outgoing, FlexibleSessions)[-1].guessed[0].departure < at(13)


def test_a_vehicle_late_to_leave_still_gets_what_was_booked():
    site = site_with_history()
    book(site, 8, charger_id="a", departure=at(9), energy_kwh=10)
    event(site, 8)
    late = control(metered(site, 8, 9.5, 5))
    assert (late.profile[0].start, late.profile[0].power_kw, late.yields) == (at(9.5), RATED_KW, None)


def test_charge_now_overrides_the_market_but_not_the_grid():
    site = site_with_history()
    event(site, 8)
    limits = GridLimits(limits={"yard": [PowerLimit(start=at(8), end=at(9), limit_kw=5)]})
    assert written(tell(site, at(8), "grid", limits), GridLimits, to="gate") == [limits]
    first = control(tell(site, at(8.1), "console", ChargeNow(charger_ids=["a"]))).profile[0]
    assert (first.start, first.power_kw) == (at(8.1), pytest.approx(5, abs=0.002))


def test_the_plan_keeps_to_the_headroom_that_the_gateway_reports():
    site = site_of("yard", scenario())
    book(site, 8, charger_id="a", departure=at(9), energy_kwh=30)
    event(site, 8)
    states = ChargerStates(site="yard", headroom_kw=6)
    assert control(tell(site, at(8.1), "gate", states)).profile[0].power_kw == pytest.approx(6, abs=0.002)


def test_a_session_is_learned_as_it_really_was():
    site = site_of("yard", scenario())
    event(site, 8)
    metered(site, 8, 10, 7)
    (learned,) = written(event(site, 15, "unplugged"), SessionHistory)[0].sessions
    assert (learned.departure, learned.energy_kwh, learned.max_power_kw) == (at(15), 7, 3.5)
    assert not site.state.stays


@pytest.mark.parametrize(
    ("payload", "fault"),
    [
        (Bookings(bookings=[Booking(charger_id="z", departure=at(20))]), "no charger 'z'"),
        (Bookings(bookings=[Booking(charger_id="a", departure=at(7))]), "has passed"),
        (ChargeNow(charger_ids=["a"]), "no vehicle at a charger 'a'"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused_with_the_cause(payload, fault):
    with pytest.raises(HandlingError, match=fault):
        tell(site_of("yard", scenario()), at(8), "operator", payload)


def test_the_route_plan_outranks_a_booking_at_whichever_plug_the_van_takes():
    depot = load_setup(SMALL).depots["vans"]
    plugs = [depot.plugs[0].model_copy(update={"plug_id": "a"})]
    vehicles = [van.model_copy(update={"initial_kwh": van.reserve_kwh}) for van in depot.vehicles]
    planned = scenario()
    planned.sbvpp["yard"].timing = "plan"
    site = site_of("yard", planned, depot.model_copy(update={"plugs": plugs, "vehicles": vehicles}))
    (plan,) = written(site.turn(at(0), may_wake=True), DepotPlan, to="operator")
    trip = min(plan.trips, key=lambda trip: trip.start)
    kwh = energy_of(c for c in plan.charges if c.vehicle_id == trip.vehicle_id and c.start < trip.start)
    book(site, 0.1, charger_id="b", departure=at(23), energy_kwh=1)
    outgoing = event(site, 0.1, charger="b", vehicle=trip.vehicle_id)
    assert kwh > 1 and need(site, "b") == ("plan", trip.start, kwh)
    profile = control(outgoing, "b").profile
    assert energy_of(profile) >= kwh and profile[-1].end <= trip.start
    assert "aggregator" not in {out.destination for out in outgoing}
    event(site, 0.1)
    assert site.state.stays["a-1"].vehicle_id == plan.charges[0].vehicle_id


def test_a_simulated_session_obeys_charge_now_and_a_new_departure():
    for wish in (
        ChargeNow(charger_ids=["plug-a"]),
        Bookings(bookings=[Booking(charger_id="plug-a", departure=at(10))]),
    ):
        site, arrived = site_of("office", small_scenario()), session("a", 8, 17, 7)
        tell(site, at(0), "simulator", SessionHistory(sessions=[session("a", -40, -30, 7)], until=at(0)))
        tell(site, at(8), "aggregator", DERGroupDispatches(starts={}, hold_until=at(12)))
        plugged = EndDeviceEvent(
            kind="plugged", time=at(8), need=arrived, charger_id="plug-a", session_id="a"
        )
        tell(site, at(8), "simulator", EndDeviceEvents(events=[plugged]))
        outgoing = tell(site, at(9), "simulator", wish)
        assert [(s.start, s.end) for s in control(outgoing, "plug-a").profile] == [(at(9), at(10))]
        assert written(outgoing, FlexibleSessions)[0].guessed[0].departure == at(10)
