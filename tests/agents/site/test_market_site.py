from datetime import timedelta

import pytest

from fleetvpp.agents.site.orders import order
from fleetvpp.agents.site.stay import Stay
from fleetvpp.protocol.base import PowerLimit
from fleetvpp.protocol.messages.chargers import Booking, Bookings
from fleetvpp.protocol.messages.devices import (
    EndDeviceControls,
    EndDeviceEvent,
    EndDeviceEvents,
    IntervalReading,
    MeterReadings,
    Stretch,
    clip,
    energy_of,
)
from fleetvpp.protocol.messages.flexibility import DERGroupDispatches, DischargeRequest, SessionHistory
from fleetvpp.protocol.messages.grid import GridLimits
from fleetvpp.protocol.scenario.markets import DischargeConfig
from support import at, session, site_of, small_scenario, tell, written


def site_holding(until_h):
    site = site_of("office", small_scenario())
    tell(site, at(0), "simulator", SessionHistory(sessions=[session("a", -40, -30, 7)], until=at(0)))
    tell(site, at(8), "aggregator", DERGroupDispatches(starts={}, hold_until=at(until_h)))
    return site


def plug_in(site, need):
    ids = {"charger_id": need.charger_id, "session_id": need.session_id}
    event = EndDeviceEvent(kind="plugged", time=need.arrival, need=need, **ids)
    return tell(site, need.arrival, "simulator", EndDeviceEvents(events=[event]))


def stretches(outgoing):
    controls = [control for batch in written(outgoing, EndDeviceControls) for control in batch.controls]
    return [(s.start, s.end, s.power_kw) for control in controls for s in control.profile]


def test_a_session_starts_when_the_aggregator_says():
    site = site_holding(8.5)
    assert stretches(plug_in(site, session("a", 8, 17, 7))) == []
    dispatch = DERGroupDispatches(starts={"a": at(8.25)}, hold_until=at(8.5))
    assert stretches(tell(site, at(8), "aggregator", dispatch)) == [(at(8.25), at(9.25), 7)]


def test_everyone_charges_when_the_aggregator_falls_silent():
    site = site_holding(8.5)
    plug_in(site, session("a", 8, 17, 7))
    assert stretches(site.turn(site.state.wake_at, may_wake=True)) == []
    assert stretches(site.turn(site.state.wake_at, may_wake=True)) == [(at(8.5), at(9.5), 7)]


def test_the_drivers_need_outranks_the_markets_hold():
    assert stretches(plug_in(site_holding(12), session("a", 8, 10, 7))) == [(at(9), at(10), 7)]


def test_a_coming_restriction_ends_a_hold_that_would_leave_a_driver_short():
    site = site_holding(12)
    plug_in(site, session("a", 8, 14, 7))
    limits = GridLimits(limits={"office": [PowerLimit(start=at(10), end=at(15), limit_kw=0)]})
    assert stretches(tell(site, at(8.5), "grid", limits)) == [(at(9), at(10), 7)]


def test_the_connection_outranks_the_drivers_need():
    assert stretches(plug_in(site_holding(8), session("a", 8, 9, 50, kw=50))) == [(at(8), at(9), 40)]


def test_a_bookings_priority_earns_it_more_of_a_limit_that_leaves_both_short():
    site = site_holding(8)
    for name in "ab":
        plug_in(site, session(name, 8, 9, 30, kw=30))
    booking = Booking(charger_id="plug-a", departure=at(9), priority=3)
    tell(site, at(8), "operator", Bookings(bookings=[booking]))
    given_kwh = [energy_of(site.state.stays[name].profile) for name in "ab"]
    assert given_kwh == pytest.approx([25, 15], abs=0.01)


@pytest.mark.parametrize("still_discharges", [False, True])
def test_a_discharging_car_gets_its_need_and_refill_after_a_change_of_scenario(still_discharges):
    plain, scenario, terms = small_scenario(), small_scenario(), DischargeConfig(depth_kwh=10)
    scenario.sbvpp["office"].discharge = terms
    before = site_of("office", scenario)
    tell(before, at(0), "simulator", SessionHistory(sessions=[session("a", -40, -30, 7)], until=at(0)))
    plug_in(before, session("car", 8, 20, 3))
    given, *_ = stretches(tell(before, at(8), "aggregator", DischargeRequest(time=at(8), power_kw=4)))
    assert given == (at(8), at(8.25), -4)

    site = site_of("office", scenario if still_discharges else plain)
    site.state, site.now = type(site.state).model_validate_json(before.state.model_dump_json()), at(8.1)
    site.adapt()
    assert bool(site.state.stays["car"].depth_kwh) == still_discharges
    reading = IntervalReading(start=at(8), end=at(8.25), power_kw=-4, charger_id="plug-car", session_id="car")
    tell(site, at(8.25), "simulator", MeterReadings(readings=[reading]))
    ordered = clip(site.state.stays["car"].profile, since=at(8.25))
    assert energy_of(ordered) == pytest.approx(3 + 1 / terms.round_trip, abs=0.01)


def test_an_order_between_two_seconds_counts_no_energy_twice():
    stay, now = Stay(session=session("a", 8, 17, 7), rated_kw=7), at(8.5) + timedelta(seconds=0.9)
    order(stay, [Stretch(start=at(8), end=at(9), power_kw=7)], at(8), even_if_same=True)
    for _ in range(3):
        order(stay, [Stretch(start=at(8.5), end=at(9), power_kw=7)], now, even_if_same=True)
    assert stay.drawn_kwh(now) == pytest.approx(7 * 1800.9 / 3600)
